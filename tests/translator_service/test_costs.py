"""Prices against the paper's. A cost is ε × α."""

import math
import random
from itertools import pairwise
from statistics import geometric_mean

import pytest

from benchmarks.queries import PAPER_ROWS, QUERIES
from tests.compiling import schema, translated
from tests.translator_service.workloads import (
    COLUMNS,
    STRUCTURED,
    offers,
    prices,
    random_bins,
    random_boxes,
)
from translator_service import translation
from translator_service.strategies import tuning

# The most that each query may cost. What QI2 and QI3 cost depends on the rows, so
# tests/integration/test_paper.py has those.
TARGETS = {
    **dict.fromkeys(["QW1", "QW4"], 12.25),
    **dict.fromkeys(["QW2", "QW3"], 34),
    **dict.fromkeys(["QI1", "QI4"], 24.5),
    **dict.fromkeys(["QT1", "QT3"], 15.5),
    **dict.fromkeys(["QT2", "QT4"], 76.5),
}
CLAUSES = ["", "HAVING COUNT(*) > 50.5", "ORDER BY COUNT(*) LIMIT 2"]
CONFIDENCES = ["0.8", "0.95", "0.9995", "0.999999", "0.9999999999"]


def schema_for(query):
    """A price depends on nothing but the columns' types, which the bins give away."""
    columns = {}
    for column, _, value in (test.split() for each in query.bins for test in each.split(" AND ")):
        if value.startswith("'"):
            columns[column] = list(dict.fromkeys([*columns.get(column, []), value.strip("'")]))
        else:
            columns[column] = "number" if query.dataset == "taxi" else "integer"
    dataset = schema(**columns)
    dataset.name = query.dataset
    return dataset


def paper_prices(name, **more):
    query = QUERIES[name]
    _, found = translated(query.text(PAPER_ROWS[query.dataset]), schema_for(query), **more)
    return {mechanism: float(offer.epsilon_upper.decimal) for mechanism, offer in found.items()}


def least_cost(name):
    query = QUERIES[name]
    return min(paper_prices(name).values()) * float(query.error(PAPER_ROWS[query.dataset]))


@pytest.mark.parametrize("name", TARGETS)
def test_a_query_of_the_paper_meets_its_target(name):
    assert least_cost(name) <= TARGETS[name]


def test_the_sure_prices_are_under_half_the_papers():
    assert geometric_mean(QUERIES[name].paper_cost / least_cost(name) for name in TARGETS) > 2


@pytest.mark.parametrize("name", [name for name in QUERIES if name[1] != "T"])
def test_laplace_matches_table_2(name):
    expected = QUERIES[name].paper_epsilon["laplace"]
    assert paper_prices(name)["laplace"] == pytest.approx(expected, rel=0.01, abs=5e-6)


@pytest.mark.parametrize("name", QUERIES)
def test_no_mechanism_with_a_sure_price_costs_more_than_in_table_2(name):
    ours = paper_prices(name)
    for mechanism, theirs in QUERIES[name].paper_epsilon.items():
        assert mechanism == "multi_poking" or ours[mechanism] <= theirs + 5e-6


def test_ten_freely_overlapping_counts():
    found = prices([f"{column} = 1" for column in COLUMNS[:10]], "ERROR 1000 CONFIDENCE 0.9995")
    assert 1000 * found["laplace"] == pytest.approx(99, rel=0.01)
    assert 1000 * found["cube"] <= 24


def test_top_1_of_100():
    found = prices(
        ["HISTOGRAM(c0, 0, 100, 1)"], "ORDER BY COUNT(*) LIMIT 1 ERROR 1000 CONFIDENCE 0.9995"
    )
    assert 1000 * found["laplace_top_k"] <= 11.6


@pytest.mark.parametrize(("name", "least"), [("QW1", 950), ("QW2", 150)])
def test_how_many_queries_a_budget_of_one_and_one_in_a_million_pays_for(name, least):
    assert "gaussian" not in paper_prices(name)
    mu = paper_prices(name, concentrated=True)["gaussian"]
    assert 0.02436 // (mu**2 / 2) >= least


def some_bins(seed):
    return (random_bins if seed % 2 else random_boxes)(seed, 3 + 4 * seed, 1 + seed % 4, 4)


