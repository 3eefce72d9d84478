"""The groups of a SELECT: which there are, in which order, and that they hold the right rows."""

import random
from collections import Counter

import duckdb
import numpy as np
import pytest

from analyzer_service.language.groups import grouping, limits
from analyzer_service.language.groups.bins import expand
from analyzer_service.language.groups.generators import Bins, each_value, generated_bins
from analyzer_service.language.groups.grouping import groups_of
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.syntax import Fault
from analyzer_service.query import conditions
from analyzer_service.query.terms import constant_at
from apexdp._common.limits import MAX_BINS
from apexdp._services.cells import is_countable
from apexdp._services.workload import Workload
from tests.analyzer_service.language import trips
from tests.analyzer_service.language.worlds import literal
from tests.compiling import schema

ONE_DAY = "came >= '2019-05-14' AND came < '2019-05-15'"
# Items that often depend on each other, and conditions that bear on them.
FAMILIES = [
    (
        [
            "age",
            "FLOOR(age / 10) * 10",
            "age // 20",
            "age % 3",
            "age > 30",
            "LEAST(age, 40)",
            "CASE WHEN age < 18 THEN 'z' WHEN age < 65 THEN 'a' END",
            "age - kids",
            "kids",
            "COALESCE(kids, -1)",
            "NULLIF(kids, 2)",
            "kids > 1 OR age < 30",
            "90 - age",
        ],
        [
            "age BETWEEN 20 AND 100",
            "age % 2 = 0",
            "age + kids > 40",
            "kids IS NULL OR age < 20",
            "age / 5 <= 6",
            "kids IN (1, 5)",
            "kids * 20 < age",
            "age IS NOT NULL",
        ],
    ),
    (
        [
            "ROUND(fare / 20)",
            "CEIL(fare / 15) * 15",
            "SIGN(fare)",
            "ROUND(tip, -1)",
            "paid",
            "CASE WHEN fare < 0 THEN -1 WHEN tip > 1 THEN 1 ELSE 0 END",
            "fare > tip",
            "weight % 5",
            "weight % 5 % 2",
            "weight - weight % 250000000",
            "FLOOR(tip / 25)",
        ],
        ["fare < 20", "fare > 0 AND tip > 0", "paid OR fare > 100", "weight % 5 > 1", "tip < fare"],
    ),
    (
        [
            "sex",
            "race",
            "LOWER(race)",
            "COALESCE(race, 'unknown')",
            "SUBSTRING(race, 1, 1)",
            "sex || race",
            "race LIKE 'W%'",
            "LENGTH(race)",
            "race IS NULL",
            "'all'",
            "CASE WHEN race LIKE '%u' THEN race ELSE 'other' END",
            "sex = 'm' AND race = 'Wu'",
        ],
        [
            "race IN ('Black', 'Wu')",
            "LOWER(race) = 'black'",
            "race <> 'White'",
            "race LIKE '%e'",
            "(sex = 'm' AND race = 'Wu') OR (sex = 'f' AND race = 'Black')",
            "sex IS NULL",
        ],
    ),
    (
        [
            "borough",
            "zone",
            "people",
            "area",
            "zip",
            "COALESCE(borough, 'none')",
            "area > 1",
            "LOWER(zone)",
            "FLOOR(area) + kids",
            "zip % 2",
            "borough IS NULL",
        ],
        ["code IS NOT NULL", "borough = 'Queens'", "zip < 4", "people > 10 OR sex = 'm'"],
    ),
    (
        [
            "YEAR(day)",
            "MONTH(day)",
            "QUARTER(day)",
            "DAYNAME(day)",
            "EXTRACT(dow FROM day)",
            "DATE_TRUNC('month', day)::DATE",
            "STRFTIME(day, '%Y-%m')",
            "day > '2020-01-01'",
            "YEAR(came)",
            "HOUR(came) // 6",
            "MONTHNAME(came)",
            "STRFTIME(came, '%Y-%m')",
            "DATE_TRUNC('quarter', came)",
            "EXTRACT(isodow FROM came)",
            "DAYNAME(came)",
        ],
        [
            ONE_DAY,
            "YEAR(day) = 2020",
            "EXTRACT(dow FROM day) IN (0, 6)",
            "MONTH(came) = 7",
            "came > '2020-12-01'",
            "CAST(came AS DATE) = '2019-05-14'",
            "day < '2019-01-01'",
        ],
    ),
]
ROWS = 600


def groups(items, where=None, dataset=trips.DATASET, most=MAX_BINS, **more):
    return groups_of(*trips.bound(items, where, dataset), most=most, **more)


