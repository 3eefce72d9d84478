"""An engine groups 0 with -0. One row's sign must not become the sign of all the others."""

import pytest

from tests.compiling import schema
from tests.engines.checking import add
from tests.measuring import exact_request, workload_of
from tests.running import run_plan

DATASET = schema(x="number")


@pytest.mark.parametrize("cells", [[-0.0, *[0.0] * 9], [*[-0.0] * 9, 0.0]], ids=["one", "nine"])
def test_every_zero_is_positive_to_a_function(host, tables, cells):
    source = host.put({"x": "double precision"}, [[cell] for cell in cells])
    workload = workload_of("POWER(x, -1) < 0, CAST(x AS TEXT) LIKE '-%', x * 2 = 0", DATASET)
    with tables.opened(add(tables, source, DATASET)[0]) as table:
        assert list(run_plan(exact_request(workload, None), table).counts) == [0, 0, 10]
