import json
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from apexdp import InvalidInput, InvalidQuery, QueryDenied
from tests.compiling import bin_query
from tests.harness import PLAIN, apex, write_dataset

AGES = {"age": 'type = "integer", min = 0, max = 100'}
ROWS = [[age] for age in range(100)]


def count(name, error, bins="age < 50", more=""):
    return bin_query(bins, f"{more} ERROR {error}", name)


def price(client, text):
    return Decimal(repr(min(each.epsilon_upper for each in client.quote(text).quotes)))


def publish(cluster, budget="", **settings):
    return cluster.publish(AGES, ROWS, budget=f"{PLAIN}\n{budget}", **settings)


def test_a_budget_of_exactly_three_charges_answers_three(cluster, client):
    name = publish(cluster)
    cost = price(client, count(name, 30))
    publish(cluster, name=name, epsilon=3 * cost)
    assert [client.ask(count(name, 30)).epsilon for _ in range(3)] == [float(cost)] * 3
    assert client.budget(name).remaining == 0
    with pytest.raises(QueryDenied):
        client.ask(count(name, 10**9))


def test_a_query_is_denied_by_the_smallest_shortfall_and_a_cheaper_one_still_runs(cluster, client):
    name = publish(cluster)
    cost = price(client, count(name, 30))
    publish(cluster, name=name, epsilon=cost - Decimal("1e-18"))
    assert client.quote(count(name, 30)).chosen is None
    with pytest.raises(QueryDenied) as denial:
        client.ask(count(name, 30))
    assert (denial.value.needed, denial.value.budget.spent) == (float(cost), 0)
    assert client.ask(count(name, 31)).epsilon < cost
    assert [entry.state for entry in client.history(name)] == ["denied", "settled"]


def test_the_mode_decides_between_a_sure_price_and_a_hopeful_one(cluster, client):
    chosen = {}
    for mode in ("optimistic", "pessimistic"):
        name = publish(cluster, f'mode = "{mode}"')
        text = count(name, 10, "HISTOGRAM(age, 0, 100, 10)", "HAVING COUNT(*) > 500")
        chosen[mode] = client.quote(text).chosen
        assert client.ask(text).mechanism == chosen[mode]
    assert chosen == {"optimistic": "multi_poking", "pessimistic": "laplace"}


def test_a_hopeful_mechanism_is_passed_over_when_its_worst_case_does_not_fit(cluster, client):
    name = publish(cluster)
    text = count(name, 10, "HISTOGRAM(age, 0, 100, 10)", "HAVING COUNT(*) > 500")
    publish(cluster, name=name, epsilon=price(client, text))
    with pytest.raises(QueryDenied):
        client.ask(text, mechanism="multi_poking")
    assert client.ask(text).mechanism == "laplace"


def test_multi_poking_is_charged_only_for_the_pokes_it_made(cluster, client):
    name = publish(cluster)
    text = count(name, 10, "HISTOGRAM(age, 0, 100, 10)", "HAVING COUNT(*) > 50000")
    quote = next(each for each in client.quote(text).quotes if each.mechanism == "multi_poking")
    answer = client.ask(text)
    assert answer.epsilon == quote.epsilon_lower == answer.budget.spent < quote.epsilon_upper / 10


def test_a_request_id_returns_its_stored_outcome_for_nothing(cluster, client):
    name = publish(cluster, epsilon=1)
    text = count(name, 1000, "VALUES(age)")
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: client.ask(text, request_id=name), range(8)))
    assert all(answer.bins == answers[0].bins for answer in answers)
    assert sum(not answer.replayed for answer in answers) == 1
    assert client.budget(name).spent == answers[0].epsilon
    with pytest.raises(InvalidQuery, match="belongs to another query"):
        client.ask(count(name, 999), request_id=name)


