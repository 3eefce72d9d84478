"""Malformed measures are refused, and the runs of one request share scans and a reservation."""

import math

import pytest

from apexdp._common.limits import MAX_RUNS, MAX_SIMILARITIES, MAX_TERM_PARTS, MAX_UNITS
from apexdp._errors import PlanRefused
from apexdp.v1 import data_pb2
from apexdp.v1 import workload_pb2 as pb
from apexdp.v1.workload_pb2 import Measure
from data_service.engines.table import Description
from data_service.privacy import jobs
from tests.compiling import schema
from tests.measuring import (
    SILENT,
    call,
    column,
    count_distinct,
    counts_in,
    exact_plan,
    exact_request,
    moments,
    workload_of,
)
from tests.running import ListTable, run_plan

DATASET = schema(g="integer", x="number", y="number", day="date", note="text")
ROWS = [
    ({"g": 0, "x": 1.0, "y": 2.0, "note": "a"}, 3),
    ({"g": 1, "x": 1.0, "y": 5.0, "note": "a"}, 2),
    ({"g": 2, "x": 4.0, "y": None, "note": "b"}, 1),
]
WORKLOAD = workload_of("g <= 1, g >= 1", DATASET)
PRODUCT = call("MULTIPLY", "x", "y")
SUM = Measure(column="x", greatest=10)
SPREAD = moments(100, ("x", 0, 10, 2))


class Watched(ListTable):
    """It counts its scans."""

    def __init__(self):
        super().__init__(DATASET, ROWS)
        self.scans = 0

    def _grouped(self, keys, summands):
        self.scans += 1
        return super()._grouped(keys, summands)


def refused(request, reason):
    table = Watched()
    with pytest.raises(PlanRefused, match=reason):
        run_plan(request, table)
    assert not table.scans


def changed(measure, **fields):
    return Measure(**{field.name: value for field, value in measure.ListFields()} | fields)


def either(*arguments):
    return call("COALESCE", *arguments)


SIMILARITY = pb.Expression(
    function=pb.FUNCTION_SIMILARITY, text="edit", tokens="words", arguments=[column("note")] * 2
)
MALFORMED = {
    "unknown column": (Measure(expression=call("ABS", "z"), greatest=1), "no such column"),
    "no function": (Measure(column="x", expression={}, greatest=1), "no such column"),
    "sum of texts": (Measure(expression=call("LOWER", "note"), greatest=1), "no such column"),
    "distinct sum of texts": (changed(count_distinct("note"), least=0), "no such column"),
    "distinct sum of dates": (changed(count_distinct("day"), greatest=2), "no such column"),
    "unknown distinct column": (count_distinct("z"), "no such column"),
    "long": (count_distinct(either(*["x"] * MAX_TERM_PARTS)), "too long"),
    "slow": (count_distinct(either(*[SIMILARITY] * (MAX_SIMILARITIES + 1))), "similarities"),
    "unpaired moments": (changed(SPREAD, paired=False), "are paired"),
    "distinct moments": (changed(SPREAD, distinct=True), "never distinct"),
    "moments with a lower bound": (changed(SPREAD, least=99), "out of range"),
    "no weight": (changed(SPREAD, greatest=0), "out of range"),
    "too much weight": (changed(SPREAD, greatest=MAX_UNITS + 1), "out of range"),
    "three factors": (moments(1, *[("x", 0, 1, 1)] * 3), "too many moments"),
    "degree 0": (moments(1, ("x", 0, 1, 0)), "too many moments"),
    "degree 3": (moments(1, ("x", 0, 1, 3)), "too many moments"),
    "moments of texts": (moments(1, ("x", 0, 1, 1), ("note", 0, 1, 1)), "no such column"),
    **{
        f"range {bounds}": (moments(1, ("x", *bounds, 1)), "no finite range")
        for bounds in [(1, 1), (1, 0), (0, math.inf), (math.nan, 1), (-1e308, 1e308)]
    },
}


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_measure_is_refused_with_the_runs_before_it(name):
    measure, reason = MALFORMED[name]
    refused(exact_request(WORKLOAD, SUM, measure), reason)


