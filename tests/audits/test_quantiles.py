"""Quantiles are private and accurate, by exact enumeration of every draw on small tables."""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement
from types import SimpleNamespace

import pytest

from apexdp.v1 import plan_pb2
from data_service.privacy.mechanisms import quantile
from tests.audits import faults
from tests.audits.enumeration import law_of, losses_at_least, rho_at_least
from tests.audits.estimator import LONG
from tests.quantiles import column, measured

HUGE = 10**15
RANK = 10**6
BETA = 0.2
CASE = SimpleNamespace(mechanism="quantile")  # what `faults` needs to know
SIX = column("integer", 0, 5)


def rounded(case):
    """The same plan, with the grid of whole numbers as rounded values in place of edges."""
    grid = case.formula.grid.multiples
    values = {"column": "v", "least": grid[0], "greatest": grid[-1]}
    case.plan.quantile.CopyFrom(plan_pb2.Quantile(rounded=values))
    return case


def by_hand(search, argument=SIX, **more):
    """A plan that no translator made. Its price is what the data service says it is."""
    case = measured(argument, "d.5", 1, **more)
    case.plan.search.CopyFrom(plan_pb2.QuantileSearch(**search))
    case.plan.radii[:] = [0, 2] if argument is SIX else []
    return repriced(case)


def repriced(case):
    bins = SimpleNamespace(size=len(case.request.workload.bins), groups=[None])
    case.offer.epsilon_upper.CopyFrom(quantile.loss(case.plan, bins).to_message())
    return case


def draw(share=0.5, rate="1", **more):
    return {"rate": {"decimal": rate}, "millionths": round(share * RANK), **more}


def with_leftover(**more):
    """The only bin is a leftover one, and its search loses more than the other."""
    case = by_hand({"draws": [draw(rate="0.1")]}, **more)
    case.plan.MergeFrom(plan_pb2.QuantilePlan(leftover_bins=1, leftover_search={"draws": [draw()]}))
    return repriced(case)


FAINT, ONE = "0.001", {"decimal": "1"}
# In most of these one part has nearly the whole loss, so that no other part's slack can hide it.
PLANS = {
    "median": lambda **more: by_hand({"draws": [draw()]}, **more),
    "odd share": lambda **more: by_hand({"draws": [draw(0.376543, "0.3")]}, **more),
    "no slot": lambda **more: by_hand({"draws": [draw(floor=2 * RANK, empty=-RANK)]}, **more),
    "inset": lambda **more: by_hand({"draws": [draw(0.6, inset=2 * RANK, empty=0)]}, **more),
    "exact": lambda **more: by_hand({"draws": [draw(rate="0.3", exact_shift=-1)]}, **more),
    "radius": lambda **more: by_hand(
        {"draws": [draw(rate=FAINT, radius_rate=ONE, depth=RANK)]}, **more
    ),
    "count": lambda **more: by_hand(
        {"draws": [draw(rate=FAINT)], "count_rate": ONE, "least_count": 2},
        column("integer", 0, 0),
        **more,
    ),
    "gaps": lambda **more: rounded(by_hand({"draws": [draw()]}, **more)),
    "leftover": with_leftover,
    "maximum": lambda **more: measured(SIX, "max", 9, beta=BETA, **more),
    "released": lambda **more: measured(SIX, "d.5", 3, beta=BETA, **more),
    "two ends": lambda **more: measured(column("integer", 0, 2), "min max", 9, beta=BETA, **more),
    "nested": lambda **more: by_hand({"draws": [draw()]}, bins=2, nested=True, **more),
}
SETTINGS = {"row": {}, "person": {"max_rows": 2}, "delta": {"concentrated": True}}
BOTH = {"max_rows": 2, "concentrated": True}
VALUES = (-HUGE, 2, 4, None)


def loss_over_charge(case, enough=math.inf):
    """The worst over tables of a few rows, and every person who could join one."""

    @cache
    def law(values):
        return law_of(case.runner([(0, value, 1) for value in values]), unseen=1e-6)

    found, sizes = 0, range(4 if LONG else 2)
    tables = [each for size in sizes for each in combinations_with_replacement(VALUES[:3], size)]
    for table in [*tables, (2, 2, 2)]:
        for value in VALUES:
            laws = law(table), law(tuple(sorted(table + (value,) * case.max_rows, key=str)))
            pure = not case.request.concentrated
            loss = max(losses_at_least(*laws).values()) if pure else rho_at_least(*laws)
            if (found := max(found, loss / float(case.price))) > enough:
                return found
    return found


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", PLANS)
def test_no_quantile_reveals_more_than_its_charge_unless_broken(name, setting, monkeypatch):
    case = PLANS[name](**SETTINGS[setting])
    found = loss_over_charge(case)
    print(f"\nquantile {name}, {setting}: loses at least {found:.3f} of its charge")
    assert found <= 1
    faults.half_the_noise(monkeypatch, CASE)
    assert loss_over_charge(case, enough=1) > 1


@pytest.mark.parametrize("name", ["maximum", "no slot", "radius"])
def test_nor_about_a_person_under_delta(name):
    assert 0.5 < loss_over_charge(PLANS[name](**BOTH)) <= 1


