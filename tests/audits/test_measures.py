"""Sums of expressions, moments and distinct values reveal no more than their charge."""

import math
import random
from functools import cache
from types import SimpleNamespace

import pytest

from apexdp.v1 import data_pb2
from apexdp.v1.workload_pb2 import Measure
from data_service.privacy import jobs
from data_service.privacy.counts import ValueRows
from tests.audits import faults
from tests.audits.enumeration import law_of, losses_at_least, rho_at_least
from tests.audits.estimator import LONG
from tests.compiling import schema
from tests.measuring import (
    PLENTY,
    call,
    count_distinct,
    counts_in,
    exact_request,
    moments,
    workload_of,
)
from tests.running import ListTable, run_plan

DATASET = schema(x="integer", v="number", w="number", note="text")
HUGE = 1e300
UNSEEN = 1e-5 if LONG else 1e-3
ONE, OVERLAPPING = "x >= 0", "x <= 1, x >= 1"
PRODUCT = call("MULTIPLY", "v", "w")


def row(v, w=1.0, x=0):
    return (("x", x), ("v", v), ("w", w), ("note", None if v is None else str(v)))


def by_rate(mechanism, rate):
    return {mechanism: {"rate": {"decimal": str(rate)}, "sensitivities": [1]}}


def by_epsilon(mechanism, epsilon, **more):
    return {mechanism: {"epsilon": {"decimal": str(epsilon)}, **more}}


POKES = [
    {"rate": {"decimal": "1"}, "low": -1, "high": 3},
    {"rate": {"decimal": "2"}, "low": 1, "high": 2},
]
SUM = Measure(expression=PRODUCT, least=-2, greatest=1)
MEAN = Measure(expression=PRODUCT, least=-1, greatest=1, paired=True)
SPREAD = moments(2, ("v", 0, 1, 2))
DIFFERENT = count_distinct("note")
DIFFERENT_SUM = Measure(column="v", least=-2, greatest=1, distinct=True)
EXTREMES = [[row(HUGE, -HUGE)], [row(HUGE, HUGE)], [row(math.inf, 0.0)], [row(None)]]
# One whose value is there already, one whose value is not, and one who is in both bins.
NEWCOMERS = [[row(-5.0)], [row(-7.0)], [row(-7.0, x=2)], [row(-7.0, x=1)]]

# The plan, the bins, the measures of one request, and the people who may join the table.
AUDITS = {
    "sum": (by_rate("laplace", 1), ONE, [SUM], EXTREMES),
    "sum of a person": (by_rate("gaussian", 0.3), ONE, [SUM], [[row(HUGE, -HUGE)] * 2]),
    "average": (by_rate("laplace", 1), ONE, [MEAN], EXTREMES),
    "variance": (by_rate("laplace", 1.5), ONE, [SPREAD], [[row(-HUGE)], [row(0.5)]]),
    "variance of a person": (
        by_rate("laplace", 1.5),
        ONE,
        [moments(1, ("v", 0, 1, 2))],
        [[row(0.0), row(0.5)]],
    ),
    "moments of a person by gaussian": (
        by_rate("gaussian", 0.55),
        ONE,
        [moments(1, ("v", 0, 1, 1))],
        [[row(0.0)] * 2],
    ),
    "covariance": (
        by_rate("laplace", 2.5),
        ONE,
        [moments(1, ("v", 0, 1, 1), (PRODUCT, 0, 1, 1))],
        [[row(0.4, 0.5)]],
    ),
    "distinct": (by_rate("laplace", 1.5), OVERLAPPING, [DIFFERENT], NEWCOMERS),
    "distinct of a person": (by_rate("laplace", 1), ONE, [DIFFERENT], [[row(1.0), row(2.0)]]),
    "distinct by gaussian": (by_rate("gaussian", 0.9), OVERLAPPING, [DIFFERENT], NEWCOMERS),
    "distinct by cube": (by_epsilon("cube", 2), ONE, [DIFFERENT], NEWCOMERS[:2]),
    "distinct by poking": (
        {"multi_poking": {"pokes": POKES, "sensitivities": [1]}},
        ONE,
        [DIFFERENT],
        NEWCOMERS[:2],
    ),
    "top distinct": (
        {"laplace_top_k": {"k": 1, "rate": {"decimal": "1.5"}}},
        OVERLAPPING,
        [DIFFERENT],
        NEWCOMERS,
    ),
    "joint top distinct": (by_epsilon("joint_top_k", 1, k=1), OVERLAPPING, [DIFFERENT], NEWCOMERS),
    "distinct sum": (by_rate("laplace", 1), ONE, [DIFFERENT_SUM], NEWCOMERS[:2]),
    "two runs of one scan": (by_rate("laplace", 1), ONE, [None, SUM], EXTREMES[:1]),
}


