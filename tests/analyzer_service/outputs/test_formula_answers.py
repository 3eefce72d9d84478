"""What formulas over a noisy result return: how narrow the intervals are, and what notes say."""

from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pytest

from analyzer_service.query.tables import Table, Values
from analyzer_service.results.tables import value_messages
from apexdp.v1 import schema_pb2
from tests.analyzer_service.outputs import noisy_tables as tables
from tests.analyzer_service.outputs.noisy_tables import GROUPS, answered, counts
from tests.analyzer_service.outputs.random_queries import Writer

COUNTED = f"(SELECT k, g, SUM(n) AS c {GROUPS}) AS r"


def column(result, at=0):
    """Each cell of a column, with its interval."""
    return [(row[at], ends[at]) for row, ends in zip(result.rows, result.intervals, strict=True)]


def test_columns_have_the_names_and_types_that_sql_gives_them():
    items = "k, SUM(n) AS c, c * 10, c / 4 AS part, ROUND(c / 7, 1) AS short, 'x' AS fixed"
    result = answered(f"SELECT {items} {GROUPS}", counts([100], 10))
    assert result.columns == ["k", "c", "c * 10", "part", "short", "fixed"]
    assert result.rows == [[0, 100, 1000, 25.0, 14.3, "x"]]
    assert list(map(type, result.rows[0])) == [int, int, int, float, float, str]
    assert result.intervals == [[None, (90, 110), (900, 1100), (22.5, 27.5), (12.9, 15.7), None]]
    assert result.notes == []


@pytest.mark.parametrize(
    "share",
    [
        "100 * SUM(n) / SUM(SUM(n)) OVER ()",
        "SUM(n) * 100.0 / SUM(SUM(n)) OVER ()",
        "SUM(n) / SUM(SUM(n)) OVER () * 100",
        "100 * (SUM(n)::double / NULLIF(SUM(SUM(n)) OVER (), 0))",
        "SUM(n) / (SUM(SUM(n)) OVER () / 100)",
        "100 * SUM(n)::double / SUM(SUM(n)::double) OVER ()",
        "100 * SUM(SUM(n)) OVER (ORDER BY k) / SUM(SUM(n)) OVER ()",
    ],
)
def test_a_share_is_part_of_its_own_total(share):
    (value, interval), _ = column(answered(f"SELECT {share} {GROUPS}", counts([900, 100], 50)))
    assert (value, *interval) == pytest.approx((90, 85, 95))


def test_a_share_lies_between_none_and_all():
    result = answered(f"SELECT c / SUM(c) OVER () FROM {COUNTED}", counts([900, -4], 50))
    assert result.intervals[0][0][1] == 1
    assert result.intervals[1][0][0] == 0


def test_a_total_allows_for_hidden_rows_and_for_rows_that_may_pass():
    table = counts([500, 105, 95, 20], 10, hidden=[3])
    assert column(answered(f"SELECT SUM(c) FROM {COUNTED}", table)) == [(720, (680, 773))]
    result = answered(f"SELECT SUM(c), COUNT(*) FROM {COUNTED} WHERE c > 100", table)
    assert (result.rows, result.intervals) == ([[605, 2]], [[(490, 730), (1, 3)]])
    assert result.notes == ["The noise could have changed which rows come out of WHERE."]


@pytest.mark.parametrize(
    ("clause", "noted"),
    [
        ("HAVING SUM(n) > 300", False),
        ("HAVING SUM(n) > 100", True),
        ("HAVING k > 0", False),
        ("ORDER BY SUM(n) DESC LIMIT 1", False),
        ("ORDER BY SUM(n) DESC LIMIT 2", True),
        ("ORDER BY k LIMIT 2", False),
    ],
)
def test_a_note_says_when_noise_could_change_the_rows(clause, noted):
    result = answered(f"SELECT k {GROUPS} {clause}", counts([500, 105, 95], 10))
    assert [clause.split()[-2] in x or "HAVING" in x for x in result.notes] == [True] * noted


