"""No output of the real code reveals more than it is charged, by enumeration of its noise."""

from functools import cache

import numpy as np
import pytest

from apexdp.v1.plan_pb2 import Factor, MultiPokingPlan, Poke, StrategyPlan, WeightedRow
from data_service.postprocessing import responses
from data_service.privacy import noise
from tests.audits import faults
from tests.audits.cases import DISJOINT, FREE, NESTED, Case
from tests.audits.enumeration import law_of, losses_at_least
from tests.audits.estimator import LONG

COUNTS = "ERROR 2 CONFIDENCE 0.9"
ICEBERG = "HAVING COUNT(*) > 0 ERROR 1 CONFIDENCE 0.9"
UNSEEN = 1e-5 if LONG else 5e-4


def top(k, error=2):
    return f"ORDER BY COUNT(*) LIMIT {k} ERROR {error} CONFIDENCE 0.9"


def small_strategy(tail):
    """A tuned strategy's weights are too large to enumerate, so this one has weights of 1."""
    case = Case.quoted("strategy", NESTED, 2, tail)
    plan = StrategyPlan()
    plan.CopyFrom(case.plan)
    (factor,) = plan.strategies[0].factors
    total = WeightedRow(cells=[0, 1], weights=[1, 1])
    factor.CopyFrom(Factor(axes=1, cells=factor.cells, cell_weights=[1, 1], rows=[total]))
    return case.with_plan(plan)


def short_ladder(layout, bins, pokes):
    """Every poke multiplies the number of noise outcomes, so these ladders have few pokes."""
    case = Case.quoted("multi_poking", layout, bins, "HAVING COUNT(*) > 0 ERROR 0.5")
    ladder = [Poke(rate={"decimal": rate}, low=low, high=high) for rate, low, high in pokes]
    return case.with_plan(MultiPokingPlan(pokes=ladder, sensitivities=case.plan.sensitivities))


# A case, and the counts on pairs of neighbouring tables.
AUDITS = {
    "laplace counts": (lambda: Case.quoted("laplace", FREE, 2, COUNTS), [((5, 5), (6, 6))]),
    "laplace iceberg": (
        lambda: Case.quoted("laplace", NESTED, 2, ICEBERG),
        [((0, 0), (1, 1))],
    ),
    "laplace top": (
        lambda: Case.quoted("laplace", DISJOINT, 2, top(1)),
        [((5, 7), (5, 8))],
    ),
    "strategy counts": (lambda: small_strategy("ERROR 1 CONFIDENCE 0.6"), [((5, 9), (6, 10))]),
    "strategy iceberg": (
        lambda: small_strategy("HAVING COUNT(*) > 0 ERROR 0.5 CONFIDENCE 0.6"),
        [((0, 0), (1, 1))],
    ),
    "multi_poking of one bin": (
        lambda: short_ladder(DISJOINT, 1, [("0.8", -2, 1), ("1.2", -1, 1), ("2", 0, 1)]),
        [((0,), (1,))],
    ),
    "multi_poking of two bins": (
        lambda: short_ladder(FREE, 2, [("1.6", -1, 1), ("2", 0, 1)]),
        [((0, 0), (1, 1))],
    ),
    "laplace_top_k of 1": (
        lambda: Case.quoted("laplace_top_k", FREE, 3, top(1, 1)),
        [((5, 5, 6), (6, 5, 6))],
    ),
    "laplace_top_k of 2": (
        lambda: Case.quoted("laplace_top_k", FREE, 3, top(2, 1)),
        [((5, 5, 6), (6, 6, 6))],
    ),
    "cube counts": (
        lambda: Case.quoted("cube", FREE, 2, "ERROR 1 CONFIDENCE 0.7"),
        [((5, 5), (6, 6)), ((5, 5), (6, 5))],
    ),
    "cube iceberg": (
        lambda: Case.quoted("cube", FREE, 2, "HAVING COUNT(*) > 0 ERROR 0.5 CONFIDENCE 0.7"),
        [((0, 0), (1, 1))],
    ),
    "cut": (
        lambda: Case.quoted("cut", NESTED, 3, ICEBERG),
        [((0, 0, 0), (1, 1, 1)), ((0, 0, 0), (0, 1, 1)), ((0, 1, 1), (0, 1, 2))],
    ),
    "joint_top_k of 1": (
        lambda: Case.quoted("joint_top_k", FREE, 3, top(1)),
        [((5, 7, 5), (6, 7, 5)), ((5, 7, 5), (5, 8, 6))],
    ),
    "joint_top_k of 3": (
        lambda: Case.quoted("joint_top_k", FREE, 6, top(3, 8)),
        [((9, 9, 9, 7, 5, 5), (9, 9, 9, 8, 6, 6)), ((5, 5, 5, 5, 5, 5), (6, 5, 6, 5, 6, 5))],
    ),
}
POKING = [name for name in AUDITS if name.startswith("multi_poking")]


def loss_over_charge(name, fault=None, monkeypatch=None):
    """The most that any output reveals, as a multiple of what that very output is charged."""
    make, pairs = AUDITS[name]
    case = make()
    if fault:
        fault(monkeypatch, case)
    law = cache(lambda counts: law_of(case.runner(counts), unseen=UNSEEN))
    return max(
        loss / charge
        for pair in pairs
        for (_, charge), loss in losses_at_least(*map(law, pair)).items()
    )


@pytest.mark.parametrize("name", AUDITS)
def test_no_output_reveals_more_than_its_charge(name):
    found = loss_over_charge(name)
    print(f"\n{name}: loses at least {found:.3f} of its charge")
    assert 0.5 < found <= 1


@pytest.mark.parametrize("fault", [faults.half_the_noise, faults.half_the_sensitivity])
@pytest.mark.parametrize("name", AUDITS)
def test_the_audit_catches(name, fault, monkeypatch):
    assert loss_over_charge(name, fault, monkeypatch) > 1


@pytest.mark.parametrize("fault", [faults.independent_pokes, faults.charge_of_the_poke_before])
@pytest.mark.parametrize("name", POKING)
def test_the_audit_of_the_refund_catches(name, fault, monkeypatch):
    assert loss_over_charge(name, fault, monkeypatch) > 1


def tuned_loss_over_charge(case, bins, monkeypatch):
    """With weights too large to enumerate: how far a row moves what is measured, times the rate."""
    sampler, norm = ("gaussian", 2) if case.concentrated else ("laplace", 1)
    rates, measured = [], []

    def silent(rate, size):
        rates.append(rate)
        return np.zeros(size, np.int64)

    def record(strategy, values):
        measured.append(values)
        return 0

    monkeypatch.setattr(noise, sampler, silent)
    monkeypatch.setattr(responses, "estimate_bins", record)
    for first in range(bins, -1, -1):  # no row, then one row in each cell
        case.runner([0] * first + [1] * (bins - first))()
    moved = max(int((np.abs(each - measured[0]) ** norm).sum()) for each in measured)
    return moved * max(rates) ** norm / norm / case.reserved.exact  # ε, or ρ = μ² / 2


@pytest.mark.parametrize("fault", [None, faults.half_the_noise, faults.half_the_sensitivity])
@pytest.mark.parametrize("mechanism", ["strategy", "gaussian"])
def test_a_tuned_strategy_loses_its_charge_unless_broken(mechanism, fault, monkeypatch):
    case = Case.quoted(mechanism, NESTED, 64, COUNTS)
    assert case.plan.strategies[0].factors[0].rows
    if fault:
        fault(monkeypatch, case)
    found = tuned_loss_over_charge(case, 64, monkeypatch)
    assert found >= 2 if fault else 0.999999 < found <= 1