def loss_over_charge(name):
    """The most that any output reveals of one person, as a multiple of that output's charge."""
    plan, bins, measures, people = AUDITS[name]
    request = data_pb2.RunPlanRequest(
        workload=workload_of(bins, DATASET),
        plan=plan,
        measure=measures[0],
        more_runs=[{"plan": plan, "measure": measure} for measure in measures[1:]],
        reserved=PLENTY,
        concentrated="gaussian" in plan,
    )

    @cache
    def law(*rows):
        table = ListTable(DATASET, [(dict(each), 1) for each in rows], len(people[0]))

        def run():
            first = run_plan(request, table)
            responses = first, *first.more_responses
            outputs = tuple(tuple(each.counts or each.chosen) for each in responses)
            return outputs, sum(float(each.epsilon.decimal) for each in responses)

        return law_of(run, unseen=UNSEEN / 10 if request.concentrated else UNSEEN)

    found = 0
    for person in people:
        laws = law(row(-5.0)), law(row(-5.0), *person)
        if request.concentrated:
            (charge,) = {charge for each in laws for _, charge in each}
            found = max(found, rho_at_least(*laws) / charge)
        else:
            found = max(found, *(loss / x for (_, x), loss in losses_at_least(*laws).items()))
    return found


@pytest.mark.parametrize("name", AUDITS)
def test_no_measure_reveals_more_than_its_charge_unless_its_noise_is_halved(name, monkeypatch):
    found = loss_over_charge(name)
    print(f"\n{name}: loses at least {found:.3f} of its charge")
    assert 0.5 < found <= 1
    (mechanism,) = AUDITS[name][0]
    faults.half_the_noise(monkeypatch, SimpleNamespace(mechanism=mechanism))
    assert loss_over_charge(name) > 1


@pytest.mark.parametrize("name", ["sum", "variance", "distinct of a person", "distinct sum"])
def test_the_audit_catches_a_weight_that_is_too_low(name, monkeypatch):
    faults.half_the_weight(monkeypatch, None)
    assert loss_over_charge(name) > 1


def test_the_audit_catches_a_row_that_adds_to_too_many_bins(monkeypatch):
    true = ValueRows.bin_values
    monkeypatch.setattr(ValueRows, "bin_values", lambda rows, _: true(rows))
    assert loss_over_charge("distinct") > 1


def test_the_audit_catches_cells_that_overlap(monkeypatch):
    monkeypatch.setattr(jobs, "Portion", type("Unused", (), {}))
    assert loss_over_charge("covariance") > 1


@pytest.mark.parametrize("degrees", [(1,), (2,), (1, 2), (2, 1), (2, 2)], ids=str)
@pytest.mark.parametrize("whole", [1, 7, 10**9])
def test_a_rows_cells_are_never_negative_and_add_up_to_its_weight(whole, degrees):
    """Nine cells have too much noise to enumerate, and this is all that their proof needs."""
    chance, size = random.Random(whole), 100
    odd = [-math.inf, -1.0, 0.0, 5e-324, 1e-17, 0.5, 1 - 2**-53, 1.0, HUGE, math.inf]
    rows = [
        {"x": x, **{name: chance.choice([chance.random(), chance.choice(odd)]) for name in "vw"}}
        for x in range(size)
    ]
    factors = [(call("ADD", name, 0), 0, 1, x) for name, x in zip("vw", degrees, strict=False)]
    workload = workload_of(f"HISTOGRAM(x, 0, {size}, 1)", DATASET)
    request = exact_request(workload, moments(whole, *factors), sensitivity=1)
    response = run_plan(request, ListTable(DATASET, [(each, 1) for each in rows]))
    (cells,) = counts_in(response)
    assert len(cells) == size * math.prod(degree + 1 for degree in degrees)
    assert min(cells) >= 0
    assert {sum(cells[at::size]) for at in range(size)} == {whole}
    assert float(response.epsilon.decimal) == whole * float(request.plan.laplace.rate.decimal)
