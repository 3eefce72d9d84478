"""Every engine reads the same cells as the same keys, and gives the same true counts and sums."""

import math
import random
import sys
from collections import Counter
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import NamedTuple

import pytest

from data_service.engines.in_place import in_place_table
from data_service.engines.loaded import loaded_table, scan_plans
from data_service.engines.table import Measure, RawColumn
from tests.compiling import schema
from tests.engines.checking import add, around, axis, listed, scanned
from tests.running import ListTable

INF, NAN, MOST = math.inf, math.nan, sys.float_info.max
SECOND, DAY = 10**6, 86_400 * 10**6
FIRST_DAY, LAST_DAY = -719_162, 2_932_896
ODD_NAME = 'it\'s "a" `Größe` %s ${x} \\ --'


def same(*values):
    return [(value, value) for value in values]


def at(hours, *parts):
    return datetime(*parts, tzinfo=timezone(timedelta(hours=hours)))


FLOATS = same(
    0.0, 0.1, 0.3, 0.1 * 3, 0.4, -2.5, 2.5, 1e16, 1.0, -1e16, 5e-324, MOST, -MOST, INF, -INF
)
TEXTS = [
    *same("a", "B", "b", "Z", "ab", "a b", "a\x01", "ä", "z", "ß", "ss", "é", "e", "Ω", "日本"),
    *same("\uffee", "😀", "O'Brien", 'say "hi"', "a\\b", "50%", "a,b", "{x}", "${x}", "NULL"),
    ("e\u0301", "é"),
    ("\u212b", "Å"),
    (" a\t", "a"),
    ("\xa0a\xa0b\u3000", "a b"),
    ("", None),
    ("  ", None),
]
INSTANTS = [
    (at(0, 1970, 1, 1), 0),
    (at(1, 1970, 1, 1, 0, 59, 59, 999_999), -1),
    (at(-8, 1970, 1, 1, 16), DAY),
    (at(5.5, 2021, 3, 28, 7, 0, 0, 1), 1_616_895_000 * SECOND + 1),
    (at(0, 1582, 10, 10), -141_432 * DAY),
    (at(0, 9999, 12, 31, 23, 59, 59, 999_999), (LAST_DAY + 1) * DAY - 1),
]
DAYS = [(date(1, 1, 1), FIRST_DAY), (date(1969, 12, 31), -1), (date(2024, 2, 29), 19_782)]
DAYS += [(date(9999, 12, 31), LAST_DAY)]

