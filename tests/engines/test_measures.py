"""On every engine, each kind of measure gives what its definition says, alone or in company."""

import itertools
import math
import random
import sys
from datetime import date, datetime, timedelta
from fractions import Fraction

import pytest

from apexdp._services.workload import Workload
from apexdp.v1.workload_pb2 import Measure
from data_service.engines.in_place import in_place_table
from data_service.engines.loaded import loaded_table, scan_plans
from data_service.engines.table import Description
from data_service.privacy.counts import ValueRows
from data_service.privacy.scans.values import scan_values
from data_service.privacy.table_checks import reading_of
from tests.compiling import schema
from tests.engines.checking import add
from tests.measuring import call, count_distinct, counts_in, exact_request, moments, workload_of
from tests.running import ListTable, run_plan

INF, MOST = math.inf, sys.float_info.max
EPOCH = datetime(1970, 1, 1)
# A column's declared type, its type in the engine, and its cells.
COLUMNS = {
    "g": ("integer", "bigint", range(5)),
    "h": ("integer", "bigint", range(3)),
    "x": (
        "number",
        "double precision",
        [0.0, -0.0, 5e-324, 1e-200, 0.1, 0.3, 0.1 * 3, 2.5, -2.5, 7.0, MOST, -MOST, INF, -INF],
    ),
    "n": ("integer", "bigint", [0, 1, -1, 4, 9, 2**53, 2**53 + 1, 2**63 - 1, -(2**63)]),
    "flag": ("boolean", "boolean", [True, False]),
    "day": ("date", "date", [date(1969, 12, 31), date(2024, 2, 29), date(9999, 12, 31)]),
    "seen": ("timestamp", "timestamp", [EPOCH + timedelta(microseconds=n) for n in (-1, 0, 10**6)]),
    "note": ("text", "text", ["a", "A", "b", "é", "e\u0301", "ß", "😀", "a" * 300, "a" * 301]),
}
DATASET = schema(**{name: kind for name, (kind, _, _) in COLUMNS.items()})
# Bins that are apart, that overlap, that span points, that no row is in, and in two groups.
BINS = {
    "g = 0": lambda row: row["g"] == 0,
    "g = 1": lambda row: row["g"] == 1,
    "g >= 1": lambda row: row["g"] in (1, 2, 3, 4),
    "g IN (0, 2, 4)": lambda row: row["g"] in (0, 2, 4),
    "g = 77": lambda row: False,
    "h % 2 = 0": lambda row: row["h"] in (0, 2),
}
WORKLOAD = workload_of(", ".join(BINS), DATASET)


def key_of(cell):
    if isinstance(cell, datetime):
        return (cell - EPOCH) // timedelta(microseconds=1)
    if isinstance(cell, date):
        return (cell - EPOCH.date()).days
    return {"e\u0301": "é"}.get(cell, int(cell) if isinstance(cell, bool) else cell)


_chance = random.Random(2)
CELLS = [[_chance.choice([*cells, None]) for _, _, cells in COLUMNS.values()] for _ in range(150)]
ROWS = [dict(zip(COLUMNS, map(key_of, cells), strict=True)) for cells in CELLS]


@pytest.fixture(scope="module")
def table(host, tables):
    source = host.put({name: stored for name, (_, stored, _) in COLUMNS.items()}, CELLS)
    with tables.opened(add(tables, source, DATASET)[0]) as opened:
        yield opened


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """As if the table were large, so that one value comes in several batches."""
    monkeypatch.setattr(scan_plans, "ROWS_AT_ONCE", 64)
    monkeypatch.setattr(loaded_table, "ROWS_AT_ONCE", 64)
    monkeypatch.setattr(in_place_table, "GROUPS_AT_ONCE", 16)


def product(row):
    value = None if None in (row["x"], row["n"]) else row["x"] * row["n"]
    return None if value is None or math.isnan(value) else value


def by_bin(value):
    """For each bin, its rows' values, without NULLs. `value` is a function or a column's name."""
    read = (lambda row: row[value]) if isinstance(value, str) else value
    return [[x for x in map(read, filter(test, ROWS)) if x is not None] for test in BINS.values()]


def total(values, scale, least, greatest):
    return sum(math.floor(min(max(x * scale + 0.5, least), greatest)) for x in values)


def sums(value, scale, least, greatest, *, paired=False, collect=list):
    return [
        total(values, scale, least, greatest) - offset * len(values)
        for offset in ((least, greatest) if paired else (0,))
        for values in map(collect, by_bin(value))
    ]


def different(value):
    return [len(set(values)) for values in by_bin(value)]