@pytest.mark.parametrize(
    ("plan", "measure", "reason"),
    [
        ({"cut": {}}, count_distinct("x"), "distinct values"),
        ({"strategy": {}}, count_distinct("x"), "cannot take a measure"),
        ({"gaussian": {"strategies": [{}]}}, count_distinct("x"), "cannot take a measure"),
        ({"quantile": {}}, count_distinct("x"), "cannot take a measure"),
        ({"laplace": {"release": {"at_least": 5}}}, SPREAD, "report every bin"),
        ({"multi_poking": {}}, SPREAD, "report every bin"),
    ],
    ids=["cut", "strategy", "gaussian strategy", "quantile", "threshold", "poking"],
)
def test_a_mechanism_takes_only_the_measures_that_its_proof_covers(plan, measure, reason):
    request = exact_request(WORKLOAD, None)
    request.more_runs.add(plan=plan, measure=measure)
    refused(request, reason)


def test_a_row_in_too_many_bins_neither_adds_its_value_nor_hides_it():
    request = exact_request(WORKLOAD, count_distinct("note"), count_distinct("y"), sensitivity=1)
    assert counts_in(run_plan(request, Watched())) == [[1, 1], [1, 0]]


def test_the_reservation_covers_all_the_runs_together():
    request = exact_request(WORKLOAD, None, SUM, SPREAD)
    each = [2 * int(SILENT["decimal"]) * weight for weight in (1, 10, 100)]
    request.reserved.decimal = str(sum(each))
    first = run_plan(request, Watched())
    assert [float(x.epsilon.decimal) for x in (first, *first.more_responses)] == each
    request.reserved.decimal = f"{sum(each) - 1}.999999999999999999"
    refused(request, "is reserved")


def test_a_request_has_a_limit_on_its_runs():
    refused(exact_request(WORKLOAD, *[None] * (MAX_RUNS + 1)), "too many runs")


def test_a_later_run_whose_totals_could_overflow_is_refused():
    request = exact_request(WORKLOAD, None, changed(SPREAD, greatest=MAX_UNITS))
    with pytest.raises(PlanRefused, match="overflow"):
        jobs.checked(request, Description(Watched().columns, 1), 10**10)


def test_a_run_has_its_own_bins_or_those_of_the_run_before():
    request, other = exact_request(WORKLOAD, None), workload_of("x > 2", DATASET)
    request.more_runs.add(workload=other, plan=exact_plan(other))
    request.more_runs.add(plan=exact_plan(other), measure=SUM)
    request.more_runs.add(workload=WORKLOAD, plan=request.plan, measure=SUM)
    table = Watched()
    assert counts_in(run_plan(request, table)) == [[5, 3], [1], [4], [5, 6]]
    assert table.scans == 2


def test_equal_runs_have_their_own_noise():
    request = exact_request(WORKLOAD, None, None)
    for run in (request, *request.more_runs):
        run.plan.laplace.rate.decimal = "0.000000001"
    first, second = counts_in(run_plan(request, Watched()))
    assert first != second


def test_a_later_run_can_tighten_distinct_counts_but_not_moments():
    request = exact_request(WORKLOAD, None, count_distinct("note"))
    coarse = data_pb2.CoarseRun(plan=request.plan, measurements=[3, -1])
    coarse.plan.laplace.rate.decimal = "1"
    request.more_runs[0].tightens.CopyFrom(coarse)
    (finer,) = run_plan(request, Watched()).more_responses
    assert (finer.counts, float(finer.epsilon.decimal)) == ([1, 2], 2 * 999)
    request.more_runs[0].measure.CopyFrom(SPREAD)
    refused(request, "cannot be tightened")


OF_PRODUCT = Measure(expression=PRODUCT, greatest=10)
OF_X = Measure(expression=call("ABS", "x"), greatest=3, paired=True)


@pytest.mark.parametrize(
    ("measures", "scans"),
    [
        ([changed(SUM, paired=True)], 1),
        ([None, SUM, SPREAD, moments(9, ("x", 0, 4, 2), ("y", 0, 9, 2))], 1),
        ([None, OF_X, OF_PRODUCT, moments(9, (PRODUCT, 0, 9, 2), ("y", 0, 9, 1))], 1),
        ([SUM, OF_PRODUCT], 2),
        ([count_distinct("x"), changed(SUM, distinct=True, paired=True), count_distinct("y")], 2),
        ([changed(SUM, greatest=n) for n in range(1, 41)], 2),
    ],
    ids=["average", "columns", "expressions", "both", "distinct", "many"],
)
def test_runs_share_scans_and_give_what_they_would_alone(measures, scans):
    table = Watched()
    together = counts_in(run_plan(exact_request(WORKLOAD, *measures), table))
    assert table.scans == scans
    assert together == [run_plan(exact_request(WORKLOAD, x), table).counts for x in measures]