# A column's declared type, its type in the engine, and its cells with the key of each.
COLUMNS = {
    "order": ("integer", "bigint", same(0, 1, -1, 2**53, 2**53 + 1, 2**62, 2**63 - 1, -(2**63))),
    "short": ("integer", "smallint", same(0, 7, 32_767, -32_768)),
    "whole_double": (
        "integer",
        "double precision",
        [
            *((float(x), x) for x in (3, -3, 0, 2**62, -(2**63))),
            *((x, None) for x in (3.5, 2.0**63, NAN, INF, -INF)),
        ],
    ),
    "whole_decimal": (
        "integer",
        "numeric(38, 18)",
        [
            *((Decimal(x), x) for x in (2**63 - 1, -(2**63), 0, 7, -7)),
            (Decimal(2**63), None),
            (Decimal("1e-18"), None),
        ],
    ),
    "double": ("number", "double precision", [*FLOATS, (-0.0, 0.0), (NAN, None)]),
    "single": (
        "number",
        "real",
        [*same(0.1, 0.3, 16.7, -1e-7, 1e11, 3.4e38, INF, -INF), (NAN, None)],
    ),
    "money": ("number", "numeric(9, 2)", [(Decimal(x), float(x)) for x in ("0.3", "0.29", "-1.1")]),
    "fine": (
        "number",
        "numeric(38, 18)",
        [(Decimal(x), float(x)) for x in ("0.3", "0.1", "4.35", "1e-18", "123456.789", "1e19")],
    ),
    "long": ("number", "bigint", [(2**53 + 1, 2.0**53), (-3, -3.0)]),
    "flag": ("boolean", "boolean", [(True, 1), (False, 0)]),
    "bit": ("boolean", "smallint", [(1, 1), (0, 0), (2, None)]),
    "day": ("date", "date", DAYS),
    "midnight": ("timestamp", "date", [(cell, key * DAY) for cell, key in DAYS]),
    "zoned": ("timestamp", "timestamptz", INSTANTS),
    "zoned_day": ("date", "timestamptz", [(cell, key // DAY) for cell, key in INSTANTS]),
    "plain": (
        "timestamp",
        "timestamp",
        [(datetime(1970, 1, 1) + timedelta(microseconds=key), key) for _, key in INSTANTS],
    ),
    ODD_NAME: ("text", "text", TEXTS),
    "code": ("text", "bigint", [(7, "7"), (-10, "-10")]),
    "float_code": ("text", "double precision", [(7.0, "7"), (7.5, "7.5"), (NAN, None)]),
}
DATASET = schema(**{name: kind for name, (kind, _, _) in COLUMNS.items()})
TYPES = {name: stored for name, (_, stored, _) in COLUMNS.items()}


class Sample(NamedTuple):
    table: object
    oracle: ListTable
    report: object

    def keys(self, column):
        return [row[column] for row, _ in self.oracle.rows]

    def around(self, column):
        return around(self.table, column, self.keys(column))

    def check(self, groupings, measure=None):
        assert scanned(self.table, groupings, measure) == scanned(self.oracle, groupings, measure)


@pytest.fixture(scope="module")
def sample(host, tables):
    chance, size = random.Random(1), 200
    columns = []
    for _, _, cells in COLUMNS.values():
        cells = [*cells, (None, None)]
        columns.append(chance.sample(cells + chance.choices(cells, k=size - len(cells)), size))
    rows = list(zip(*columns, strict=True))
    source = host.put(TYPES, [[cell for cell, _ in row] for row in rows])
    table_id, report = add(tables, source, DATASET)
    keys = [({name: key for name, (_, key) in zip(COLUMNS, row, strict=True)}, 1) for row in rows]
    with tables.opened(table_id) as table:
        yield Sample(table, ListTable(DATASET, keys), report)


@pytest.fixture
def cut_by_the_engine(monkeypatch):
    """As if the table were large: DuckDB then finds the slots, and groups come in batches."""
    monkeypatch.setattr(scan_plans, "FEW_GROUPS", 0)
    monkeypatch.setattr(scan_plans, "ROWS_AT_ONCE", 64)
    monkeypatch.setattr(loaded_table, "ROWS_AT_ONCE", 64)
    monkeypatch.setattr(in_place_table, "GROUPS_AT_ONCE", 64)


def test_every_cell_is_read_as_its_key(sample):
    rows = Counter(tuple(row.values()) for row, _ in sample.oracle.rows)
    found = listed(sample.table, [RawColumn(name) for name in COLUMNS])
    for place, name in enumerate(COLUMNS):
        assert {row[place] for row in found} == {row[place] for row in rows}, name
    assert found == rows


def test_every_key_falls_in_its_own_slot(sample):
    sample.check([[sample.around(name)] for name in COLUMNS])


def test_slots_of_several_columns_and_of_none(sample, cut_by_the_engine):
    table = sample.table
    tenths = axis(table, "double", [float(Decimal(n) / 10) for n in range(-30, 30)])
    letters = axis(table, ODD_NAME, ["", "a", "a\0", "a\0b", "b", "é", "\uffff"])
    mixed = [sample.around("order"), axis(table, "zoned", [0, DAY]), axis(table, "day", [])]
    sample.check([[tenths, letters], [], mixed, [sample.around("flag"), tenths]])
    sample.check([[]])


def test_twenty_thousand_edges(sample):
    edges = [n / 1000 for n in range(-10_000, 10_000)]
    texts = [f"{letter}{n}" for letter in "aZé" for n in range(1000)]
    sample.check([[axis(sample.table, "double", edges)], [axis(sample.table, ODD_NAME, texts)]])


@pytest.mark.parametrize(
    "measure",
    [
        Measure("double", 10.0, -25, 3),
        Measure("double", 1e300, -(2**31), 2**31, -(2**31)),
        Measure("double", 1e-300, 5, 2**31, 2**31),
        Measure("order", 1.0, -(2**31), -1),
        Measure("single", 1e8, 0, 2**31, 17),
    ],
    ids=repr,
)
def test_sums_are_clamped_and_exact(sample, measure):
    sample.check([[sample.around(measure.column)], [], [sample.around("flag")]], measure)


def test_distinct_mixes_keys_slots_grains_and_sums(sample, cut_by_the_engine):
    hour, expected = 3600 * SECOND, Counter()
    for row, _ in sample.oracle.rows:
        instant, double, short = row["zoned"], row["double"], row["short"]
        slot = 0 if double is None else 1 + (double >= 0.3)
        group = (instant and instant // hour * hour, row[ODD_NAME], slot)
        expected[group] += 0 if short is None else min(max(short, -5), 10) + 5
    keys = [RawColumn("zoned", hour), RawColumn(ODD_NAME), axis(sample.table, "double", [0.3])]
    assert listed(sample.table, keys, Measure("short", 1.0, -5, 10, -5)) == expected


def test_the_owner_is_told_how_many_cells_were_unreadable(host, tables):
    cells = [1.0, 2.0, 3.0, 200.0, -1.0, 2.5, INF, NAN, None, 100.0]
    source = host.put({"age": "double precision", "Ward": "text"}, [[x, str(x)] for x in cells])
    dataset = schema(age="integer", ward=["1.0", "2.0", "None"])
    dataset.columns[0].min.integer, dataset.columns[0].max.integer = 1, 100
    _, report = add(tables, source, dataset)
    assert (report.rows, report.dropped) == (10, 0)
    assert [(each.unreadable, each.outside) for each in report.columns] == [(2, 2), (0, 7)]


def test_an_empty_table_has_no_points(host, tables):
    table_id, report = add(tables, host.put({"x": "bigint"}, []), schema(x="integer"))
    with tables.opened(table_id) as table:
        groupings = [[], [axis(table, "x", [1])]]
        assert scanned(table, groupings, Measure("x", 1.0, 0, 5)) == [([], [])] * 2
    assert report.rows == 0


def test_a_deadline_that_has_passed_stops_the_scan(host, tables):
    table_id, _ = add(tables, host.put({"x": "bigint"}, [[1]]), schema(x="integer"))
    with tables.opened(table_id) as table, pytest.raises(TimeoutError):
        table.scan([[]], [None], 0.0)