def test_twenty_clients_at_once_never_overspend(cluster, client):
    name = publish(cluster, epsilon=1)
    cost = price(client, count(name, 100))

    def spend(_):
        answered = 0
        with cluster.client() as own:
            while True:
                try:
                    own.ask(count(name, 100))
                except QueryDenied:
                    return answered
                answered += 1

    with ThreadPoolExecutor(20) as pool:
        assert sum(pool.map(spend, range(20))) == 1 // cost
    assert client.budget(name).spent == float(1 // cost * cost)


def test_neither_a_restart_nor_adding_again_forgets_a_charge(own_cluster):
    name = publish(own_cluster, epsilon=1)
    with own_cluster.client() as client:
        answer = client.ask(count(name, 10), request_id="first")
        own_cluster.stop()
        own_cluster.start("analyzer", "data", "translator")
        assert client.budget(name) == answer.budget
        publish(own_cluster, name=name.upper(), epsilon=1)
        assert client.budget(name) == answer.budget
        assert client.ask(count(name, 10), request_id="first").bins == answer.bins
        with pytest.raises(InvalidInput, match="has been spent already"):
            publish(own_cluster, name=name, epsilon=0.001)
        assert client.ask(count(name, 10)).budget.spent == 2 * answer.epsilon
    assert len(list(own_cluster.home.tables.glob("*.duckdb"))) == 1


def test_commands_that_share_a_home_never_overspend(tmp_path):
    home = {"APEX_HOME": tmp_path / "home"}
    path = write_dataset(tmp_path, AGES, ROWS, name="t", epsilon=0.7, budget=PLAIN)
    assert apex("add", path, **home).returncode == 0
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: apex("ask", count("t", 10), "--json", **home), range(4)))
    assert sorted(run.returncode for run in runs) == [0, 0, 3, 3]
    charges = [json.loads(run.stdout).get("epsilon", 0) for run in runs]
    assert json.loads(apex("budget", "t", "--json", **home).stdout)["spent"] == sum(charges)


def test_a_files_figure_applies_only_when_it_has_changed(cluster, client, tmp_path):
    def add(epsilon, *flags):
        path = write_dataset(tmp_path, AGES, ROWS, name="refiled", epsilon=epsilon)
        return cluster.apex("add", path, *flags).stdout

    first = json.loads(add(3, "--json"))
    lowered = cluster.apex("budget", "refiled", "--set", "0.2").stdout
    kept = add("3.0")
    assert client.budget("refiled").total == 0.2
    assert "stays at ε = 0.2, though the file says 3" in kept
    assert "from ε = 3 to 0.2" in lowered
    assert "from ε = 0.2 to 2" in add(2)
    last = json.loads(add(3, "--json"))
    assert (first["previous_total"], last["previous_total"], last["budget"]["total"]) == (
        None,
        2,
        3,
    )


def test_a_changed_delta_is_printed_and_does_not_bring_back_the_files_figure(cluster, tmp_path):
    def written(delta):
        return write_dataset(
            tmp_path, AGES, ROWS, name="deltas", epsilon=3, budget=f"delta={delta}"
        )

    cluster.add(written(1e-9))
    changed = json.loads(cluster.apex("budget", "deltas", "--set", "0.2", "--json").stdout)
    added = cluster.apex("add", written(1e-6)).stdout
    assert "0.2 of 0.2 is left" in added
    assert "δ changed from 1e-09 to 1e-06" in added
    assert (changed["previous_total"], changed["total"]) == (3, 0.2)
    assert json.loads(cluster.apex("add", written(1e-7), "--json").stdout)["previous_delta"] == 1e-6


def test_a_changed_allowance_is_printed(cluster):
    name = publish(cluster)
    command = ("analyst", "add", f"ann-{name}", "--dataset", name, "--json", "--budget")
    first, second = (cluster.apex(*command, figure) for figure in ("0.5", "0.5000001"))
    assert [json.loads(run.stdout)["previous_total"] for run in (first, second)] == [None, 0.5]
    assert "changed" not in first.stderr
    assert "The allowance changed from ε = 0.5 to 0.5000001." in second.stderr
