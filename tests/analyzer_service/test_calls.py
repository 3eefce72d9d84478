"""Packing several runs into calls to the data service."""

from types import SimpleNamespace

import pytest

from analyzer_service.execution import calls
from apexdp.v1 import data_pb2, translator_pb2
from apexdp.v1.workload_pb2 import Measure
from tests.compiling import schema
from tests.measuring import PLENTY, exact_plan, workload_of
from tests.running import ListTable, run_plan

DATASET = schema(x="integer")


def candidate(bins, measure=None, reuses=None):
    workload = workload_of(bins, DATASET)
    asked = translator_pb2.TranslateRequest(workload=workload, measure=measure)
    return SimpleNamespace(run=(asked, exact_plan(workload)), reuses=reuses)


def test_each_run_gets_its_own_response_and_equal_bins_are_sent_once():
    tightened = candidate("x > 0", reuses=SimpleNamespace(id=7))
    coarse = data_pb2.CoarseRun(plan=tightened.run[1], measurements=[9])
    coarse.plan.laplace.rate.decimal = "1"
    candidates = [
        candidate("x > 5"),
        candidate("x > 5", Measure(column="x", greatest=9)),
        tightened,
    ]
    request = calls.request_for(candidates, {7: coarse})
    assert [run.HasField("workload") for run in request.more_runs] == [False, True]
    request.reserved.decimal = PLENTY["decimal"]
    table = ListTable(DATASET, [({"x": 1}, 2), ({"x": 8}, 3)])
    assert calls.responses_in(run_plan(request, table)) == [
        data_pb2.RunPlanResponse(counts=[count], epsilon={"decimal": loss})
        for count, loss in [(3, "1000"), (24, "9000"), (5, "999")]
    ]


@pytest.mark.parametrize(("limit", "value"), [("MAX_RUNS", 2), ("_MOST_BYTES", 150)])
def test_a_call_that_would_be_too_large_is_split(limit, value, monkeypatch):
    candidates = [candidate(f"x > {n}") for n in range(5)]
    assert list(calls.in_calls(candidates)) == [candidates]
    monkeypatch.setattr(calls, limit, value)
    assert list(calls.in_calls(candidates)) == [candidates[:2], candidates[2:4], candidates[4:]]