def rows_of(keys, outside=None):
    """Each group's keys, as texts. None is NULL, and "?" is outside the schema."""
    columns = [
        [
            None if null else str(constant_at(x.kind, key))
            for key, null in zip(x.keys.tolist(), x.null, strict=True)
        ]
        for x in keys
    ]
    for column, flags in zip(columns, outside or (), strict=False):
        column[:] = ["?" if flag else key for key, flag in zip(column, flags, strict=True)]
    return [*zip(*columns, strict=True)]


def declared(items, where=None):
    found = groups(items, where)
    return [" ".join(each) for each in rows_of(found.keys)[: found.declared]]


def leftovers(items, where=None, **more):
    found = groups(items, where, **more)
    return rows_of(found.keys, found.outside)[found.declared :]


@pytest.fixture(scope="module")
def table():
    """The same rows in DuckDB, and as a function that finds those of a bin."""
    rows, database = trips.random_rows(3, ROWS), duckdb.connect(config={"threads": 1})
    types = {"integer": "BIGINT", "number": "DOUBLE", "category": "TEXT"}
    zones = {name: cells for name, (_, _, cells) in trips.ZONES.items()}
    for name, columns, cells in (("t", trips.COLUMNS, rows), ("zones", trips.ZONES, zones)):
        spelt = ", ".join(f"{x} {types.get(kind, kind)}" for x, (kind, _, _) in columns.items())
        database.execute(f"CREATE TABLE {name} ({spelt})")
        written = (
            ", ".join("NULL" if x is None else literal(str(x)) for x in row)
            for row in zip(*cells.values(), strict=True)
        )
        database.execute(f"INSERT INTO {name} VALUES ({'), ('.join(written)})")
    return database, trips.Members(trips.as_cells(rows))


@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_each_row_is_in_the_one_bin_that_has_its_keys(family, table):
    (database, members), draw, seen = table, random.Random(family), Counter()
    items, tests = FAMILIES[family]
    for _ in range(25):
        chosen = ", ".join(draw.sample(items, draw.choice([1, 2, 2, 3])))
        where = " AND ".join(f"({each})" for each in draw.sample(tests, draw.randint(0, 2)))
        each_outside = draw.random() < 0.3
        found = groups(chosen, where, each_outside=each_outside)
        truth = database.execute(
            f"SELECT {where or 'TRUE'}, {chosen} "
            "FROM t LEFT JOIN zones ON zip = code ORDER BY t.rowid"
        ).fetchall()
        inside = np.array([*map(members, found.bins)], bool).reshape(-1, ROWS)
        passes = [bool(row[0]) for row in truth]
        assert found.disjoint
        assert found.complete or each_outside
        assert (
            inside.sum(axis=0) == passes if found.complete else inside.sum(axis=0) <= passes
        ).all(), (chosen, where)
        for at, (keys, outside) in enumerate(zip(found.keys, found.outside, strict=True)):
            listed = keys.keys.tolist()
            for place, row in zip(*np.nonzero(inside), strict=True):
                real = trips.key(keys.kind, truth[row][at + 1])
                if outside[place]:
                    assert not each_outside or real is not None, (chosen, where)
                else:
                    assert real == (None if keys.null[place] else listed[place]), (chosen, where)
                seen["outside" if outside[place] else "null" if keys.null[place] else "key"] += 1
        pooled = np.any(found.outside, axis=0)
        assert each_outside or not pooled[:-1].any()
        assert not any(each.null[: found.declared].any() for each in found.keys)
    assert min(seen["outside"], seen["null"], seen["key"]) > 30


