"""On every engine, quantiles of numbers and times can be exact, and protect a whole person."""

import math
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import pytest

from tests.audits import faults
from tests.audits.enumeration import law_of, losses_at_least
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


class ScannedOnce:
    """A table that repeats its first scan, so that an audit need not read it for every draw."""

    def __init__(self, table):
        self.table, self.found = table, None

    def __getattr__(self, name):
        return getattr(self.table, name)

    def scan(self, *arguments, **keywords):
        self.found = self.found or self.table.scan(*arguments, **keywords)
        return self.found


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


def test_a_person_loses_the_charge_and_no_more(host, tables, monkeypatch):
    case = measured(column("number", -2, 1), "max", 9, beta=0.2, width=0.25, max_rows=2)
    others = [[1, 0, -1.5], [2, 0, math.nan], [3, 0, None]]
    types, runners = {"id": "bigint", "x": "bigint", "v": "double precision"}, []
    for rows in (others, others + [[9, 0, 1e300]] * 50):
        dataset = schema(x="integer", v="number")
        table_id = add(tables, host.put(types, rows), dataset, id="id", max_rows=2)[0]
        with tables.opened(table_id) as table:
            runners.append(case.runner_in(ScannedOnce(table)))
            runners[-1]()

    def loss_over_charge():
        laws = [law_of(run, unseen=1e-6) for run in runners]
        return max(losses_at_least(*laws).values()) / float(case.price)

    assert 0.5 < loss_over_charge() <= 1
    faults.half_the_noise(monkeypatch, SimpleNamespace(mechanism="quantile"))
    assert loss_over_charge() > 1
