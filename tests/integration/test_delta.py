"""Budgets of (ε, δ)."""

import pytest

from apexdp import InvalidInput, InvalidQuery, QueryDenied
from benchmarks.queries import PAPER_ROWS, QUERIES
from tests.compiling import bin_query
from tests.harness import PLAIN, UNPADDED

COLUMNS = {"age": 'type = "integer", min = 0, max = 99'}
ROWS = [[age] for age in range(100) for _ in range(age)]
DELTA = "delta = 1e-6"


@pytest.mark.parametrize(("query", "least"), [("QW1", 950), ("QW2", 150)])
def test_how_many_of_the_papers_queries_fit(cluster, client, data_dir, tmp_path, query, least):
    name = f"adult_{query}"
    described = (data_dir / "adult" / "adult.toml").read_text()
    described = described.replace('name = "adult"', f'name = "{name}"\n{UNPADDED}')
    described = described.replace('"adult.data"', f'"{data_dir / "adult" / "adult.data"}"')
    (tmp_path / "adult.toml").write_text(
        described.replace("[budget]", f"[budget]\n{PLAIN}\n{DELTA}")
    )
    cluster.add(tmp_path / "adult.toml")
    text = QUERIES[query].text(PAPER_ROWS["adult"]).replace("BIN adult", f"BIN {name}")
    advised, answered = client.advise(text).prices[2].times, 0
    try:
        while True:
            answer, answered = client.ask(text), answered + 1
    except QueryDenied as denial:
        budget = denial.budget
    assert answered == advised >= least
    assert (answer.mechanism, answer.guarantee, answer.delta) == ("gaussian", "approximate", 1e-6)
    assert budget.rho_spent == pytest.approx(answered * answer.rho)
    assert 0.99 < budget.spent <= budget.total == 1


def test_multi_poking_is_charged_its_worst_case(cluster, client):
    text = bin_query("HISTOGRAM(age, 25)", "HAVING COUNT(*) > 50000 ERROR 100", "{}")
    for budget, refunded in (("", True), (DELTA, False)):
        name = cluster.publish(COLUMNS, ROWS, epsilon=5, budget=budget)
        asked = text.replace("BIN {}", f"BIN {name}")
        (quote,) = (x for x in client.quote(asked).quotes if x.mechanism == "multi_poking")
        charge = client.ask(asked, mechanism="multi_poking").epsilon
        assert (charge < quote.epsilon_upper, charge == quote.epsilon_lower) == (refunded, True)


def test_a_person_costs_the_square_of_their_rows(cluster, client):
    columns, rows = COLUMNS | {"who": 'type = "integer"'}, [[1, 1]]
    people = ("", '[person]\nid = "who"\nmax_rows = 3')
    names = [cluster.publish(columns, rows, epsilon=5, budget=DELTA, more=each) for each in people]
    one, three = (client.ask(bin_query("age < 5", "ERROR 100", name)).rho for name in names)
    assert three == pytest.approx(9 * one)


def test_stored_answers_are_free_and_more_accurate_ones_are_paid_in_full(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=5, budget=DELTA)
    coarse, fine = (bin_query("HISTOGRAM(age, 10)", f"ERROR {x}", name) for x in (110, 100))
    price = {x.mechanism: x.epsilon_upper for x in client.quote(fine).quotes}["laplace"]
    answers = [client.ask(text, mechanism="laplace") for text in (coarse, coarse, fine)]
    assert [x.basis for x in answers] == ["fresh", "stored", "fresh"]
    assert [x.epsilon for x in answers[1:]] == [0, price]
    assert "δ = 1e-06" in cluster.apex("budget", name).stdout


def test_an_allowance_holds(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=1, budget=f"{PLAIN}\n{DELTA}")
    text = bin_query("age < 5", "ERROR 60", name)
    with cluster.client(cluster.analyst("halved", name, 0.5)) as analyst:
        for _ in range(times := analyst.advise(text).prices[2].times):
            analyst.ask(text)
        with pytest.raises(QueryDenied) as denial:
            analyst.ask(text)
    assert times > 1
    assert denial.value.needed > denial.value.budget.remaining
    assert client.budget(name).spent == denial.value.budget.spent <= 0.5


def test_gaussian_noise_needs_a_delta(cluster, client):
    name = cluster.publish(COLUMNS, ROWS)
    with pytest.raises(InvalidQuery, match="with a delta"):
        client.ask(bin_query("age < 5", "ERROR 60", name), mechanism="gaussian")
    assert client.budget(name).guarantee == "pure"


@pytest.mark.parametrize("delta", ["1", "-1e-6", "nan", "inf", '"small"'])
def test_a_delta_out_of_range_is_refused(cluster, delta):
    with pytest.raises(InvalidInput, match="delta"):
        cluster.publish(COLUMNS, ROWS, budget=f"delta = {delta}")