PRODUCT = call("MULTIPLY", "x", "n")
BOUNDS = {"digits": 1, "least": -20, "greatest": 95}
EXPECTED = [
    (None, [len(rows) for rows in by_bin(lambda row: 1)]),
    (Measure(column="x", **BOUNDS), sums("x", 10, -20, 95)),
    (Measure(column="x", **BOUNDS, paired=True), sums("x", 10, -20, 95, paired=True)),
    (Measure(column="flag", greatest=1), sums("flag", 1, 0, 1)),
    (Measure(expression=call("ADD", "x", 0), **BOUNDS), sums("x", 10, -20, 95)),
    (Measure(expression=PRODUCT, **BOUNDS), sums(product, 10, -20, 95)),
    (Measure(expression=PRODUCT, **BOUNDS, paired=True), sums(product, 10, -20, 95, paired=True)),
    (Measure(expression=call("DIVIDE", "x", 0), least=3, greatest=5), [0] * len(BINS)),
    *((count_distinct(name), different(name)) for name in ("x", "n", "flag", "seen", "note")),
    (count_distinct(PRODUCT), different(product)),
    (
        count_distinct(call("LOWER", "note")),
        different(lambda row: row["note"] and row["note"].lower()),
    ),
    (Measure(column="n", **BOUNDS, distinct=True), sums("n", 10, -20, 95, collect=set)),
    (
        Measure(column="x", **BOUNDS, distinct=True, paired=True),
        sums("x", 10, -20, 95, paired=True, collect=set),
    ),
]


def test_sums_and_distinct_values_in_one_request(table):
    measures, expected = zip(*EXPECTED, strict=True)
    for each in (table, ListTable(DATASET, [(row, 1) for row in ROWS])):
        assert counts_in(run_plan(exact_request(WORKLOAD, *measures), each)) == list(expected)


def exact_shares(row, factors):
    shares = []
    for name, low, high, degree in factors:
        u = (Fraction(min(max(row[name], low), high)) - Fraction(low)) / Fraction(high - low)
        shares.append(
            [math.comb(degree, k) * u**k * (1 - u) ** (degree - k) for k in range(degree + 1)]
        )
    return [math.prod(each) for each in itertools.product(*shares)]


FACTORS = [
    [("x", 0, 7, 2), ("n", -1, 6, 2)],
    [("flag", 0, 1, 1), ("x", -1e300, 1e300, 2)],
    [("x", 0, 1e-199, 2)],
    [("x", -3, 3, 1)],
]


@pytest.mark.parametrize("factors", FACTORS, ids=str)
def test_moments_split_the_whole_weight_alike_in_the_engine_and_outside_it(table, factors):
    whole = 10**9
    computed = [(call("COALESCE", name, name), *rest) for name, *rest in factors]
    request = exact_request(WORKLOAD, moments(whole, *factors), moments(whole, *computed))
    in_engine, outside = counts_in(run_plan(request, table))
    assert in_engine == outside
    present = by_bin(lambda row: None if any(row[x] is None for x, *_ in factors) else row)
    for at, rows in enumerate(present):
        cells = in_engine[at :: len(BINS)]
        assert sum(cells) == whole * len(rows)
        shares = [exact_shares(row, factors) for row in rows]
        for place, cell in enumerate(cells):
            assert abs(cell - whole * sum(each[place] for each in shares)) <= len(rows)


@pytest.mark.parametrize(
    ("value", "values"),
    [
        (product, Measure(expression=PRODUCT, digits=2, least=-(2**53), greatest=2**40)),
        ("day", Measure(column="day", least=-5, greatest=20_000)),
        ("seen", Measure(column="seen", digits=-6, least=-5, greatest=5)),
    ],
    ids=["product", "day", "seen"],
)
def test_rounded_values_rise_and_have_their_rows(table, value, values):
    workload, described = Workload.from_message(WORKLOAD), Description(table.columns, 1)
    groupings = [list(group.axes.values()) for group in workload.groups]
    reading = reading_of(groupings, described, measure=None, values=values)
    scans, units = zip(*(scan_values(table, reading, x, INF) for x in groupings), strict=True)
    rows = ValueRows(workload, scans, [each[0] for each in units])
    found = {at: keys.repeat(times).tolist() for at, keys, times in rows.bin_values()}
    grid = float(f"1e{values.digits}"), values.least, values.greatest
    assert found == {
        at: sorted(total([x], *grid) for x in own) for at, own in enumerate(by_bin(value))
    }


def test_an_empty_table_has_totals_of_zero(host, tables):
    dataset = schema(g="integer", x="number", note="text")
    source = host.put({"g": "bigint", "x": "double precision", "note": "text"}, [])
    measures = moments(5, ("x", 0, 1, 2)), count_distinct("note"), count_distinct("x")
    request = exact_request(workload_of("g = 1, g > 0", dataset), *measures)
    with tables.opened(add(tables, source, dataset)[0]) as empty:
        assert counts_in(run_plan(request, empty)) == [[0] * 6, [0] * 2, [0] * 2]
