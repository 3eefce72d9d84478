"""Common ways to write a query that need special care, and prices that scripts rely on."""

import pytest

from apexdp import InvalidQuery
from apexdp.v1.schema_pb2 import MODE_PESSIMISTIC, Value
from tests.analyzer_service import answers

EXACT = "SPEND 1e6"


def with_wards(**settings):
    made = answers.dataset(**settings)
    wards = made.lookups.add(name="wards", on="ward")
    wards.columns.add(name="name", type="COLUMN_TYPE_CATEGORY", values=["A", "B", "C"])
    wards.columns.add(name="wing", type="COLUMN_TYPE_CATEGORY", values=["east", "west"])
    wards.columns.add(
        name="beds", type="COLUMN_TYPE_INTEGER", min=Value(integer=10), max=Value(integer=2000)
    )
    for name, wing, beds in [("A", "east", 10), ("B", "east", 100), ("C", "west", 2000)]:
        wards.rows.add(cells=[Value(text=name), Value(text=wing), Value(integer=beds)])
    return made


@pytest.fixture
def analyst(tmp_path):
    with answers.analyzer(tmp_path, with_wards()) as made:
        yield made


def test_counts_of_a_table_and_of_null(analyst):
    assert analyst.answer(f"SELECT COUNT(v.*), COUNT(NULL) FROM t v {EXACT}").rows == [[8700, 0]]
    for table, reason in [("wards", "count its key"), ("nosuch", "no table")]:
        with pytest.raises(InvalidQuery, match=reason):
            analyst.answer(f"SELECT COUNT({table}.*) FROM t LEFT JOIN wards {EXACT}")


@pytest.mark.parametrize("key", ["ward", "name"])
def test_a_look_up_column_that_a_key_determines_is_exact_and_free(analyst, key):
    rest = f"FROM t JOIN wards GROUP BY {key}"
    answer = analyst.answer(f"SELECT wing, MIN(beds), COUNT(*) / MAX(beds) AS r {rest} {EXACT}")
    assert answer.columns == ["wing", "MIN(beds)", "r"]
    assert answer.rows == [["east", 10, 500], ["east", 100, 23], ["west", 2000, 0]]
    plain = analyst.price(f"SELECT COUNT(*) {rest} ERROR 9")
    assert analyst.price(f"SELECT ANY_VALUE(beds), COUNT(*) {rest} ERROR 9") == plain


def test_a_look_up_column_that_varies_in_a_group_is_not_a_key(analyst):
    rest = f"FROM t JOIN wards GROUP BY wing {EXACT}"
    assert analyst.answer(f"SELECT wing, MAX(beds), COUNT(*) {rest}").rows[0] == ["east", 100, 7300]
    with pytest.raises(InvalidQuery, match="private rows"):
        analyst.answer(f"SELECT ANY_VALUE(beds), COUNT(*) {rest}")


def test_only_error_lists_thousands_of_groups_that_are_ruled_out(analyst):
    query = "SELECT beds, COUNT(*) FROM t WHERE beds = 100 GROUP BY beds"
    assert len(analyst.answer(f"{query} ERROR 50").bins) == 1991
    assert [each.keys["beds"] for each in analyst.answer(f"{query} SPEND 1").bins] == [100]


@pytest.mark.parametrize("aggregate", ["COUNT(*)", "AVG(fare)"])
def test_an_error_costs_nothing_if_where_rules_out_every_declared_group(analyst, aggregate):
    query = f"SELECT ward, {aggregate} FROM t WHERE ward IS NULL GROUP BY ward"
    answer = analyst.answer(f"{query} ERROR 5" + " MIN COUNT 9" * ("AVG" in aggregate))
    assert (answer.epsilon, answer.rows) == (0, [])
    assert "drop GROUP BY" in answer.notes[0]
    assert [row[0] for row in analyst.answer(f"{query} SPEND 1").rows] == [None]


@pytest.mark.parametrize(
    ("settings", "within", "mechanism"),
    [
        ({}, 50, "multi_poking+laplace"),
        ({}, 1000, "laplace"),
        ({"mode": MODE_PESSIMISTIC}, 50, "laplace"),
    ],
)
def test_a_fine_threshold_may_still_be_decided_early(tmp_path, settings, within, mechanism):
    query = f"SELECT ward, COUNT(*) FROM t GROUP BY ward HAVING COUNT(*) > 900 WITHIN {within}"
    with answers.analyzer(tmp_path, answers.dataset(**settings)) as analyst:
        assert analyst.quotes.quote("", f"{query} ERROR 1000").chosen == mechanism


@pytest.mark.parametrize(("by", "reused"), [("COUNT(*)", True), ("SUM(fare - 60)", False)])
def test_a_stored_top_k_serves_without_its_empty_bins_unless_they_could_be_highest(
    analyst, by, reused
):
    tail = f"ORDER BY {by} DESC LIMIT 1 ERROR 500"
    analyst.answer(f"BIN t ON {by} WHERE W = {{VALUES(age) AND age BETWEEN 25 AND 60}} {tail}")
    answer = analyst.answer(f"SELECT age FROM t WHERE age BETWEEN 25 AND 60 GROUP BY age {tail}")
    assert (answer.epsilon == 0) == reused


def test_a_stored_top_k_that_chose_empty_bins_still_gives_k_groups(analyst):
    """The noise is so wide that nearly all of the five stored winners are ruled-out ages."""
    tail = "ORDER BY COUNT(*) DESC LIMIT 5 ERROR 1e9"
    analyst.answer(f"BIN t ON COUNT(*) WHERE W = {{VALUES(age) AND age BETWEEN 25 AND 32}} {tail}")
    answer = analyst.answer(f"SELECT age FROM t WHERE age BETWEEN 25 AND 32 GROUP BY age {tail}")
    assert (answer.epsilon, len(answer.rows), len(answer.bins)) == (0, 5, 5)
