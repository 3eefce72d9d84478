"""SPEND, the price cap, errors by alias, and what sharing cells saves."""

import pytest

from apexdp import InvalidQuery
from tests.analyzer_service import answers
from tests.analyzer_service.answers import SURE
from tests.compiling import schema

QUERIES = [
    "SELECT COUNT(*) FROM t",
    "SELECT ward, SUM(fare) FROM t GROUP BY ward",
    "SELECT ward, COUNT(*), AVG(age), STDDEV(fare), MEDIAN(age) FROM t GROUP BY ward",
    "SELECT CORR(age, fare), COUNT(DISTINCT age), MAX(seen) FROM t",
    "BIN t ON COUNT(*) WHERE W = {PREFIX(age, 25)} HAVING COUNT(*) > 1000",
    "BIN t ON SUM(age) WHERE W = {VALUES(ward)} ORDER BY COUNT(*) LIMIT 2",
]


@pytest.fixture
def analyst(tmp_path):
    with answers.analyzer(tmp_path, epsilon="1e9", allowances={"ann": "10"}) as made:
        yield made


@pytest.mark.parametrize("settings", [{}, {"delta": 1e-9}, {"person": {"id": "x", "max_rows": 3}}])
@pytest.mark.parametrize("query", QUERIES)
def test_a_spend_is_nearly_all_used_and_never_passed(tmp_path, query, settings):
    with answers.analyzer(tmp_path, answers.dataset(**settings)) as analyst:
        for spend in (0.0001, 0.05):
            text = f"{query} SPEND {spend}"
            assert 0.97 * spend <= analyst.price(text) <= spend
            answer = analyst.answer(text, independent=True)
            assert answer.epsilon <= spend
            assert answer.spend == pytest.approx(spend)


def test_a_spend_buys_the_error_that_costs_as_much(analyst):
    query = "SELECT ward, COUNT(*) FROM t GROUP BY ward"
    answer = analyst.answer(f"{query} SPEND {analyst.price(f'{query} ERROR 120')}")
    assert answer.error == answer.aggregate.error == 120
    assert analyst.answer(f"{query} ERROR 120").basis == "stored"


def test_a_larger_spend_pays_only_the_difference(analyst):
    charges = [analyst.answer(f"{QUERIES[0]} SPEND {x}").epsilon for x in (0.01, 0.02, 0.005)]
    assert charges == pytest.approx([0.01, 0.01, 0], rel=0.02)


def test_a_named_mechanism_is_what_the_spend_buys(analyst):
    answer = analyst.answer(f"{QUERIES[4]} SPEND 0.05", mechanism="laplace")
    assert (answer.mechanism, answer.epsilon) == ("laplace", pytest.approx(0.05, rel=0.02))


def test_a_share_is_of_the_whole_allowance(analyst):
    first = analyst.answer(f"{QUERIES[1]} SPEND 2%", "ann")
    assert first.epsilon == pytest.approx(0.2, rel=0.01)
    analyst.answer(f"{QUERIES[0]} SPEND 50%", "ann")
    again = analyst.answer(f"{QUERIES[1]} SPEND 2%", "ann")
    assert (again.epsilon, again.rows) == (0, first.rows)
    analyst.publish(answers.dataset(), answers.ROWS, "1e9")
    assert analyst.quotes.quote("", f"{QUERIES[1]} SPEND 0.000001%").aggregates[0].error < 30


def test_under_delta_fifty_shares_of_two_percent_fit(tmp_path):
    with answers.analyzer(tmp_path, answers.dataset(delta=1e-9), epsilon="1") as analyst:
        for _ in range(50):
            analyst.answer(f"{QUERIES[0]} SPEND 2%", independent=True)
        assert analyst.ask(f"{QUERIES[0]} SPEND 2%", independent=True).HasField("denial")


def test_a_very_large_spend_is_exact_and_takes_only_what_it_needs(analyst):
    answer = analyst.answer("SELECT COUNT(*), SUM(age), VAR_POP(spend), MIN(age) FROM t SPEND 1e8")
    assert answer.rows == [[8700, 330_000, pytest.approx(3000 * 5700 / 8700**2, rel=1e-12), 20]]
    assert answer.intervals[0][:2] == [[8700, 8700], [330_000, 330_000]]
    assert answer.epsilon < 1e4


def test_a_cap_denies_what_could_cost_more(analyst):
    query = f"{QUERIES[0]} ERROR 100"
    price = analyst.price(query)
    for _ in range(2):  # the second is a replay
        denial = analyst.ask(f"{query} SPEND {price * 0.5}", request_id="one").denial
        assert (denial.needed, denial.cap) == (price, pytest.approx(price * 0.5))
        assert 200 <= denial.error <= 210
    assert not analyst.spent("t")
    assert analyst.answer(f"{query} SPEND {price * 1.001}").epsilon == price


def test_a_spend_that_does_not_fit_is_denied(analyst):
    denial = analyst.ask(f"{QUERIES[1]} SPEND 11", "ann").denial
    assert denial.needed == pytest.approx(11, rel=0.01)
    assert not denial.HasField("cap")