def test_a_noisy_key_of_an_outer_query_does_not_look_exact():
    query = f"SELECT g, FLOOR(c / 100), COUNT(*) FROM {COUNTED} GROUP BY ALL"
    result = answered(query, counts([150, 195, 350], 10, groups=["a"] * 3))
    assert result.rows == [["a", 1, 2], ["a", 3, 1]]
    assert result.intervals == [[None, (1, 2), (1, 2)], [None, (3, 3), (1, 2)]]
    assert result.notes == ["The noise could have changed which rows come out of GROUP BY."]


def test_windows_in_a_clear_order_have_narrow_intervals():
    items = """RANK() OVER (ORDER BY c DESC), SUM(c) OVER (ORDER BY c DESC),
        c - LAG(c) OVER (ORDER BY k), AVG(c) OVER (ORDER BY k ROWS 1 PRECEDING)"""
    result = answered(f"SELECT {items} FROM {COUNTED}", counts([500, 105, 95, 20], 10))
    assert column(result, 0) == [(1, (1, 1)), (2, (2, 3)), (3, (2, 3)), (4, (4, 4))]
    assert column(result, 1)[::2] == [(500, (490, 510)), (700, (575, 730))]
    assert column(result, 2)[:2] == [(None, None), (-395, (-415, -375))]
    assert column(result, 3)[2] == (100, (90, 110))


def test_a_ratio_whose_divisor_could_be_zero_is_null_and_passes_no_having():
    table = counts([100, 5, -3], 10)
    result = answered(f"SELECT 1000 / SUM(n) AS rate {GROUPS}", table)
    assert result.rows == [[10.0], [None], [None]]
    assert result.notes == ["2 ratios in 'rate' are NULL, because their divisor could be 0."]
    result = answered(f"SELECT k {GROUPS} HAVING 1000 / SUM(n) > 1", table)
    assert result.rows == [[0]]
    assert "In 2 rows, HAVING read a ratio as NULL, because its divisor could be 0." in result.notes


def test_notes_name_the_columns_that_have_no_interval():
    items = "LN(SUM(n)) AS a, CASE WHEN SUM(n) > 9 THEN 'y' ELSE 'n' END AS b, EXP(SUM(n)) AS c"
    result = answered(f"SELECT {items} {GROUPS}", counts([5, 5000], 10))
    assert (result.intervals[0][0], result.rows[1][2]) == (None, None)
    assert result.notes == [
        "Values of 'c' that are infinite or out of range are shown as NULL.",
        "Some values of 'a' have no interval, and could be far off.",
        "The noise could have changed some values of 'b'.",
    ]


def test_a_whole_number_that_overflows_is_null_with_a_note():
    table = counts([4 * 10**9], 1)
    result = answered(f"SELECT SUM(n) * SUM(n) {GROUPS}", table)
    assert result.rows == [[None]]
    assert "CAST to DOUBLE" in result.notes[0]
    result = answered(f"SELECT CAST(SUM(n) AS DOUBLE) * SUM(n) {GROUPS}", table)
    assert (result.rows, result.notes) == ([[1.6e19]], [])


def test_an_empty_group_is_listed_only_where_rows_do_not_affect_each_other():
    table = counts([7, 0, 9], 0)
    assert answered(f"SELECT k {GROUPS} ORDER BY SUM(n)", table).rows == [[1], [0], [2]]
    for query in (
        f"SELECT k {GROUPS} LIMIT 2",
        f"SELECT DISTINCT k {GROUPS}",
        f"SELECT k FROM {COUNTED}",
        f"SELECT k {GROUPS} QUALIFY COUNT(*) OVER () = 2",
    ):
        assert answered(query, table).rows == [[0], [2]]


