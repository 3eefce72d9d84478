"""Public bounds limit a request's memory and work, and ordinary queries are within the limits."""

import tracemalloc

import pytest

from analyzer_service.execution.sizes import declared_size
from analyzer_service.language.compiler import bind_query, split_query
from apexdp._errors import PlanRefused
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.table import Description
from data_service.privacy import jobs
from data_service.privacy.scans import batches
from data_service.privacy.timing import estimate
from data_service.privacy.timing.bounds import public_bounds
from data_service.privacy.timing.replies import _WorstCase
from data_service.privacy.timing.sizes import Sizes
from data_service.privacy.timing.value_limits import check_values
from tests.compiling import schema
from tests.measuring import call, count_distinct, exact_request, moments, workload_of
from tests.running import ListTable, run_plan
from translator_service.translation import translate

DATASET = schema(a="integer", k="integer", x="number", y="number", note="text")
for column, top in zip(DATASET.columns, (999, 1), strict=False):
    column.min.integer, column.max.integer = 0, top
DATASET.columns[2].min.number, DATASET.columns[2].max.number = 0, 100
TABLE = Description({column.name: column.type for column in DATASET.columns}, 1)


def job_for(bins, *measures, rows=1000, sensitivity=None):
    """A job that is within the limits on a table that declares so many rows, and those bounds."""
    declared = declared_size(DATASET)
    declared.rows = rows
    bounds = public_bounds(Sizes(0, {}, {}, {}, 0), TABLE, declared, b"")
    request = exact_request(workload_of(bins, DATASET), *measures, sensitivity=sensitivity)
    job = jobs.checked(request, TABLE, bounds.most_rows)
    check_values(job, bounds)
    return job, bounds


def text(value):
    return pb.Expression(function=pb.FUNCTION_TEXT, text=value)


def nested(inner, depth):
    return inner if depth == 1 else call("NULLIF", inner, nested(inner, depth - 1))


def test_the_padded_time_covers_one_person_who_takes_longer_than_the_table():
    assert _WorstCase(0.1, 2).padded(1) == _WorstCase(2, 2).padded(1) == _WorstCase(2, 1).padded(1)


def test_the_estimate_of_listed_values_allows_for_undeclared_ones():
    job, bounds = job_for("a >= 0", count_distinct("k"), rows=10**6)
    (found,) = estimate.most_values(job.scans[0][0], job, bounds)
    assert 8192 < found < 10**5


@pytest.mark.parametrize(
    ("bins", "rows", "reason"),
    [
        ("a >= 0", 10**8, "fit in memory"),
        (", ".join(f"a % {each} = 0" for each in range(2, 200)), 10**6, "fit in memory"),
        ("PREFIX(a, 0, 1000, 1)", 4 * 10**6, "fewer bins that overlap"),
    ],
    ids=["rows", "groupings", "overlaps"],
)
def test_too_many_listed_values_are_refused(bins, rows, reason):
    with pytest.raises(PlanRefused, match=reason):
        job_for(bins, count_distinct("x"), rows=rows)
    job_for(bins, count_distinct("x"), rows=rows // 10)
    job_for(bins, None, rows=rows)


def test_ordinary_aggregates_pass_at_the_highest_bound_on_ten_million_rows():
    distinct = [count_distinct(name) for name in ("x", "y", "a", "note")]
    pair = moments(100, ("x", 0, 100, 2), ("y", 0, 100, 2))
    ranges = "HISTOGRAM(a, 0, 1000, 10), a = 5, y > 0, k = 1"
    job, _ = job_for(ranges, *distinct, pair, rows=2**25, sensitivity=2)
    assert len(job.runs) == 5


def test_the_tests_of_all_cells_count_together(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_TESTS", 15_000)
    boxes = " OR ".join(f"(x = {at % 5} AND y = {at // 5 % 5 + at % 5})" for at in range(25))
    bins = ", ".join(f"a = {at} AND ({boxes})" for at in range(20))
    pair = moments(100, ("x", 0, 100, 2), ("y", 0, 100, 2))
    job_for(bins, *[pair] * 4)
    with pytest.raises(PlanRefused, match="fewer aggregates"):
        job_for(bins, *[pair] * 20)


def test_the_texts_that_one_row_holds_at_once_are_limited():
    grown = call("REPLACE", "note", text("a"), text("b" * 16))
    job_for("a >= 0", count_distinct(call("EQUAL", grown, grown)))
    job_for("a >= 0", count_distinct(call("COALESCE", *[grown] * 50)))
    with pytest.raises(PlanRefused, match="Nest fewer"):
        job_for("a >= 0", count_distinct(nested(grown, 3)))


@pytest.mark.parametrize("place", ["measure", "axis"])
def test_long_texts_are_built_a_slice_at_a_time(place, monkeypatch):
    monkeypatch.setattr(batches, "_SLICE_TEXT", 2**18)
    table = ListTable(DATASET, [({"a": 1, "note": str(at)}, 1) for at in range(3001)])
    filler = "😀" * 990
    if place == "measure":
        longer = call("CONCAT", "note", text(filler))
        request = exact_request(workload_of("a >= 0", DATASET), count_distinct(nested(longer, 3)))
    else:
        request = exact_request(workload_of(f"LENGTH(note || '{filler}') > 9", DATASET), None)
    tracemalloc.start()
    try:
        assert list(run_plan(request, table).counts) == [3001]
        assert tracemalloc.get_traced_memory()[1] < 6 * 10**6  # all at once take 12 MB or more
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("query", "rows", "in_engine"),
    [
        ("MEDIAN(x) FROM t SPEND 1", 0, True),
        ("MAX(x) FROM t ERROR 100", 0, True),
        ("MEDIAN(x) FROM t SPEND 1000", 10**7, False),
        ("MEDIAN(x) FROM t SPEND 1000", 10**9, True),
        ("MEDIAN(x) FROM t GROUP BY a SPEND 1000", 10**9, True),
    ],
)
def test_only_a_nearly_exact_quantile_of_a_column_lists_its_values(query, rows, in_engine):
    dataset = schema()
    dataset.CopyFrom(DATASET)
    dataset.rows_at_most = rows
    logical = bind_query(f"SELECT {query}", lambda _: dataset)
    spend = float(query.split()[-1]) if "SPEND" in query else 0
    measurement = split_query(logical, spend=spend)[-1][0][0]
    assert measurement.request.quantile.HasField("grid") == in_engine


def test_a_quantile_lists_no_more_values_than_its_grid_has():
    query = bind_query("SELECT MEDIAN(x * a) FROM t SPEND 0.5", lambda _: DATASET)
    (measurement,) = split_query(query, 0.5)[0].measurements
    request = exact_request(measurement.request.workload, None)
    request.plan.CopyFrom(translate(measurement.changed(error=100).request).offers[0].plan)
    _, bounds = job_for("a >= 0", None, rows=10**8)
    job = jobs.checked(request, TABLE, bounds.most_rows)
    assert job.scans[0][0].by_value == "rounded"
    assert estimate.most_values(job.scans[0][0], job, bounds)[0] < 10**6
    check_values(job, bounds)