def test_advice_needs_a_single_error(analyst):
    with pytest.raises(InvalidQuery, match="one ERROR"):
        analyst.quotes.advise("", f"{QUERIES[0]} SPEND 1", errors=[], spend=None, independent=False)


def test_a_column_may_be_called_spend(analyst):
    text = "SELECT spend, SUM(spend) spend FROM t WHERE spend > 1 GROUP BY spend SPEND 1e6"
    assert analyst.answer(text).rows == [[2, 6000]]


def test_each_alias_has_its_own_error(analyst):
    answer = analyst.answer(
        "SELECT COUNT(*) AS n, ROUND(AVG(age), 3) AS mean, SUM(fare) AS fares, COUNT(*) * 2 FROM t "
        f"ERROR (n = 10, MEAN = 0.5, fares = 900) MIN COUNT 8000 {SURE}"
    )
    assert {x.kind: x.error for x in answer.aggregates} == {"count": 10, "average": 0.5, "sum": 900}
    widths = [high - low for low, high in answer.intervals[0]]
    assert widths == pytest.approx([20, 0.9, 1800, 40], rel=0.1)


def test_aggregates_of_one_column_share_its_cells(analyst):
    tail = "FROM t ERROR (v = 100{}) MIN COUNT 5000"
    alone = analyst.price("SELECT VARIANCE(age) v " + tail.format(""))
    more = tail.format(", m = 2, s = 11, n = 500")
    assert (
        analyst.price(f"SELECT VARIANCE(age) v, AVG(age) m, STDDEV(age) s, COUNT(age) n {more}")
        == alone
    )


def test_a_precise_average_does_not_make_a_rough_variance_expensive(analyst):
    both = "SELECT AVG(age) m, VARIANCE(age) v FROM t ERROR (m = 0.1, v = 900) MIN COUNT 5000"
    assert analyst.price(both) < 1.1 * analyst.price(
        "SELECT AVG(age) FROM t ERROR 0.1 MIN COUNT 5000"
    )


def test_disjoint_filters_are_paid_for_once(analyst):
    pivot = (
        "SELECT COUNT(*) FILTER (WHERE age < 30), SUM(CASE WHEN age BETWEEN 30 AND 59 THEN 1 "
        "ELSE 0 END), COUNT(CASE WHEN age >= 60 THEN 1 END) FROM t"
    )
    bins = "BIN t ON COUNT(*) WHERE W = {age < 30, age BETWEEN 30 AND 59, age >= 60} ERROR 50"
    assert analyst.price(f"{pivot} ERROR 50") == analyst.price(bins)
    assert analyst.answer(f"{pivot} SPEND 1e3").rows == [[800, 6600, 1000]]


def test_where_narrows_the_bounds_and_a_stored_sum_still_serves(analyst):
    narrow = "SELECT SUM(age) FROM t WHERE age <= 50 ERROR 900"
    stored = "BIN t ON SUM(age) WHERE W = {age <= 50} ERROR 900"
    assert analyst.price(narrow) == pytest.approx(analyst.price(stored) / 2)
    analyst.answer(stored)
    assert analyst.answer(narrow).epsilon == 0


def test_a_table_one_with_variances_at_one_confidence(tmp_path):
    """Five categories and three numbers by a group of two, with the sizes that Adult's have."""
    categories = {f"c{size}": [str(at) for at in range(size)] for size in (2, 5, 7, 8, 6)}
    dataset = schema(g=["a", "b"], **categories, x="integer", y="integer", z="integer")
    items, errors = [], []
    for name, values in categories.items():
        items += [f"COUNT(*) FILTER (WHERE {name} = '{x}') AS {name}_{x}" for x in values]
        errors += [f"{name}_{x} = 326" for x in values]
    for column, (low, high) in zip(
        dataset.columns[-3:], [(0, 120), (0, 100), (1, 16)], strict=True
    ):
        column.min.integer, column.max.integer, name = low, high, column.name
        items += [f"AVG({name}) AS m{name}", f"VARIANCE({name}) AS v{name}"]
        errors += [f"m{name} = {(high - low) / 100}", f"v{name} = {(high - low) ** 2 * 0.0069}"]
    text = (
        f"SELECT g, {', '.join(items)} FROM t GROUP BY g ERROR ({', '.join(errors)}) MIN COUNT 7000"
    )
    with answers.analyzer(tmp_path, dataset, rows=[]) as analyst:
        assert analyst.price(text) <= 0.55


def test_a_nearly_exact_sum_allows_for_its_rounded_values(analyst):
    truth = sum(max(row["fare"], 0) / 3 * times for row, times in answers.ROWS)
    answer = analyst.answer("SELECT SUM(fare / 3) FROM t SPEND 1e8")
    (((low, high),),) = answer.intervals
    assert low <= truth <= high < low + 1e-2
    assert answer.epsilon > 0.8e8