@pytest.mark.parametrize(
    ("items", "where", "expected"),
    [
        ("race", "race IN ('Wu', 'Black')", "Black, Wu"),
        ("race", "race LIKE '%e'", "White"),
        ("name", "name IN ('b', 'a')", "a, b"),
        ("id", "id BETWEEN 1 AND 3", "1, 2, 3"),
        ("weight", "weight IN (5, 1000000000, 2000000000)", "5, 1000000000"),
        ("kids", "kids % 2 = 1", "1, 3"),
        ("kids", "kids > 7", ""),
        ("kids, sex", "(kids = 1 AND sex = 'f') OR (kids = 3 AND sex = 'm')", "1 f, 3 m"),
        ("kids, age", "age + kids < 19", "0 17, 0 18, 1 17"),
        ("borough, zone", None, "Queens A, Queens B, Bronx C, Bronx E"),
        ("zip, people", None, "1 10, 2 9000000, 3 10, 4 500"),
        ("area", "borough = 'Bronx'", "1.0, 2.0"),
        ("kids, FLOOR(kids / 3)", None, "0 0, 1 0, 2 0, 3 1, 4 1"),
        ("weight % 3, weight % 3 * 2", None, "0 0, 1 2, 2 4"),
        ("FLOOR(age / 20) * 20", None, "0, 20, 40, 60, 80"),
        ("CEIL(tip / 15) * 15", None, "0, 15, 30, 45, 60"),
        ("ROUND(tip, 1)", "tip < 0.3", "0.0, 0.1, 0.2, 0.3"),
        ("CASE WHEN fare < 0 THEN 'z' WHEN fare < 9 THEN 'a' ELSE 'm' END", None, "z, a, m"),
        ("CASE WHEN paid THEN sex WHEN fare < 0 THEN 'a' END", None, "f, m, a"),
        ("COALESCE(race, 'unknown')", None, "Black, White, Wu, unknown"),
        ("SUBSTRING(race, 1, 1)", None, "B, W"),
        ("STRFTIME(day, '%Y-%m'), MONTH(day)", "day > '2020-01-31'", "2020-02 2, 2020-03 3"),
        ("YEAR(day), DATE_TRUNC('quarter', day)", None, "2019 2019-10-01, 2020 2020-01-01"),
        ("DAYNAME(came)", "EXTRACT(dow FROM came) IN (0, 6)", "Saturday, Sunday"),
        ("CAST(came AS DATE), EXTRACT(dow FROM came)", ONE_DAY, "2019-05-14 2"),
        ("age > 50, 7", "age > 60", "True 7"),
    ],
)
def test_only_the_possible_groups_are_listed(items, where, expected):
    assert ", ".join(declared(items, where)) == expected


@pytest.mark.parametrize(
    ("items", "where", "count"),
    [
        ("DATE_TRUNC('hour', came)", ONE_DAY, 24),
        ("DATE_TRUNC('hour', came), HOUR(came)", "CAST(came AS DATE) = '2019-05-14'", 24),
        ("DATE_TRUNC('second', came)", "came BETWEEN '2019-05-14' AND '2019-05-14 00:10:00'", 601),
        ("DATE_TRUNC('month', came)", "YEAR(came) = 2019", 12),
        ("MONTH(came), QUARTER(came), MONTHNAME(came)", None, 12),
        ("HISTOGRAM(weight, 10)", "weight < 95", 10),
        ("HISTOGRAM(went - came, 600)", "went - came BETWEEN 0 AND 3600", 6),
        ("age - (2024 - YEAR(day))", None, 75),
        ("weight % 500", None, 500),
        pytest.param("id", f"id IN {tuple(range(0, 6000, 2))}", 3000, id="a long list"),
    ],
)
def test_the_number_of_groups(items, where, count):
    assert groups(items, where).declared == count


@pytest.mark.parametrize(
    ("items", "where", "expected"),
    [
        ("sex", None, [(None,), ("?",)]),
        ("sex", "sex IS NOT NULL", [("?",)]),
        ("sex", "sex = 'm'", []),
        ("kids", "kids + age > 3", [("?",)]),
        ("paid", None, [(None,)]),
        ("HOUR(came)", None, [(None,)]),
        ("HOUR(came), DAYNAME(came)", None, [(None, None)]),
        ("borough", None, [(None,)]),
        ("zone", "code IS NOT NULL", []),
        ("age IS NULL OR kids IS NULL", None, []),
        ("CASE WHEN age < 40 THEN 0 ELSE 1 END", None, []),
        ("kids, kids > 2", None, [(None, None), ("?", "?")]),
        (
            "sex, paid",
            "sex = 'm' OR sex IS NULL",
            [("m", None), (None, "False"), (None, "True"), (None, None)],
        ),
    ],
)
def test_only_the_possible_leftover_bins_are_added(items, where, expected):
    assert leftovers(items, where) == expected


def test_each_outside_keeps_the_other_keys():
    found = leftovers("sex, paid", "sex <> 'f' AND paid IS NOT NULL", each_outside=True)
    assert found == [("?", "False"), ("?", "True")]


def test_too_many_leftover_bins_are_pooled_or_left_out():
    names = [f"c{at}" for at in range(9)]
    flags = schema(**dict.fromkeys(names, "boolean"))
    pooled = groups(", ".join(names), dataset=flags)
    assert (pooled.declared, len(pooled.bins), pooled.complete) == (512, 513, True)
    assert leftovers("sex", most=3) == [("?",)]
    for found in (
        groups("sex", most=2),
        groups(", ".join(names), dataset=flags, each_outside=True),
    ):
        assert (len(found.bins), found.complete) == (found.declared, False)


