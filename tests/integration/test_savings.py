"""Regions and reuse, as analysts and owners meet them."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib.figure import Figure

from apexdp import InvalidInput, QueryDenied
from gateway.web import views
from tests.compiling import bin_query
from tests.harness import PLAIN, write_dataset

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 19',
    "sex": 'type = "category", values = ["F", "M"]',
}
ROWS = [[age, sex] for age in range(20) for sex in "FM" for _ in range(10 * age)]
AGES = "HISTOGRAM(age, 0, 20, 2)"
SURE = "CONFIDENCE 0.999999999"


@pytest.fixture
def name(cluster):
    return cluster.publish(COLUMNS, ROWS, epsilon=1000)


@pytest.fixture
def ask(client, name):
    return lambda bins, tail="ERROR 30", **more: client.ask(bin_query(bins, tail, name), **more)


def values(answer):
    return [each.value for each in answer.bins]


def test_disjoint_regions_cost_the_larger_and_overlapping_ones_add_up(ask):
    women, men = ask("sex = 'F'"), ask("sex = 'M'", "ERROR 60")
    assert 0 < men.epsilon < women.epsilon == men.budget.spent
    assert men.budget.saved == pytest.approx(men.epsilon)
    assert ask("sex IS NULL").budget.spent == women.epsilon
    assert ask("age > 120").budget.spent == pytest.approx(2 * women.epsilon)


def test_an_untouched_region_is_answered_when_another_is_exhausted(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=0.25)
    for age in (3, 4):
        client.ask(bin_query(f"sex = 'F' AND age > {age}", "ERROR 30", name))
    with pytest.raises(QueryDenied) as denial:
        client.ask(bin_query("sex = 'F' AND age > 5", "ERROR 30", name))
    men = bin_query("sex = 'M'", "ERROR 15", name)
    assert client.quote(men).chosen
    assert client.ask(men).epsilon > denial.value.needed > denial.value.budget.remaining
    assert client.budget(name).spent <= 0.25


def test_an_allowance_is_counted_by_region_too(cluster, name):
    with cluster.client(cluster.analyst("regional", name, 0.15)) as analyst:
        for sex in "FM":
            answer = analyst.ask(bin_query(f"sex = '{sex}'", "ERROR 30", name))
        assert answer.budget.spent == answer.epsilon
        with pytest.raises(QueryDenied):
            analyst.ask(bin_query("age < 5", "ERROR 30", name))


def test_repeats_subsets_and_rewordings_are_free(client, name, ask):
    first = ask(f"{AGES} AND sex = 'F'")
    assert (first.reused, first.basis) == (False, "fresh")
    reworded = "NOT (sex <> 'F' OR age > 5 OR age < 4), sex IN ('F') AND age BETWEEN 0 AND 1"
    select = f"SELECT COUNT(*) FROM {name} WHERE sex = 'F' GROUP BY {AGES} ERROR 99"
    again = [ask(f"{AGES} AND sex = 'F'"), client.ask(select), ask(reworded)]
    assert list(map(values, again)) == [values(first)] * 2 + [values(first)[2::-2]]
    assert {(x.epsilon, x.reused, x.budget.spent) for x in again} == {(0, True, first.epsilon)}
    quote = client.quote(select)
    chosen = [x for x in quote.quotes if x.mechanism == quote.chosen]
    assert [(x.epsilon_upper, x.basis) for x in chosen] == [(0, "stored")]


def test_a_sum_of_stored_bins_is_not_covered_by_their_bound(ask):
    ask(AGES)
    assert ask("age >= 0 AND age < 4").basis == "fresh"


def test_a_stored_count_is_never_served_as_another_aggregate(client, name):
    aggregates = ("COUNT(*)", "SUM(age)", "MEDIAN(age)", "QUANTILE(age, 0.9)", "COUNT(age)")
    texts = [f"SELECT sex, {x} FROM {name} GROUP BY sex ERROR 100" for x in aggregates]
    firsts = [client.ask(text) for text in texts]
    assert {answer.basis for answer in firsts} == {"fresh"}
    assert [client.ask(text).bins for text in texts] == [answer.bins for answer in firsts]


@pytest.mark.parametrize(("bins", "mechanism"), [(AGES, "laplace"), ("PREFIX(age, 1)", "strategy")])
def test_tightening_costs_the_difference(client, name, ask, bins, mechanism):
    tight = bin_query(bins, f"ERROR 20 {SURE}", name)
    (price,) = (x.epsilon_upper for x in client.quote(tight).quotes if x.mechanism == mechanism)
    coarse = [ask(bins, f"ERROR {error} {SURE}", mechanism=mechanism) for error in (4000, 25)]
    quoted = {x.mechanism: x for x in client.quote(tight).quotes}[mechanism]
    fine = client.ask(tight)
    assert (fine.basis, fine.mechanism, fine.epsilon) == (
        "tightened",
        mechanism,
        quoted.epsilon_upper,
    )
    assert fine.budget.spent == price == pytest.approx(sum(x.epsilon for x in (*coarse, fine)))
    exact = ask(bins, f"ERROR 1 {SURE}", mechanism="cube")
    assert values(fine) == pytest.approx(values(exact), abs=20)


def test_more_confidence_is_free_only_with_a_wide_enough_error(ask):
    ask(AGES, "ERROR 30 CONFIDENCE 0.9")
    assert ask(AGES, "ERROR 300 CONFIDENCE 0.999").basis == "stored"
    assert ask(AGES, "ERROR 31 CONFIDENCE 0.999").basis == "tightened"


def test_one_bin_is_answered_from_scratch_if_tightening_them_all_costs_more(ask):
    ask("HISTOGRAM(age, 1)", "ERROR 1000")
    assert ask("age = 3", "ERROR 10").basis == "fresh"


def test_iceberg_and_top_k_answers_come_from_counts_that_are_accurate_enough(ask):
    counts = values(ask(AGES, f"ERROR 20 {SURE}"))
    iceberg = ask(AGES, f"HAVING COUNT(*) > 400 ERROR 20 {SURE}")
    top = ask(AGES, f"ORDER BY COUNT(*) LIMIT 2 ERROR 40 {SURE}")
    assert (iceberg.epsilon, top.epsilon) == (0, 0)
    assert [x.index for x in iceberg.bins] == [at for at, x in enumerate(counts) if x > 400]
    assert [(x.index, x.value) for x in top.bins] == [(8, None), (9, None)]
    assert ask(AGES, f"ORDER BY COUNT(*) LIMIT 2 ERROR 38 {SURE}").epsilon > 0


def test_a_choice_of_bins_is_reused_only_for_the_same_choice(ask):
    top = "ORDER BY COUNT(*) LIMIT 1 ERROR 30"
    assert ask("age = 1, age = 9, age = 19", top).basis == "fresh"
    shuffled = ask("age = 19, age = 1, age = 9", top)
    assert (shuffled.basis, [x.index for x in shuffled.bins]) == ("stored", [0])
    assert ask("age = 1, age = 9", top).basis == "fresh"
    assert ask("age = 1, age = 9, age = 19").basis == "fresh"  # its noisy counts were not kept
    assert ask("age = 2, age = 18", "HAVING COUNT(*) > 200 ERROR 30").basis == "fresh"
    assert ask("age = 18", "HAVING COUNT(*) > 200 ERROR 30").basis == "stored"
    assert ask("age = 18", "HAVING COUNT(*) > 900 ERROR 30").basis == "fresh"


def test_a_query_of_two_measurements_is_repeated_for_nothing_when_the_budget_is_gone(
    cluster, client, name
):
    text = (
        f"SELECT age, SUM(age) FROM {name} GROUP BY age HAVING COUNT(*) > 300 WITHIN 20 ERROR 500"
    )
    first = client.ask(text)
    with cluster.owner() as owner:
        owner.set_budget(name, repr(first.budget.spent))
    again = client.ask(text)
    assert (again.bins, again.epsilon) == (first.bins, 0)


def test_ranges_are_answered_as_a_family_once_they_have_cost_as_much(ask):
    ranges = [(low, high) for low, high in itertools.combinations(range(20), 2) if low < 9 < high]
    answers = [
        ask(f"sex = 'F' AND age >= {a} AND age < {b}", f"ERROR 40 {SURE}") for a, b in ranges
    ]
    bases = [answer.basis for answer in answers]
    at = bases.index("family")
    assert bases == ["fresh"] * at + ["family"] + ["stored"] * (len(ranges) - at - 1)
    family, single = answers[at].epsilon, answers[0].epsilon
    assert max(family, 3 * single) == pytest.approx((at + 0.75) * single, abs=0.75 * single)
    for (low, high), answer in zip(ranges, answers, strict=True):
        assert abs(answer.bins[0].value - 10 * sum(range(low, high))) < 40
    assert ask("sex = 'F' AND PREFIX(age, 0, 20, 5)", "ERROR 40").basis == "stored"
    assert ask("sex = 'F' AND age > 12", "ERROR 40").basis == "stored"
    assert ask("sex = 'M' AND age > 12", "ERROR 40").basis == "fresh"


def test_an_analyst_pays_for_what_another_paid_for_and_the_dataset_does_not(cluster, client, name):
    ann, bob = (cluster.client(cluster.analyst(who, name, 10)) for who in ("payer", "sharer"))
    coarse, fine = (bin_query(AGES, f"ERROR {error}", name) for error in (60, 30))
    with ann, bob:
        first = ann.ask(coarse)
        assert bob.quote(coarse).quotes[0].epsilon_upper == first.epsilon
        shared = bob.ask(coarse)
        assert (shared.bins, shared.reused, shared.epsilon) == (first.bins, True, first.epsilon)
        assert bob.ask(coarse).epsilon == 0
        assert client.budget(name).spent == bob.budget(name).spent == first.epsilon
        tightened = bob.ask(fine)
        assert ann.ask(coarse).bins == first.bins  # she has not paid for the better accuracy
        assert ann.ask(fine).epsilon == tightened.epsilon
        assert len({each.budget(name).spent for each in (ann, bob, client)}) == 1
        assert [x.epsilon for x in bob.history(name)] == [first.epsilon, 0, tightened.epsilon]
    assert sum(x.epsilon for x in client.history(name)) == pytest.approx(tightened.budget.spent)


@pytest.mark.parametrize(
    ("bins", "error"),
    [(AGES, 160), (AGES, 13), ("age >= 0 AND age < 10", 12), ("age >= 0 AND age < 10", 6)],
    ids=["much coarser", "a little coarser", "fewer bins", "fewer bins and more accurate"],
)
def test_no_allowance_pays_extra_for_what_another_paid_for(cluster, name, ask, bins, error):
    text = bin_query(bins, f"ERROR {error}", name)
    with cluster.client(cluster.analyst("later", name, 100)) as analyst:
        alone = min(each.epsilon_upper for each in analyst.quote(text).quotes)
        ask(AGES, "ERROR 12")
        assert analyst.ask(text).epsilon == alone


def test_a_measurement_that_an_analyst_paid_for_does_not_excuse_a_higher_price(
    cluster, client, name
):
    chosen = f"FROM {name} GROUP BY sex HAVING COUNT(*) > 300"
    text = f"SELECT sex, SUM(age) {chosen} WITHIN 2 ERROR 900"
    with cluster.client(cluster.analyst("later", name, 100)) as analyst:
        analyst.ask(f"SELECT sex {chosen} ERROR 2 CONFIDENCE 0.975")
        alone = min(each.epsilon_upper for each in analyst.quote(text).quotes)
        client.ask(f"SELECT sex, SUM(age) FROM {name} GROUP BY sex ERROR 300")
        assert analyst.ask(text).epsilon == alone


@pytest.mark.parametrize("mode", ["optimistic", "pessimistic"])
def test_values_for_a_known_choice_cost_no_more_than_fresh_ones_for_those_groups(
    cluster, client, mode
):
    rows = [[age, "F"] for age in range(20) for _ in range(3000 if age == 9 else 1)]
    name = cluster.publish(COLUMNS, rows, epsilon=1000, budget=f'mode = "{mode}"')
    chosen = f"FROM {name} GROUP BY age HAVING COUNT(*) > 1500"
    with cluster.client(cluster.analyst("later", name, 100)) as analyst:
        analyst.ask(f"SELECT age {chosen} ERROR 300 CONFIDENCE 0.975")
        for_all = client.ask(
            f"SELECT age, SUM(age) FROM {name} GROUP BY age ERROR 900 CONFIDENCE 0.975"
        )
        answer = analyst.ask(f"SELECT age, SUM(age) {chosen} WITHIN 300 ERROR 900")
    assert len(answer.bins) == 1
    assert answer.epsilon < 0.7 * for_all.epsilon


def test_the_same_query_at_once_is_paid_for_once(ask):
    errors = [30, 40, 50, 60] * 4
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda error: ask(AGES, f"ERROR {error}"), errors))
    alone = ask(f"{AGES} AND sex = 'F'")
    assert sum(answer.epsilon for answer in answers) == pytest.approx(alone.epsilon)


def test_an_update_ends_reuse_and_counts_the_past_against_every_region(cluster, client, tmp_path):
    path = write_dataset(tmp_path, COLUMNS, ROWS, epsilon=10)
    cluster.add(path)
    women, men = (bin_query(f"sex = '{sex}'", "ERROR 30", path.stem) for sex in "FM")
    price = client.ask(women).epsilon
    cluster.add(path)
    assert client.ask(men).budget.spent == pytest.approx(2 * price)
    again = client.ask(women)
    assert (again.basis, again.budget.spent) == ("fresh", pytest.approx(2 * price))


@pytest.mark.parametrize(
    ("budget", "times"), [(PLAIN, 3), ("reuse = false", 2), ("regions = false", 2), ("", 1)]
)
def test_each_saving_can_be_turned_off(cluster, client, budget, times):
    name = cluster.publish(COLUMNS, ROWS, budget=budget)
    answers = [client.ask(bin_query(f"sex = '{sex}'", "ERROR 30", name)) for sex in "FMF"]
    price, after = answers[0].epsilon, answers[-1].budget
    assert (after.spent, after.plain_sum) == pytest.approx((times * price, 3 * price))
    assert f"{after.saved:.6g}" in cluster.apex("budget", name).stdout


def test_savings_survive_a_restart_and_a_restored_answer_is_never_tightened(own_cluster):
    cluster = own_cluster
    name = cluster.publish(COLUMNS, ROWS)

    def ask(sex, error=30):
        with cluster.client() as client:
            return client.ask(bin_query(f"sex = '{sex}'", f"ERROR {error}", name))

    first = ask("F")
    cluster.stop("analyzer")
    cluster.start("analyzer")
    assert (ask("F").bins, ask("M").budget.spent) == (first.bins, first.epsilon)

    backup = cluster.folder / "backup"
    assert cluster.apex("ledger", "backup", backup).returncode == 0
    lost = ask("F", 20)
    assert lost.basis == "tightened"
    cluster.stop("analyzer")
    assert cluster.apex("ledger", "restore", backup).returncode == 0
    cluster.start("analyzer")
    assert cluster.apex("ledger", "resume", "--spent", f"{name}={lost.epsilon}").returncode == 0
    assert (ask("F").basis, ask("F", 20).basis) == ("stored", "fresh")
    assert cluster.apex("ledger", "verify").returncode == 0


def test_a_dataset_that_has_spent_keeps_its_kind_of_guarantee(cluster, client, tmp_path):
    for name, before, after in (("was_pure", "", "delta = 1e-6"), ("was_not", "delta = 1e-6", "")):
        for budget in (after, before):  # nothing is spent yet
            cluster.add(write_dataset(tmp_path, COLUMNS, ROWS, name=name, epsilon=1, budget=budget))
        client.ask(bin_query(AGES, "ERROR 300", name))
        with pytest.raises(InvalidInput, match="delta cannot be added or removed"):
            cluster.add(write_dataset(tmp_path, COLUMNS, ROWS, name=name, epsilon=1, budget=after))


def test_independent_noise_is_new_and_is_paid_for_in_full(client, name, ask):
    text = bin_query(AGES, "ERROR 300", name)
    first = client.ask(text, request_id=name)
    quote = client.quote(text, independent=True)
    advised = client.advise(text, errors=[300], independent=True).prices[0].quote
    second = client.ask(text, independent=True)
    assert (second.basis, second.notes, second.epsilon) == ("fresh", [], first.epsilon)
    assert {x.basis for x in quote.quotes} == {"fresh"}
    assert advised.epsilon_upper == second.epsilon
    assert values(second) != values(first)
    assert ask(AGES, "ERROR 100", independent=True).basis == "fresh"
    with pytest.raises(InvalidInput, match="belongs to another query"):
        client.ask(text, request_id=name, independent=True)


def test_a_denial_of_independent_noise_advises_an_error_for_independent_noise(cluster, client):
    name = cluster.publish(COLUMNS, ROWS, epsilon=0.15)
    client.ask(text := bin_query("age = 3", "ERROR 30", name))
    with pytest.raises(QueryDenied) as denial:
        client.ask(text, independent=True)
    advised = bin_query("age = 3", f"ERROR {denial.value.error}", name)
    assert client.ask(advised, independent=True).basis == "fresh"


def test_an_answer_that_shares_noise_says_so_wherever_it_is_shown(cluster, client, name, ask):
    def text(error):
        return bin_query(AGES, f"ERROR {error}", name)

    assert ask(AGES, "ERROR 90").notes == []
    tightened = ask(AGES, "ERROR 80", request_id=name)
    (note,) = tightened.notes
    assert "no second opinion" in note
    half_stored = f"SELECT SUM(age) FROM {name} GROUP BY {AGES} HAVING COUNT(*) > 1 ERROR 999"
    for answer in (ask(AGES, "ERROR 80", request_id=name), ask(AGES, "ERROR 90")):
        assert answer.notes == [note]
    assert note in client.ask(half_stored).notes
    assert note in tightened._repr_html_()
    assert note in tightened.plot(Figure().subplots()).get_title("left")
    assert note in views.of_answer(tightened)["notes"]
    assert note in cluster.apex("ask", text(70)).stdout
    assert json.loads(cluster.apex("ask", text(60), "--json").stdout)["notes"] == [note]
    assert note in " ".join(cluster.apex("shell", input=text(50)).stdout.split())


def test_the_command_and_the_shell_ask_for_independent_noise(cluster, client, name):
    client.ask(text := bin_query(AGES, "ERROR 90", name))
    assert "stored" not in cluster.apex("quote", text, "--independent").stdout
    cluster.apex("ask", text, "--independent")
    cluster.apex("shell", input="\\independent " + text.replace(" ERROR", "\nERROR") + f"\n{text}")
    assert [entry.basis for entry in client.history(name)] == ["fresh"] * 3 + ["stored"]