def test_the_audit_catches_a_row_that_is_in_more_bins_than_is_charged(monkeypatch):
    monkeypatch.setattr(quantile.checks, "sensitivity", lambda *arguments: 1)
    assert loss_over_charge(PLANS["nested"](), enough=1) > 1


def test_gaps_are_drawn_as_their_slots_would_be():
    rows = [(0, 3, 2), (0, 4, 1), (0, 9, 3), (0, None, 5)]
    cases = [measured(column("integer", 0, 12), "d.3", 2, beta=BETA, spend=1) for _ in range(2)]
    listed, gaps = (law_of(x.runner(rows), unseen=1e-9) for x in (cases[0], rounded(cases[1])))
    assert len(listed) > 50
    assert all(gaps[each] == pytest.approx(chance, abs=1e-8) for each, chance in listed.items())


def breaks_a_promise(case, counts, rows):
    """Whether an outcome is wrong in any way. `rows` says how often the bin has each value."""
    found, alpha = case.read(counts), case.request.goal.error
    (values,), (aggregate,) = found.values, case.formula.aggregates
    size, answer, null = sum(rows.values()), found.released[0][0], values.null[0]
    if not size:
        return not null
    below = sum(times for value, times in rows.items() if value < answer)
    through = below + rows.get(answer, 0)

    def sorted_value(at):
        return min(x for x in rows if sum(n for value, n in rows.items() if value <= x) > at)

    share = {"minimum": 0, "maximum": 1}.get(aggregate.kind, Fraction(aggregate.share))
    least, most = (sorted_value(f(share * (size - 1))) for f in (math.floor, math.ceil))
    if not values.low[0] <= least <= most <= values.high[0]:
        return True
    counted = case.plan.search.HasField("count_rate")
    if null and not counted and max(share, 1 - share) * size > alpha:
        return True
    if aggregate.kind == "quantile":
        return max(below - share * size, share * size - through) > alpha
    beyond, reached = (size - through, size - below) if share else (below, through)
    return not null and (beyond > alpha or reached == 0)


def worst_failure(case, enough=1):
    """Equal values, and two neighbouring values, put all other slots equally far off."""
    top, alpha, found = int(case.formula.grid.high), case.request.goal.error, 0
    aggregate = case.formula.aggregates[0]
    share = {"minimum": 0, "maximum": 1}.get(aggregate.kind, aggregate.share)
    sizes = {1, 2, *(math.floor(alpha * k) + more for k in (1, 2) for more in (0, 1)), 10**9}
    depth = max(case.plan.search.draws[0].depth // RANK, 1)
    tables = [{}, {0: depth, top: depth}, {0: 1, top // 2: 1, top: 1}]
    for size in sizes - {0}:
        lower = round(share * size)
        tables += [{top // 2: size}, {top // 2: lower, top // 2 + 1: size - lower}]
    for rows in tables:
        rows = {value: times for value, times in rows.items() if times}
        table = [(0, None, 7), *((0, value, times) for value, times in rows.items())]
        law = law_of(case.runner(table), unseen=1e-3)
        right = sum(p for counts, p in law.items() if not breaks_a_promise(case, counts, rows))
        if (found := max(found, 1 - right)) > enough:
            break
    return found


ACCURACY = [
    (9, "c.5", 0.49, None),
    (9, "c.5", 3.99, None),
    (9, "d.9", 2.69, None),
    (9, "d1", 1.99, None),
    (4, "c.5", 2.99, None),
    (3, "c.5", 0.49, None),
    (1, "c.5", 0.49, None),
    (9, "c.5", 7.99, 1),
    (9, "c.9", 7.99, 1),
    (9, "max", 3, None),
    (9, "min", 4, None),
]


@pytest.mark.parametrize(("top", "name", "error", "spend"), ACCURACY)
def test_values_intervals_and_nulls_fail_at_most_beta_unless_broken(
    top, name, error, spend, monkeypatch
):
    case = measured(column("integer", 0, top), name, error, beta=BETA, spend=spend)
    found = worst_failure(case)
    print(f"\nquantile {name} of {top + 1} slots within {error}: fails {found:.3f} of the time")
    assert found <= BETA + 1e-3
    faults.five_times_the_noise(monkeypatch, CASE)
    assert worst_failure(case, enough=BETA + 0.01) > BETA + 0.01


def test_an_interval_that_aims_at_no_depth_is_caught():
    case = measured(column("integer", 0, 9), "c.5", 7.99, beta=BETA, spend=1)
    case.plan.search.draws[0].depth = 0
    assert worst_failure(case, enough=BETA + 0.01) > BETA + 0.01


def test_a_leftover_bin_keeps_its_wider_error_with_little_of_beta():
    leftovers = {"leftover_bins": 1, "leftover_factor": 3, "most_bins_a_row": 1}
    case = measured(column("integer", 0, 9), "c.5", 2, beta=BETA, bins=2, **leftovers)
    alone = measured(column("integer", 0, 9), "c.5", 6, beta=BETA)
    alone.plan.search.CopyFrom(case.plan.leftover_search)
    assert case.plan.leftover_bins == 1
    assert worst_failure(repriced(alone)) <= BETA / 100 + 1e-3
