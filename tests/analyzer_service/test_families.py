"""Range families, which answer all ranges of a column at once: when one runs, and who pays.

It also checks `plain_sum`: what would have been spent without reuse and regions.
"""

import itertools
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apexdp._errors import QueryForfeited, Unavailable
from apexdp.v1.analyzer_pb2 import BASIS_FAMILY, BASIS_FRESH, BASIS_STORED
from gateway.presentation import reports
from tests.compiling import bin_query, schema
from tests.inline import Inline

OLDEST = 9
# Each holds age 4, so they all add up for a row of that age.
RANGES = [(low, high) for low in range(5) for high in range(5, OLDEST + 2)]


@pytest.fixture
def inline(tmp_path):
    made = Inline(tmp_path / "ledger")
    with closing(made.ledger):
        yield made


def publish(inline, name="t", oldest=OLDEST, rows=(), **settings):
    dataset = schema(age="integer")
    dataset.columns[0].min.integer, dataset.columns[0].max.integer = 0, oldest
    dataset.MergeFrom(type(dataset)(name=name, **settings))
    inline.publish(dataset, rows, allowances={"ann": "1e6", "bob": "1e6"})


def ranged(low, high, error=40, confidence=0.95, dataset="t"):
    tail = f"ERROR {error} CONFIDENCE {confidence}"
    return bin_query(f"age >= {low} AND age < {high}", tail, dataset)


def until_family_is_used(inline, analyst):
    """The answers to ranges, up to the first that is not fresh."""
    answers = []
    for ends in RANGES:
        answers.append(inline.ask(ranged(*ends), analyst).answer)
        if answers[-1].basis != BASIS_FRESH:
            return answers
    raise AssertionError("The family was never paid for.")


def test_an_accurate_range_does_not_pay_for_a_family_that_could_not_have_served_it(inline):
    publish(inline, oldest=120)
    answers = [inline.ask(ranged(*each)).answer for each in ((20, 35, 12), (30, 70, 160))]
    assert [each.basis for each in answers] == [BASIS_FRESH] * 2
    assert (
        inline.budget("t").spent == inline.budget("t").plain_sum == pytest.approx(0.28, abs=0.005)
    )


def test_the_price_of_a_family_does_not_fall_on_whoever_asks_next(inline):
    for name in ("t", "u"):
        publish(inline, name)
    needed = len(until_family_is_used(inline, "ann"))
    for ends in RANGES[: needed - 1]:
        single = inline.ask(ranged(*ends, dataset="u"), "ann").answer.epsilon
    assert inline.ask(ranged(*RANGES[-1], dataset="u"), "bob").answer.epsilon == single


def test_anothers_family_is_paid_for_once_ones_own_ranges_have_cost_as_much(inline):
    publish(inline)
    anns = until_family_is_used(inline, "ann")
    histogram = inline.ask(bin_query("age >= 6 AND age < 8, age >= 8", "ERROR 40"), "bob").answer
    assert histogram.basis == BASIS_FRESH
    bobs = []
    for ends in RANGES[::-1][: len(anns)]:
        spent = inline.spent("t")
        bobs.append(inline.ask(ranged(*ends), "bob").answer)
    assert [each.epsilon for each in bobs] == [each.epsilon for each in anns]
    assert (anns[-1].basis, bobs[-1].basis) == (BASIS_FAMILY, BASIS_STORED)
    assert inline.spent("t") == spent


def test_plain_sum_is_below_spent_just_after_a_family_is_paid_for(inline):
    publish(inline)
    answers = until_family_is_used(inline, "ann")
    for analyst in ("", "ann"):
        after = inline.budget("t", analyst)
        assert after.plain_sum == pytest.approx(len(answers) * answers[0].epsilon)
        assert after.saved == pytest.approx(answers[0].epsilon - answers[-1].epsilon)
        assert "more than the plain sum" in reports.of_budget(after).as_text()


def test_plain_sum_counts_the_plain_price_while_a_query_runs_and_if_it_fails(inline, monkeypatch):
    publish(inline)
    plain = inline.ask(ranged(0, 5, 40)).answer.epsilon
    plain += inline.quotes.quote("", ranged(1, 5, 30)).quotes[0].epsilon_upper

    def lost(request, timeout):
        assert inline.budget("t").plain_sum == pytest.approx(plain)
        raise Unavailable("The reply was lost.")

    monkeypatch.setattr(inline, "run", lost)
    with pytest.raises(QueryForfeited):
        inline.ask(ranged(0, 5, 30))  # a tightening, which reserves only the difference
    assert inline.budget("t").plain_sum == pytest.approx(plain)


@pytest.mark.parametrize(
    ("text", "mechanism"),
    [
        (bin_query("PREFIX(age, 1)", "ERROR 40", "NAME"), "laplace"),
        ("SELECT SUM(age) FROM NAME GROUP BY age HAVING COUNT(*) > 500 ERROR 90", "laplace"),
        ("SELECT SUM(age) FROM NAME GROUP BY age HAVING COUNT(*) > 5000 ERROR 90", "laplace"),
    ],
    ids=["a named mechanism", "two measurements", "no group is chosen"],
)
def test_plain_sum_is_what_a_dataset_without_savings_spends(inline, text, mechanism):
    rows = [({"age": 3}, 1000)]
    publish(inline, "t", rows=rows)
    publish(inline, "plain", rows=rows, reuse=False, regions=False)
    sums = "SELECT SUM(age) FROM NAME GROUP BY age ERROR 9 CONFIDENCE 0.999"
    for name, asked in itertools.product(("t", "plain"), (sums, text, text)):
        inline.ask(asked.replace("NAME", name), mechanism=mechanism)
    assert inline.budget("t").plain_sum == pytest.approx(inline.budget("plain").spent)


queries = st.tuples(
    st.sampled_from(["ann", "ann", "bob"]),
    st.sampled_from([10, 40, 40, 40, 160]),
    st.sampled_from([0.95, 0.95, 0.95, 0.999]),
)


def test_whoever_pays_for_a_family_has_paid_as_much_for_ranges_that_it_serves(inline):
    names, family_charges = (f"t{number}" for number in itertools.count()), []

    @settings(max_examples=20)
    @given(st.lists(queries, min_size=15, max_size=len(RANGES)), st.permutations(RANGES))
    def check(asked, ranges):
        name, plain = next(names), next(names)
        publish(inline, name)
        publish(inline, plain, reuse=False, regions=False)
        singles = []  # analyst, error, confidence, charge
        for (who, error, sure), ends in zip(asked, ranges, strict=False):
            single = inline.ask(ranged(*ends, error, sure, plain), who).answer.epsilon
            paid = inline.ask(ranged(*ends, error, sure, name), who).answer.epsilon
            if paid <= single:
                singles.append((who, error, sure, paid))
                continue
            served = [x for x in singles if x[0] == who and x[1] >= error and x[2] <= sure]
            assert paid <= (single + sum(x[3] for x in served)) * (1 + 1e-9)
            singles = [x for x in singles if x not in served]
            family_charges.append(paid)
        for who in ("", "ann", "bob"):
            saving, without = inline.budget(name, who), inline.budget(plain, who)
            assert saving.plain_sum == pytest.approx(without.spent)
            assert saving.spent <= 2 * without.spent

    check()
    assert len(family_charges) >= 5
