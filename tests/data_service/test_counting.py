"""The work between a scan and the noise: bounded in memory and time, and blind to one row."""

import time

import pytest

from apexdp._services import cells
from apexdp._services.workload import Workload
from apexdp.v1 import data_pb2, plan_pb2
from tests.compiling import bin_query, compiled, schema, translated
from tests.running import ListTable, run_offer, run_plan
from translator_service import sensitivity

DATASET = schema(x="integer", y="integer", z="integer")
# Sorted by x, the points go in and out of each of the last five bins.
STRIPED = "HISTOGRAM(x, 0, 20, 1) AND y = 0" + ", y = 1" * 5
STRIPES = ListTable(
    DATASET, [({"x": x, "y": y, "z": 3 + 4 * y}, 1 + y) for x in range(20) for y in (0, 1)]
)


def test_striped_bins_are_counted():
    workload, offers = translated(bin_query(STRIPED), DATASET)
    assert list(run_offer(workload, offers["laplace"], STRIPES).counts) == [1] * 20 + [40] * 5


def test_so_are_their_quantiles():
    grid = {"column": "z", "integer_edges": range(1, 10)}
    median = plan_pb2.Quantile(grid=grid, millionths=500_000)
    workload, offers = translated(
        bin_query(STRIPED, "ERROR 0.1 CONFIDENCE 0.999999999999"), DATASET, quantile=median
    )
    assert run_offer(workload, offers["quantile"], STRIPES).counts[:25] == [4] * 20 + [8] * 5


@pytest.fixture
def points_tested(monkeypatch):
    """For each call that tests conditions, on how many points."""
    tested, holds = [], cells._holds

    def watched(every, parts, slots, start, stop):
        tested.append(stop - start)
        return holds(every, parts, slots, start, stop)

    monkeypatch.setattr(cells, "_holds", watched)
    return tested


def test_one_row_adds_one_point_to_each_test_however_many_stripes_the_bins_have(points_tested):
    # Each copy has 512 stripes without the row and 513 with it, which makes over 2^23 in all.
    copies = "y = 0 OR z = 9, " * 16_383
    workload, offers = translated(
        bin_query(
            f"{copies}z >= 0 AND HISTOGRAM(x, 0, 512, 1)", "ORDER BY COUNT(*) LIMIT 1 ERROR 1e9"
        ),
        DATASET,
    )
    assert [axis.column for axis in workload.axes] == ["x", "y", "z"]
    rows = [({"x": x, "y": y, "z": 1}, 1) for x in range(512) for y in (0, 1)]
    seen = []
    for more in ([], [({"x": 511, "y": 5, "z": 9}, 1)]):
        points_tested.clear()
        run_offer(workload, offers["laplace_top_k"], ListTable(DATASET, rows + more))
        seen.append(list(points_tested))
    assert len(seen[0]) == len(seen[1]) > 16_383
    assert {after - before for before, after in zip(*seen, strict=True)} == {0, 1}


def test_the_translator_does_not_list_too_many_runs(monkeypatch):
    (group,) = Workload.from_message(compiled(bin_query(STRIPED), DATASET).workload).groups
    runs = len(sensitivity.listing(group).owners)
    monkeypatch.setattr(sensitivity, "MAX_MEMBERSHIP_RUNS", runs - 1)
    assert sensitivity.listing(group) is None
    assert sensitivity.sensitivity(group, None, None) == 5


def test_counting_stops_at_the_deadline():
    workload, offers = translated(bin_query(STRIPED), DATASET)
    offer = offers["laplace"]
    request = data_pb2.RunPlanRequest(
        workload=workload, plan=offer.plan, reserved=offer.epsilon_upper
    )
    with pytest.raises(TimeoutError):
        run_plan(request, STRIPES, time.monotonic() - 1)


def test_a_bins_tests_are_made_whether_or_not_a_row_reaches_them(points_tested):
    workload, offers = translated(bin_query("x = 77 AND (y = 1 OR z = 1)"), DATASET)
    totals = []
    for rows in ([], [({"x": 77, "y": 1}, 1)]):
        points_tested.clear()
        table = ListTable(DATASET, [({"x": 0, "y": 1}, 9), *rows])
        assert list(run_offer(workload, offers["laplace"], table).counts) == [len(rows)]
        totals.append(sum(points_tested))
    assert totals[0] == totals[1] > 0
