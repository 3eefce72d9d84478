"""SUM and AVG keep the privacy guarantee and the accuracy promise on each engine.

The guarantee is checked for a whole person, who has several rows.
"""

import math
from contextlib import ExitStack
from statistics import mean

import pytest

from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.answers import build_answer
from apexdp.v1.schema_pb2 import Value
from tests.audits import faults
from tests.audits.cases import DISJOINT, Case
from tests.audits.enumeration import law_of, losses_at_least
from tests.audits.estimator import caught, failure_at_least, runs
from tests.compiling import compiled, schema
from tests.engines.checking import add
from translator_service.translation import translate

BETA = 0.2
KEPT = 2
TYPES = {"id": "bigint", "g": "text", "n": "bigint", "v": "double precision"}

DATASET = schema(g=["mixed", "nulls", "empty"], n="integer", v="number")
for column, kind in zip(DATASET.columns[1:], ("integer", "number"), strict=True):
    column.min.CopyFrom(Value(**{kind: -2}))
    column.max.CopyFrom(Value(**{kind: 1}))

VALUES = [1e300, -1e300, math.inf, -math.inf, 0.25, -0.75, -1.5, -1.5] * 5
CLAMPED = [min(max(value, -2), 1) for value in VALUES]
ROWS = [
    *([at, "mixed", -(2**63) if at % 2 else 2**62, value] for at, value in enumerate(VALUES)),
    [100, "nulls", None, math.nan],
    [101, "nulls", None, None],
]
PERSON = [[200, "empty", -(2**63), -1e300]] * 50


class Remembered:
    """Caches an engine's scans, so that an audit scans the table only once for each measure."""

    def __init__(self, table):
        self.table, self.scans = table, {}

    def __getattr__(self, name):
        return getattr(self.table, name)

    def scan(self, groupings, summands, deadline):
        key = repr((groupings, summands))
        if key not in self.scans:
            self.scans[key] = self.table.scan(groupings, summands, deadline)
        return self.scans[key]


@pytest.fixture(scope="module")
def neighbours(host, tables):
    """Two tables that differ in one person: first without that person, then with."""
    ids = [
        add(tables, host.put(TYPES, rows), DATASET, id="id", max_rows=KEPT)[0]
        for rows in (ROWS, ROWS + PERSON)
    ]
    with ExitStack() as stack:
        yield [Remembered(stack.enter_context(tables.opened(each))) for each in ids]


def prepared(text):
    """The case of the first offer, and the function that turns its numbers into answers."""
    query = compiled(f"{text} CONFIDENCE {1 - BETA}", DATASET)
    (measurement,) = query.measurements
    request = measurement.request

    def read(numbers):
        cells = NoisyCells(range(len(query.labels)), numbers, request=request)
        return build_answer(query.formulas, query.measurements, {0: cells}).bins

    measure = request.measure if request.HasField("measure") else None
    offer = translate(request).offers[0]
    return Case(DISJOINT, request.workload, offer, measure, False, KEPT), read


@pytest.mark.parametrize(
    "query",
    [
        "SUM(n) FROM t WHERE g = 'empty' ERROR 5",
        "AVG(n) FROM t WHERE g = 'empty' ERROR 3 MIN COUNT 4",
    ],
)
def test_a_person_loses_the_charge_and_no_more(query, neighbours, monkeypatch):
    case, _ = prepared(f"SELECT {query}")

    def loss_over_charge():
        laws = [law_of(case.runner_in(table), unseen=0.002) for table in neighbours]
        return max(loss / charge for (_, charge), loss in losses_at_least(*laws).items())

    assert 0.5 < loss_over_charge() <= 1
    faults.half_the_noise(monkeypatch, case)
    assert loss_over_charge() > 1


def sums_fail(readings):
    truth = [sum(CLAMPED), 0, 0]
    return any(abs(each.value - true) >= 5 for each, true in zip(readings, truth, strict=True))


def averages_fail(readings):
    """The groups without values have no average, and still get a number within the bounds."""
    assert all(-2 <= each.low <= each.value <= each.high <= 1 for each in readings)
    first, truth = readings[0], mean(CLAMPED)
    return abs(first.value - truth) > 0.25 or not first.low <= truth <= first.high


@pytest.mark.parametrize(
    ("aggregate", "error", "fails"),
    [
        ("SUM(v)", "5", sums_fail),
        ("AVG(v)", "0.25 MIN COUNT 40", averages_fail),
    ],
)
def test_answers_fail_at_most_beta_unless_broken(aggregate, error, fails, neighbours, monkeypatch):
    case, read = prepared(f"SELECT g, {aggregate} FROM t GROUP BY g ERROR {error}")
    run = case.runner_in(neighbours[0])

    def bound(trials):
        return failure_at_least(fails(read(run()[0])) for _ in range(trials))

    assert bound(runs(300)) <= BETA
    faults.five_times_the_noise(monkeypatch, case)
    assert caught(bound, BETA, 100)
