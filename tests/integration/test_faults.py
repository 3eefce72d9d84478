"""Kinds of bug that other tools for differential privacy have shipped, each on a small input."""

import math
import random
from statistics import correlation, pstdev

import duckdb
import pytest
from scipy.stats import binom

from apexdp import InvalidQuery
from apexdp.v1 import query_pb2
from tests.compiling import bin_query, schema, translated
from tests.harness import PLAIN, write_dataset
from tests.running import ListTable, run_offer

NUMBER = {"x": 'type = "number", min = 0, max = 10'}
EXACT = "ERROR 0.5 CONFIDENCE 0.999999999999"


def values(client, text):
    return [each.value for each in client.ask(text).bins]


def counts(client, name, bins, tail=EXACT):
    return values(client, bin_query(bins, tail, name))


def test_null_and_nan_are_in_neither_side(cluster, client):
    name = cluster.publish(NUMBER, [["NaN"], [None], [1]])
    assert counts(client, name, "x < 2, NOT x < 2, x IS NULL") == [1, 0, 2]
    assert counts(client, name, "x + 1 < 3, NOT x + 1 < 3, x / 0 IS NULL") == [1, 0, 3]


@pytest.fixture(scope="module")
def untouched(cluster, client):
    """A dataset on which nothing may be charged or recorded."""
    name = cluster.publish(NUMBER, [[1]])
    yield name
    assert (client.budget(name).spent, client.history(name)) == (0, [])


@pytest.mark.parametrize(
    ("bins", "tail", "cause"),
    [
        ("TRUE", "ERROR 0", "above 0"),
        ("TRUE", "ERROR -1", "above 0"),
        ("TRUE", "ERROR 1e999", "out of range"),
        ("TRUE", "ERROR NaN", "Expected '-' or a number"),
        ("TRUE", "ERROR 9 CONFIDENCE 1", "CONFIDENCE must be"),
        ("TRUE", "ERROR 9 CONFIDENCE 50%", "CONFIDENCE must be"),
        ("TRUE", "HAVING nosuch > 1 ERROR 9", r"Expected COUNT\(\*\)"),
        ("TRUE", "ORDER BY COUNT(*) LIMIT 0 ERROR 9", "LIMIT must be"),
        ("", "ERROR 9", "W is empty"),
    ],
)
def test_a_bad_parameter_or_clause_is_refused(client, untouched, bins, tail, cause):
    with pytest.raises(InvalidQuery, match=cause):
        client.ask(bin_query(bins, tail, untouched))


@pytest.mark.parametrize(
    ("clause", "cause"),
    [("HAVING nosuch > 1", "no column 'nosuch'"), ("ORDER BY 1 DESC LIMIT 0", "at least 1")],
)
def test_no_clause_of_a_select_is_ignored(client, untouched, clause, cause):
    with pytest.raises(InvalidQuery, match=cause):
        client.ask(f"SELECT COUNT(*) FROM {untouched} {clause} ERROR 9")


@pytest.mark.parametrize("field", ["error", "confidence", "threshold"])
@pytest.mark.parametrize("number", [math.nan, math.inf])
def test_a_message_needs_finite_numbers(client, untouched, field, number):
    bins, goal = [{"predicate": {"constant": True}}], {"error": 9, field: number}
    with pytest.raises(InvalidQuery, match=f"{field} must be a finite number"):
        client.ask(query_pb2.Query(dataset=untouched, bins=bins, goal=goal))


def test_a_narrow_float_is_the_decimal_that_it_shows(cluster, client, tmp_path):
    path = write_dataset(tmp_path, NUMBER, [])
    path.write_text(path.read_text().replace(".csv", ".parquet"))
    duckdb.connect().sql("SELECT 0.1::FLOAT x").write_parquet(str(path.with_suffix(".parquet")))
    cluster.add(path)
    assert counts(client, path.stem, "x <= 0.1, x > 0.1, x * 1 <= 0.1") == [1, 0, 1]


def test_an_unreadable_cell_is_told_to_the_owner_alone(cluster, client, tmp_path):
    seen = []
    for last in ("x", None):
        path = write_dataset(tmp_path, NUMBER, [[1], [2], [last]])
        added = cluster.apex("add", path)
        assert ("unreadable" in (added.stdout + added.stderr).lower()) == bool(last)
        answer = client.ask(bin_query("x < 5, x IS NULL, 1 / x > 0", dataset=path.stem))
        seen.append(answer.to_dict() | {"request_id": None})
    assert seen[0] == seen[1]


