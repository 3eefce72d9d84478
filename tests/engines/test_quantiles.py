"""On every engine, quantiles of numbers and times are exact when their error is half a rank."""

import math
from datetime import date, datetime, timedelta

import pytest

from tests.compiling import schema
from tests.engines.checking import add
from tests.quantiles import column, measured

HOUR = 3600 * 10**6
EPOCH = datetime(1970, 1, 1)
# The type in the engine, the bounds, the cells, and the minimum, lower median, median and maximum.
COLUMNS = {
    "number": ("double precision", -9, 50, [-math.inf, -0.24, 0.1, 1e300], [-9, -0.24, -0.07, 50]),
    "integer": (
        "bigint",
        -(10**9),
        10**9,
        [-(2**63), 0, 10**5, 10**8],
        [-(10**9), 0, 50000, 10**8],
    ),
    "date": (
        "date",
        -10,
        20000,
        [date(1, 1, 1), date(1969, 12, 31), date(1970, 1, 3), date(9999, 12, 31)],
        [-10, -1, 12 * HOUR, 20000],
    ),
    "timestamp": (
        "timestamp",
        -5 * HOUR,
        9000 * HOUR,
        [EPOCH + timedelta(hours=hours) for hours in (-9, -1, 2, 7)],
        [-5 * HOUR, -HOUR, HOUR // 2, 7 * HOUR],
    ),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_listed_and_rounded_grids_find_the_same_values(kind, host, tables):
    stored, low, high, cells, expected = COLUMNS[kind]
    source = host.put(
        {"x": "bigint", "v": stored}, [*([0, x] for x in cells), [0, None], [1, None]]
    )
    with tables.opened(add(tables, source, schema(x="integer", v=kind))[0]) as table:
        for spend in (0.1, 1e6):
            case = measured(column(kind, low, high), "min d.5 c.5 max", 0.5, bins=2, spend=spend)
            found = case.read(case.runner_in(table)())
            assert [each.keys[0] for each in found.values] == expected
            assert list(found.empty) == [False, True]
