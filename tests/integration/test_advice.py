"""Advice is free, and what it says comes true."""

import math

import pytest

from apexdp import InvalidInput, QueryDenied
from tests.harness import PLAIN

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 99',
    "cost": 'type = "number", min = -5, max = 9',
}
ROWS = [[age, 1.5] for age in range(100)]
QUERIES = [
    "SELECT COUNT(*) FROM {} GROUP BY PREFIX(age, 10) ERROR 3",
    "SELECT age FROM {} GROUP BY age ORDER BY COUNT(*) DESC LIMIT 3 ERROR 3 -- ERROR 7",
    "SELECT age, SUM(cost) FROM {} GROUP BY age HAVING COUNT(*) > 2 ERROR 0.5 CONFIDENCE 99%",
    "SELECT AVG(cost) FROM {} ERROR 0.001 MIN COUNT 9000",
    "SELECT MEDIAN(age) FROM {} ERROR 2",
]


def next_below(error):
    """The number of two digits before this one."""
    step = 10 ** (math.floor(math.log10(error * 0.999)) - 1)
    return float(f"{error - step:.2g}")


@pytest.mark.parametrize("delta", ["", "delta = 1e-6"])
@pytest.mark.parametrize("query", QUERIES)
def test_a_denial_names_the_least_error_that_is_answered(cluster, client, query, delta):
    name = cluster.publish(COLUMNS, ROWS, epsilon=0.3, budget=delta)
    with pytest.raises(QueryDenied, match=r"ERROR [0-9.]+ would be answered now") as denial:
        client.ask(query.format(name))
    error = denial.value.error
    advice = client.advise(query.format(name), errors=[next_below(error), error])
    assert [price.fits for price in advice.prices] == [False, True]
    assert (advice.best, advice.budget.spent) == (advice.prices[1], 0)
    answer = client.ask(advice.best.query)
    assert answer.error == error
    assert advice.best.quote.epsilon_lower <= answer.epsilon <= advice.best.quote.epsilon_upper


def test_the_best_error_for_a_spend_and_how_many_fit(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=1, budget=PLAIN)
    advice = client.advise(f"SELECT COUNT(*) FROM {name} ERROR 40", spend=0.15)
    assert [price.error for price in advice.prices] == [10, 20, 40, 80, 160]
    assert 0.14 < advice.best.quote.epsilon_upper <= 0.15
    for _ in range(advice.best.times):
        client.ask(advice.best.query)
    with pytest.raises(QueryDenied):
        client.ask(advice.best.query)


def test_with_nothing_left_only_a_stored_answer_is_advised(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=1)
    stored = client.ask(f"SELECT COUNT(*) FROM {name} ERROR 40")
    with cluster.owner() as owner:
        owner.set_budget(name, repr(stored.epsilon))
    for where, error in (("", 40), ("WHERE age > 3", None)):
        with pytest.raises(QueryDenied) as denial:
            client.ask(f"SELECT COUNT(*) FROM {name} {where} ERROR 5")
        assert denial.value.error == denial.value.to_dict().get("error") == error


@pytest.mark.parametrize(
    "asked",
    [
        {"errors": [0]},
        {"errors": [math.nan]},
        {"errors": [1] * 33},
        {"spend": -1},
        {"spend": math.inf},
    ],
)
def test_bad_numbers_are_refused(cluster, client, asked):
    name = cluster.publish(COLUMNS, ROWS)
    with pytest.raises(InvalidInput):
        client.advise(f"SELECT COUNT(*) FROM {name} ERROR 5", **asked)


@pytest.mark.parametrize(
    ("text", "errors"),
    [
        ("BIN {0} ON COUNT(*) WHERE W = {{age < 5}} ERROR {1} CONFIDENCE 0.9", [20, 7.5, 20]),
        ("BIN {0} ON COUNT(*) WHERE W = {{age < 5}} -- ERROR {1} \n ERROR 3", [3, 3, 3]),
        ("BIN {0} ON COUNT(*) WHERE W = {{age < 5 AS 'ERROR {1} '}} ERROR 3", [3, 3, 3]),
        ("BIN {0} ON COUNT(*) WHERE W = {{age < 5}} ERROR {1} %", [40, 15, 40]),
    ],
)
def test_a_known_query_at_another_error_gets_that_error(cluster, client, text, errors):
    name = cluster.publish(COLUMNS, ROWS, top="rows = 200")
    assert [client.ask(text.format(name, each)).error for each in (20, 7.5, 20)] == errors