@pytest.mark.parametrize("rows", [[], [[-1]]], ids=["an empty table", "empty bins"])
def test_empty_bins_get_independent_noise(cluster, client, rows):
    """The noise has a scale of 132 rows. False alarms are below 1e-8."""
    name = cluster.publish(NUMBER, rows, budget=PLAIN)
    first, second = (counts(client, name, "HISTOGRAM(x, 0.1)", "ERROR 1000") for _ in range(2))
    assert len(set(first)) > 60
    assert 70 < pstdev(first) < 450
    assert abs(correlation(first, second)) < 0.7


def test_the_order_of_rows_does_not_show(cluster, client):
    """Noise is added to these exact numbers, so its distribution is the same too."""
    columns = {"ward": 'type = "category", values = ["B", "C", "A"]'} | NUMBER
    rows = [["AB"[at % 3 > 0], at / 7] for at in range(50)]
    for aggregate in ("COUNT(*)", "SUM(x)"):
        answers = []
        for order in (rows, random.Random(0).sample(rows, len(rows))):
            name = cluster.publish(columns, order)
            text = f"SELECT {aggregate} FROM {name} GROUP BY ward {EXACT.replace('0.5', '1e-9')}"
            answers.append(client.ask(text).bins)
        assert answers[0] == answers[1]
        assert [each.keys["ward"] for each in answers[0]] == ["B", "C", "A"]


def test_one_person_adds_at_most_max_rows(cluster, client):
    columns = {"who": 'type = "text"'} | NUMBER
    person = '[person]\nid = "who"\nmax_rows = 4'
    name = cluster.publish(columns, [["ann", at % 10] for at in range(100)], more=person)
    assert sum(counts(client, name, "HISTOGRAM(x, 1)")) == 4


@pytest.mark.parametrize(
    ("column", "cells", "total"),
    [
        ('type = "integer", min = 0, max = 100', [2**62] * 2, 200),
        (f'type = "integer", min = 0, max = {2**62}', [2**62] * 3, pytest.approx(3 * 2.0**62)),
        ('type = "number", min = -1e9, max = 1e9', [1e16, 1, -1e16], 1),
    ],
)
def test_sums_are_clamped_and_exact(cluster, client, column, cells, total):
    name = cluster.publish({"x": column}, [[cell] for cell in cells], epsilon=1e15)
    assert values(client, f"SELECT SUM(x) FROM {name} {EXACT}") == [total]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT AVG(x) FROM {} ERROR 1 MIN COUNT 100",
        "SELECT COUNT(*) FROM {} GROUP BY HISTOGRAM(x, 1) HAVING COUNT(*) > 100 ERROR 50",
        "SELECT SUM(x) FROM {} GROUP BY HISTOGRAM(x, 1) ORDER BY 1 DESC LIMIT 2 ERROR 50",
    ],
)
@pytest.mark.parametrize("budget", ["", PLAIN, "delta = 1e-6"], ids=["savings", "plain", "delta"])
def test_the_charge_lies_within_the_quote(cluster, client, query, budget):
    text = query.format(cluster.publish(NUMBER, [[1]] * 500, budget=budget, epsilon=100))
    quote, answer = client.quote(text), client.ask(text)
    (price,) = (each for each in quote.quotes if each.mechanism == answer.mechanism)
    assert 0 < price.epsilon_lower <= answer.epsilon <= price.epsilon_upper
    assert answer.budget.spent == pytest.approx(answer.epsilon)


def test_an_error_of_two_fails_at_most_one_time_in_ten():
    """Noise calibrated as continuous would fail 15% of the time. False alarms are below 1e-7."""
    dataset, runs = schema(x="integer"), 3000
    workload, offers = translated(bin_query("x = 1", "ERROR 2 CONFIDENCE 0.9"), dataset)
    table = ListTable(dataset, [({"x": 1}, 5)])
    answers = (run_offer(workload, offers["laplace"], table).counts[0] for _ in range(runs))
    assert runs // 20 < sum(abs(count - 5) >= 2 for count in answers) <= binom.isf(1e-7, runs, 0.1)


def test_a_median_of_mostly_equal_values(cluster, client):
    name = cluster.publish(NUMBER, [[7.25]] * 8000 + [[at % 10] for at in range(2000)])
    (found,) = client.ask(f"SELECT MEDIAN(x) FROM {name} {EXACT}").bins
    assert (found.low, found.high) == (7.25, 7.26)


def test_ordinary_names_work(cluster, client):
    columns = dict.fromkeys(
        ["capital-gain", "Größe", "order"], 'type = "integer", min = 1, max = 2'
    )
    name = cluster.publish(columns, [[1, 2, 1], [2, 2, 1]])
    assert counts(client, name, '"capital-gain" = 1, "Größe" = 2, größe = 1, order = 1') == [
        1,
        2,
        0,
        2,
    ]
    text = f'SELECT order, SUM("capital-gain") FROM {name} GROUP BY order ORDER BY order DESC'
    assert values(client, f"{text} {EXACT}") == [0, 3]