def paper_laplace(clause, bins, sensitivity, alpha, beta):
    if "LIMIT" in clause:
        return 2 * sensitivity * math.log(bins / (2 * beta)) / alpha
    each = -math.expm1(math.log1p(-beta) / bins)
    return sensitivity * -math.log(2 * each if clause else each) / alpha


@pytest.mark.parametrize("seed", range(8))
def test_the_least_price_is_within_the_papers_laplace_formula(seed):
    """Integer noise can need half a row more on each count, and a ranking compares two."""
    bins = some_bins(seed)
    sensitivity = sum(offers(bins, "ERROR 1")["laplace"].plan.laplace.sensitivities)
    for clause in CLAUSES:
        for confidence in CONFIDENCES:
            for alpha in (2, 7.3, 1000):
                ours = min(prices(bins, f"{clause} ERROR {alpha} CONFIDENCE {confidence}").values())
                room = alpha - (1 if "LIMIT" in clause else 0.5)
                theirs = paper_laplace(clause, len(bins), sensitivity, room, 1 - float(confidence))
                assert ours <= theirs * (1 + 1e-5)


@pytest.mark.parametrize("clause", CLAUSES)
@pytest.mark.parametrize("bins", [some_bins(1), some_bins(2), STRUCTURED["nested"]])
def test_no_price_rises_with_alpha_or_beta(bins, clause):
    generator = random.Random(0)
    alphas = sorted(
        [0.3, 1, 1.5, 2, 2.01, 3, 1e12] + [10 ** generator.uniform(0, 4) for _ in range(20)]
    )
    betas = sorted([1e-10, 0.2] + [10 ** generator.uniform(-10, -0.7) for _ in range(20)])
    for tails in (
        [f"ERROR {alpha}" for alpha in alphas],
        [f"ERROR 40 CONFIDENCE {1 - beta:.12f}" for beta in betas],
    ):
        quotes = (offers(bins, f"{clause} {tail}", concentrated=True) for tail in tails)
        for tighter, looser in pairwise(quotes):
            for name, offer in tighter.items():
                for end in ("epsilon_lower", "epsilon_upper"):
                    before, after = (getattr(each, end).decimal for each in (offer, looser[name]))
                    assert float(after) <= float(before)


def test_a_quote_is_the_same_when_worked_out_again():
    def from_scratch():
        translation._shape.cache_clear()
        tuning._best.cache_clear()
        return offers(STRUCTURED["windows"], "HAVING COUNT(*) > 5 ERROR 20", concentrated=True)

    assert from_scratch() == from_scratch()


@pytest.mark.parametrize("name", STRUCTURED)
def test_structure_makes_a_strategy_the_cheapest(name):
    found = prices(STRUCTURED[name], "ERROR 1000 CONFIDENCE 0.9995")
    assert min(found, key=found.get) == "strategy"


@pytest.mark.parametrize("name", STRUCTURED)
def test_the_order_of_the_bins_does_not_change_the_price(name):
    bins, tail = STRUCTURED[name], "HAVING COUNT(*) > 5 ERROR 100"
    assert prices(random.Random(1).sample(bins, len(bins)), tail) == prices(bins, tail)


@pytest.mark.parametrize(
    "spelling",
    [
        "c0 BETWEEN 0 AND {last}",
        "NOT (c0 < 0 OR c0 > {last})",
        "c0 IN ({each})",
        "c7 < {stop}",
        "c3 > -{stop}",
        "c0 < {stop} AND c1 = 3",
        "c0 < {stop} OR c0 IS NULL",
    ],
)
def test_the_spelling_of_nested_bins_does_not_change_the_price(spelling):
    bins = [
        spelling.format(last=stop - 1, stop=stop, each=", ".join(map(str, range(stop))))
        for stop in range(1, 49)
    ]
    tail = "HAVING COUNT(*) > 5 ERROR 100"
    assert prices(bins, tail) == prices(STRUCTURED["nested"], tail)


def test_the_order_of_the_columns_does_not_change_the_price():
    swapped = [" AND ".join(each.split(" AND ")[::-1]) for each in STRUCTURED["product"]]
    assert prices(swapped, "ERROR 100") == prices(STRUCTURED["product"], "ERROR 100")
