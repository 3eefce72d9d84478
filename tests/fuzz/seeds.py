"""Valid inputs for the fuzzers to start from."""

from google.protobuf import text_format

from apexdp.v1 import data_pb2, query_pb2, translator_pb2
from tests.compiling import bin_query, compiled, schema, translated

DATASET = schema(
    rows=1000,
    age="integer",
    cost="number",
    ward=["A", "B", "it's"],
    insured="boolean",
    day="date",
    seen="timestamp",
    note="text",
)
DATASET.columns[0].min.integer, DATASET.columns[0].max.integer = 0, 20
DATASET.columns[1].min.number, DATASET.columns[1].max.number = -1.5, 50

ROWS = [
    ({"age": 3, "cost": 0.5, "ward": "A", "insured": 1, "day": 18300, "note": "x"}, 40),
    ({"age": 2**62, "cost": -1e300, "ward": "undeclared", "seen": 0}, 1),
    ({}, 2),
]

_BINS = (
    "HISTOGRAM(age, 0, 20, 5) AND VALUES(ward)",
    "PREFIX(cost, 0, 1, 0.1)",
    "age < 3 OR NOT (cost BETWEEN -1 AND 2e1) AS 'odd', \"note\" IN ('x', 'y'), TRUE",
    "HISTOGRAM(day, DATE '2020-01-01', DATE '2020-04-01', INTERVAL '1 month') -- months\n",
    "seen >= TIMESTAMP '2020-01-01 10:00:00' AND insured, ward IS NOT NULL, age <> 7",
)
_TAILS = (
    "ERROR 20 CONFIDENCE 99%;",
    "HAVING COUNT(*) > 2% ERROR 10",
    "ORDER BY COUNT(*) DESC LIMIT 2 ERROR 5 CONFIDENCE 0.9",
)
_BIN_TEXTS = [bin_query(bins, tail) for bins in _BINS for tail in _TAILS]
_SQL_TEXTS = [
    "SELECT ward, COUNT(*) FROM t WHERE age > 5 GROUP BY ward ERROR 200 CONFIDENCE 95%",
    "SELECT ward, SUM(cost) FROM t GROUP BY ward ERROR 2000",
    "SELECT insured, AVG(age) FROM t GROUP BY insured ERROR 1 MIN COUNT 500",
    "SELECT QUANTILE(age, 0.9) FROM t ERROR 30",
]

_MESSAGE = """
    dataset: "t"
    bins { label: "young" predicate { comparison {
        column: "age" operator: OPERATOR_BETWEEN values { integer: 1 } values { number: 9.5 } } } }
    bins { predicate { any_of {
        predicates { negation { comparison { column: "note" operator: OPERATOR_IS_NULL } } }
        predicates { comparison { column: "ward" operator: OPERATOR_IN values { text: "A" } } }
        predicates { all_of { predicates { constant: true } predicates { comparison {
            column: "day" operator: OPERATOR_LESS values { date: "2020-01-31" } } } } } } } }
    bins { predicate { comparison {
        column: "seen" operator: OPERATOR_GREATER values { timestamp: "2020-01-31T10:00Z" } } } }
    goal { error: 10 confidence: 0.99 %s }
"""


def text():
    return [each.encode() for each in _BIN_TEXTS + _SQL_TEXTS]


def query():
    goals = ("", "threshold: 5", "limit: 1")
    return [text_format.Parse(_MESSAGE % goal, query_pb2.Query()) for goal in goals]


def workload():
    queries = [compiled(each, DATASET) for each in _BIN_TEXTS]
    return [translator_pb2.TranslateRequest(workload=q.workload, goal=q.goal) for q in queries]


def plan():
    return [
        data_pb2.RunPlanRequest(workload=bins, plan=offer.plan, reserved=offer.epsilon_upper)
        for bins, offers in (translated(each, DATASET) for each in _BIN_TEXTS)
        for offer in offers.values()
    ]
