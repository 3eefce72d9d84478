"""The work between a scan and the noise: bounded in memory and time, and blind to one row."""

import time

import pytest

from apexdp import _cells
from apexdp._workload import Workload
from apexdp.v1 import data_pb2, plan_pb2
from data_service import counting, running
from tests.compiling import bin_query, compiled, schema, translated
from tests.running import ListTable, run_offer
from translator_service import sensitivity

DATASET = schema(x="integer", y="integer", z="integer")
# Sorted by x, the points go in and out of each of the last five bins.
STRIPED = "HISTOGRAM(x, 0, 20, 1) AND y = 0" + ", y = 1" * 5
STRIPES = ListTable(
    DATASET, [({"x": x, "y": y, "z": 3 + 4 * y}, 1 + y) for x in range(20) for y in (0, 1)]
)


@pytest.fixture
def runs_held(monkeypatch):
    """How many runs each part of a scan had, under a limit of 30."""
    held = []

    def watched(*arguments):
        members = _cells.membership(*arguments)
        held.append(len(members.owners))
        return members

    monkeypatch.setattr(counting, "MAX_RUNS", 30)
    monkeypatch.setattr(counting, "membership", watched)
    return held


def test_striped_bins_are_counted_in_smaller_parts(runs_held):
    workload, offers = translated(bin_query(STRIPED), DATASET)
    assert list(run_offer(workload, offers["laplace"], STRIPES).counts) == [1] * 20 + [40] * 5
    assert sum(runs_held) == 120
    assert max(runs_held) <= 30


def test_so_are_their_quantiles(runs_held):
    grid = {"column": "z", "integer_edges": range(1, 10)}
    median = plan_pb2.Quantile(grid=grid, millionths=500_000)
    workload, offers = translated(
        bin_query(STRIPED, "ERROR 0.1 CONFIDENCE 0.999999999999"), DATASET, quantile=median
    )
    assert list(run_offer(workload, offers["quantile"], STRIPES).counts) == [4] * 20 + [8] * 5
    assert max(runs_held) <= 30


def test_the_translator_does_not_list_too_many_runs(monkeypatch):
    (group,) = Workload.from_message(compiled(bin_query(STRIPED), DATASET).workload).groups
    runs = len(sensitivity.listing(group).owners)
    monkeypatch.setattr(sensitivity, "MAX_RUNS", runs - 1)
    assert sensitivity.listing(group) is None
    assert sensitivity.sensitivity(group, None, None) == 5


def test_counting_stops_at_the_deadline():
    workload, offers = translated(bin_query(STRIPED), DATASET)
    offer = offers["laplace"]
    request = data_pb2.RunPlanRequest(
        workload=workload, plan=offer.plan, reserved=offer.epsilon_upper
    )
    with pytest.raises(TimeoutError):
        running.run(request, STRIPES, time.monotonic() - 1)


def test_a_bins_tests_are_made_whether_or_not_a_row_reaches_them(monkeypatch):
    workload, offers = translated(bin_query("x = 77 AND (y = 1 OR z = 1)"), DATASET)
    tested, holds = [], _cells._holds

    def watched(every, parts, slots, start, stop):
        tested[-1] += len(parts) * (stop - start)
        return holds(every, parts, slots, start, stop)

    monkeypatch.setattr(_cells, "_holds", watched)
    for rows in ([], [({"x": 77, "y": 1}, 1)]):
        tested.append(0)
        table = ListTable(DATASET, [({"x": 0, "y": 1}, 9), *rows])
        assert list(run_offer(workload, offers["laplace"], table).counts) == [len(rows)]
    assert tested[0] == tested[1] > 0
