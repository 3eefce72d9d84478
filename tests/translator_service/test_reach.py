"""A mechanism is offered only at a rate that meets its target."""

import pytest

from apexdp.v1 import plan_pb2
from tests.compiling import bin_query, schema, translated
from tests.running import ListTable, run_offer
from translator_service import calibration

DATASET = schema(x="integer")


@pytest.mark.parametrize(("millionths", "slot"), [(999_999, 52), (1, 12)])
def test_a_quantile_is_exact_when_a_millionth_of_a_rank_decides(millionths, slot):
    grid = {"column": "x", "integer_edges": range(100)}
    quantile = plan_pb2.Quantile(grid=grid, millionths=millionths)
    text = bin_query("x >= 0", "ERROR 1e-7 CONFIDENCE 0.999999999999")
    workload, offers = translated(text, DATASET, quantile=quantile)
    table = ListTable(DATASET, [({"x": 10}, 1), ({"x": 50}, 1)])
    found = {run_offer(workload, offers["quantile"], table).counts[0] for _ in range(30)}
    assert found == {slot}


def test_a_search_that_finds_no_rate_says_so():
    assert float(calibration.least(lambda rate: rate >= 10**6)) == 10**6
    with pytest.raises(calibration.NoRateIsEnough):
        calibration.least(lambda rate: rate > 10**6)