def test_ranges_sort_by_their_order_and_not_by_their_labels():
    table = counts([1, 1, 1], 0, groups=["[100, 200)", "[5, 20)", "[20, 100)"])
    table.columns[1] = replace(table.columns[1], order=np.array([2, 0, 1]))
    assert answered(f"SELECT k FROM {COUNTED} ORDER BY g", table).rows == [[1], [2], [0]]
    assert answered(f"SELECT MAX(g) FROM {COUNTED}", table).rows == [["[100, 200)"]]


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT -k AS k, SUM(n) AS n {GROUPS} HAVING n > 1 AND k >= 0 ORDER BY k",
        f"SELECT g, SUM(n) AS c, c + 1 AS d {GROUPS} HAVING d > 2 ORDER BY ALL DESC",
        f"SELECT r.*, c + 1 FROM {COUNTED} ORDER BY 3 DESC, r.k",
        f"SELECT y, c FROM {COUNTED}(x, y) ORDER BY x",
        f"SELECT c * 2 AS d FROM {COUNTED} WHERE d > 4 ORDER BY k",
        f"SELECT UPPER(g) AS u, 5, SUM(c) FROM {COUNTED} WHERE u <> 'A' GROUP BY ALL ORDER BY u",
        f"SELECT (K % 2) * 5, COUNT_IF(c > 2) FROM {COUNTED} GROUP BY r.k % 2 ORDER BY 1",
        f"SELECT g, SUM(c) / SUM(SUM(c)) OVER () FROM {COUNTED} GROUP BY g ORDER BY g",
        f"SELECT g, k, GROUPING(k, g) FROM {COUNTED} GROUP BY CUBE (g, k) ORDER BY ALL",
        f"SELECT COUNT(*), SUM(c) FROM {COUNTED} WHERE c < 0",
        f"SELECT COUNT(*) FROM (SELECT c FROM (SELECT * FROM {COUNTED} ORDER BY c) q LIMIT 2) p",
    ],
)
def test_names_mean_what_they_do_in_duckdb(query):
    table = counts([7, 1, 3, 9], 0, groups=["a", "b", "b", "c"])
    tables.load(table.columns, table.certain)
    assert answered(query, table).rows == [list(row) for row in tables.in_duckdb(query)]


def test_nothing_raises_on_extreme_values_or_on_intervals_that_failed():
    extremes = np.array([0, -0.0, 1, -1, 1e-320, 1e308, -1e308, np.inf, -np.inf, np.nan, 2.0**63])
    for seed in range(90):
        random = np.random.default_rng(seed)
        columns, _ = tables.random_truth(random, 8)
        for at in range(len(tables.KEYS), len(columns)):
            keys, low, high = random.choice(extremes, (3, 8))
            if columns[at].kind != "number":
                keys = random.choice([0, -1, 2**63 - 1, -(2**63), 2_932_897], 8)
            doubt = random.random(8) < 0.3
            columns[at] = replace(columns[at], keys=keys, low=low, high=high, null_in_doubt=doubt)
        shown, certain, possible = random.random((3, 8)) < random.random((3, 1))
        table = Table(columns=columns, shown=shown, certain=certain, possible=possible)
        writer = Writer(random)
        result = answered([writer.formulas, writer.windows, writer.outer][seed % 3](), table)
        ends = [interval for row in result.intervals for interval in row if interval]
        assert all(low <= high for low, high in ends)
        cells = [cell for row in [*result.rows, *ends] for cell in row]
        assert all(np.isfinite(cell) for cell in cells if isinstance(cell, float))


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("integer", [0, -(2**63), 2**63 - 1], [0, -(2**63), 2**63 - 1]),
        ("number", [0.0, 0.1, np.inf], [0.0, 0.1, None]),
        ("text", ["", "Größe\0", "x" * 20_000], ["", "Größe\0", "x" * 20_000]),
        ("boolean", [0, 1, 0], [False, True, False]),
        ("date", [0, -719_162, 2_932_897], [date(1970, 1, 1), date.min, None]),
        (
            "timestamp",
            [1, -(10**6), 2**62],
            [datetime(1970, 1, 1, 0, 0, 0, 1), datetime(1969, 12, 31, 23, 59, 59), None],
        ),
    ],
)
def test_values_become_messages(kind, keys, expected):
    keys = np.array([*keys, keys[0]], object if kind == "text" else None)
    *messages, null = value_messages(Values(kind, keys, np.arange(4) == 3))
    assert [tables.plain(message) for message in messages] == expected
    assert messages[0].WhichOneof("kind") == kind
    assert null == schema_pb2.Value()