def test_leftover_bins_never_make_a_workload_uncountable(monkeypatch):
    def workload(bins):
        return Workload.from_message(conditions.workload(bins))

    query = "zip, sex", "age > 20 OR kids > 1"
    found = groups(*query)
    needed = sum(map(limits.effort, workload(found.bins[: found.declared]).groups))
    for module in ("apexdp._services.cells", limits.__name__):
        monkeypatch.setattr(f"{module}.MAX_EFFORT", needed + 1)
    assert not is_countable(workload(found.bins))
    assert is_countable(workload(groups(*query).bins))


def test_results_stay_right_when_no_work_is_left(monkeypatch, table):
    monkeypatch.setattr(grouping, "_MOST_WORK", 0)
    nodes, scope, where = trips.bound("kids, race", "kids % 2 = 1")
    found = groups_of(nodes, scope, where, most=MAX_BINS)
    assert found.declared == 15
    with pytest.raises(Fault, match="too much work"):
        groups("LEFT(race, 1)")
    assert (np.sum([*map(table[1], found.bins)], axis=0) == table[1](where)).all()


def test_overlapping_groups_have_no_leftover_bins():
    found = groups("PREFIX(kids, 1), sex", "kids >= 2")
    assert (found.disjoint, found.complete, found.declared, len(found.bins)) == (False, False, 4, 4)
    assert found.keys[0].order.tolist() == sorted(found.keys[0].order)


def test_the_listing_has_the_whole_product_and_the_same_bins():
    nodes, scope, where = trips.bound("race, kids", "race <> 'Black' AND kids > 2 AND paid")
    found = groups_of(nodes, scope, where, most=MAX_BINS)
    labels, bins = expand([(0, [each_value(term_of(x, scope), x) for x in nodes])], MAX_BINS, where)
    listing = found.listing()
    assert (listing.labels, listing.places) == (labels, [3, 4, 13, 14])
    assert [bins[at] for at in listing.places] == found.bins[: found.declared]
    assert rows_of(listing.keys)[5] == ("Black", "0")
    small = groups_of(nodes, scope, where, most=10).listing()
    assert (small.labels, small.places) == ([labels[at] for at in listing.places], [0, 1, 2, 3])


def test_long_sets_give_the_same_bins_as_short_ones():
    listed = f"age IN {tuple(range(0, 99, 3))} OR age IS NULL OR age > 80"
    nodes, scope, where = trips.bound(
        f"HISTOGRAM(age, 7), age NOT IN {tuple(range(0, 99, 2))}", listed
    )
    found = groups_of(nodes, scope, where, most=MAX_BINS)
    sides = [rows_where(nodes[1], scope, truth) for truth in (False, True)]
    factors = [generated_bins(nodes[0], scope), Bins(2, lambda at: ("", sides[at]))]
    _, bins = expand([(0, factors)], MAX_BINS, where)
    assert found.bins[: found.declared] == [each for each in bins if each != conditions.NO_ROW]
    assert found.bins[found.declared].values == ((), True)


@pytest.mark.parametrize(
    ("item", "column"),
    [
        ("FLOOR(age / 10) * 10", "age"),
        ("ROUND(fare)", "fare"),
        ("CAST(came AS DATE)", "came"),
        ("STRFTIME(came, '%Y-%m')", "came"),
        ("COALESCE(race, 'unknown')", "race"),
        ("CASE WHEN fare < 5 THEN 'low' ELSE 'high' END", "fare"),
    ],
)
def test_computed_groups_are_ranges_of_their_column(item, column):
    assert {each.term.name for each in groups(item).bins} == {column}


@pytest.mark.parametrize(
    ("items", "reason"),
    [
        ("name", "would reveal them. List the texts to count, as in WHERE name IN"),
        ("fare", r"round it as in FLOOR\(fare\)"),
        ("id", "WHERE id BETWEEN 0 AND 100"),
        ("FLOOR(tip / fare)", "lists no values"),
        ("came", "DATE_TRUNC"),
        ("weight", "may have 200,000 bins"),
        ("DATE_TRUNC('second', came)", "may have 200,000 bins"),
        ("age, zip, day", "may have 200,000 bins"),
        ("HISTOGRAM(fare, 1e-300)", "may have 200,000 bins"),
        ("HISTOGRAM(DISTINCT fare, 1)", "takes no DISTINCT"),
    ],
)
def test_what_cannot_be_listed_is_refused(items, reason):
    with pytest.raises(Fault, match=reason):
        groups(items)
