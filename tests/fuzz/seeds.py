"""Valid inputs for the fuzzers to start from."""

from copy import copy

from google.protobuf import text_format

from apexdp.v1 import data_pb2, query_pb2, translator_pb2, workload_pb2
from tests.compiling import bin_query, compiled, schema
from translator_service.translation import translate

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
DATASET.lookups.add(
    name="bands",
    on="age",
    columns=[
        {"name": "years", "type": "COLUMN_TYPE_INTEGER"},
        {"name": "band", "type": "COLUMN_TYPE_CATEGORY", "values": ["even", "odd"]},
    ],
    rows=[{"cells": [{"integer": at}, {"text": ("even", "odd")[at % 2]}]} for at in range(9)],
)

CSV = (
    "age,cost,ward,insured,day,seen,note\n"
    + "3,0.5,A,true,2020-02-08,2020-01-01 10:00:00,x\n" * 40
    + f"{2**63 - 1},-1e308,undeclared,false,9999-12-31,9999-12-31 23:59:59,{'ß' * 3000}\n"
    + f"{-(2**63)},inf,B,,0001-01-01,0001-01-01 00:00:00,%_\\\n"
    + ",nan,,,,,\n"
)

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
    "SELECT ward AS w, COUNT(*) FROM t GROUP BY w ORDER BY COUNT(*) DESC LIMIT 2 ERROR 20",
    "SELECT ward, SUM(age) FROM t GROUP BY ward HAVING SUM(age) >= 90 ERROR 20",
    "SELECT EXTRACT(month FROM day), COUNT(*) FROM t GROUP BY EXTRACT(month FROM day) ERROR 9",
    "SELECT COUNT(*) FROM t WHERE ABS(cost / age - 1) < 2 OR LOWER(note) LIKE 'x%' ERROR 9",
    "SELECT COUNT(*) FROM t WHERE EDIT(note, 'x') < 0.5 GROUP BY HISTOGRAM(age, 0, 9, 3) ERROR 9",
    "SELECT b.band, COUNT(years) FROM t LEFT JOIN bands b ON age = b.years GROUP BY 1 ERROR 9",
    "SELECT ward, AVG(cost) FROM t GROUP BY 1 HAVING SUM(age) > 9 WITHIN 5 ERROR 1 MIN COUNT 9",
    "SELECT MEDIAN(cost, 0.5) FROM t GROUP BY age ORDER BY SUM(age) DESC LIMIT 2 WITHIN 9 ERROR 9",
    "SELECT COUNT(*) FROM t WHERE seen - day > INTERVAL '2' hours OR day < seen ERROR 9",
    "BIN t ON SUM(age) WHERE W = {JARO(note, 'x', words) > 0.5, UPPER(band) LIKE 'O%'} ERROR 9",
    "SELECT ward, COUNT(*) n, AVG(age) m FROM t GROUP BY ALL ERROR (n = 9, m = 1) MIN COUNT 9",
    "SELECT FLOOR(age / 10) * 10, VARIANCE(cost), CORR(age, cost) FROM t GROUP BY 1 SPEND 0.5",
    "SELECT COUNT(DISTINCT ward), SUM(cost * 2) FILTER (WHERE insured), MAX(age) FROM t SPEND 1",
    "SELECT CASE ward WHEN 'A' THEN 1 ELSE 0 END, AVG(age::double) FROM t GROUP BY 1 SPEND 1",
    "SELECT PERCENTILE_CONT(0.9) WITHIN GROUP (ORDER BY age) FROM t SPEND 1",
    "SELECT ward, age, COUNT(*) FROM t GROUP BY ROLLUP (ward, age) LIMIT 3 OFFSET 1 SPEND 1",
    "SELECT ward, ROUND(COUNT(*) / SUM(COUNT(*)) OVER (), 2) FROM t GROUP BY 1 SPEND 1",
    "WITH u AS (SELECT age + 1 AS x FROM t WHERE ward IN ('A')) SELECT SUM(x) FROM u SPEND 1",
    "SELECT MAX(n) FROM (SELECT ward, COUNT(*) n FROM t GROUP BY 1 HAVING n < 9 OR n > 2%) SPEND 1",
    # At the limits, so that a small change passes them.
    f"SELECT COUNT(*) FROM t WHERE age{' * 0.1 - cost' * 8} > 1e308 * 1e-9999 ERROR 1e15",
    f"SELECT COUNT(*) FROM t WHERE {'ABS(-' * 7}age{')' * 7} % 9.9e308 < 1 ERROR 1e-300",
    f"SELECT COUNT(*) FROM t GROUP BY {', '.join(['age < 3', 'ward'] * 100)} ERROR 9",
    "SELECT SUM(cost) FROM t GROUP BY HISTOGRAM(age, 1e308) HAVING SUM(cost) > 1e9 ERROR 1e308",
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


def _call(function, *arguments, **more):
    """An expression. An argument that is text names a column."""
    parts = [_call("COLUMN", text=each) if isinstance(each, str) else each for each in arguments]
    return {"function": f"FUNCTION_{function}", "arguments": parts, **more}


_EXPRESSIONS = (
    (_call("ABS", _call("DIVIDE", "cost", _call("MODULO", "age", "cost"))), "number_edges"),
    (_call("ELAPSED", "day", _call("TRUNCATE", "seen", text="week")), "number_edges"),
    (_call("EXTRACT", "seen", text="doy"), "integer_edges"),
    (_call("LIKE", _call("UPPER", "note"), text="%X_"), "integer_edges"),
    (_call("COMPARE", _call("LENGTH", "note"), "age"), "integer_edges"),
    (_call("SIMILARITY", "note", "ward", text="edit", tokens="characters"), "number_edges"),
)
_VARIANTS = (
    {},
    {"concentrated": True},
    {"measure": {"column": "cost", "digits": 1, "least": -15, "greatest": 500}},
    {"measure": {"column": "age", "greatest": 20, "paired": True}},
    {"quantile": {"grid": {"column": "age", "integer_edges": [1, 2, 9]}, "millionths": 500_000}},
)


def _request(bins, tail, **more):
    query = compiled(bin_query(bins, tail), DATASET)
    return translator_pb2.TranslateRequest(workload=query.workload, goal=query.goal, **more)


def workload():
    requests = [_request(bins, tail) for bins in _BINS for tail in _TAILS]
    requests += [_request(bins, _TAILS[0], **more) for bins in _BINS[1:3] for more in _VARIANTS]
    requests += [_request(_BINS[1], tail, **more) for tail in _TAILS[1:] for more in _VARIANTS[1:3]]
    for expression, edges in _EXPRESSIONS:
        requests.append(_request("age < 1, age >= 1", _TAILS[0]))
        axis = workload_pb2.Axis(column="derived", expression=expression, **{edges: [1]})
        requests[-1].workload.axes[0].CopyFrom(axis)
    return requests


def plan():
    fresh = [
        data_pb2.RunPlanRequest(
            workload=request.workload,
            plan=offer.plan,
            reserved={"decimal": "1000000"},
            measure=request.measure if request.HasField("measure") else None,
            concentrated=request.concentrated,
        )
        for request in workload()
        for offer in translate(request).offers
    ]
    tightenings = [copy(each) for each in fresh if each.plan.HasField("laplace")]
    for each in tightenings:
        each.tightens.plan.CopyFrom(each.plan)
        each.tightens.plan.laplace.rate.decimal = "0.001"
        each.tightens.measurements.extend(range(len(each.workload.bins)))
    return fresh + tightenings
