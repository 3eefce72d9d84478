"""Under (ε, δ), no plan's Rényi divergence is above what its ρ allows, by enumeration."""

import pytest

from tests.audits import faults
from tests.audits.cases import DISJOINT, FREE, NESTED, Case
from tests.audits.enumeration import law_of, rho_at_least
from tests.audits.estimator import LONG

UNSEEN = 1e-7 if LONG else 1e-4
COUNTS = "ERROR {} CONFIDENCE 0.7"
ICEBERG = "HAVING COUNT(*) > 0 " + COUNTS
TOP = "ORDER BY COUNT(*) LIMIT 1 " + COUNTS

# The mechanism, layout and query, the counts on two neighbouring tables, and further settings.
AUDITS = {
    "gaussian counts": ("gaussian", FREE, COUNTS.format(3), (5, 5), (6, 6), {}),
    "gaussian iceberg": ("gaussian", FREE, ICEBERG.format(1), (0, 0), (1, 1), {}),
    "gaussian top": ("gaussian", DISJOINT, TOP.format(1), (5, 5), (5, 6), {}),
    "gaussian of a person": ("gaussian", DISJOINT, COUNTS.format(5), (0,), (3,), {"max_rows": 3}),
    "laplace": ("laplace", FREE, COUNTS.format(3), (5, 5), (6, 6), {}),
    "cube": ("cube", FREE, COUNTS.format(1), (5,), (6,), {}),
    "cut": ("cut", NESTED, ICEBERG.format(1), (0, 0), (1, 1), {}),
    "laplace_top_k": ("laplace_top_k", FREE, TOP.format(1), (5, 5), (5, 6), {}),
    "joint_top_k": ("joint_top_k", FREE, TOP.format(1), (5, 5), (5, 6), {}),
}


def rho_over_charge(name, fault=None, monkeypatch=None):
    mechanism, layout, tail, *tables, settings = AUDITS[name]
    case = Case.quoted(mechanism, layout, len(tables[0]), tail, concentrated=True, **settings)
    if fault:
        fault(monkeypatch, case)
    runners = map(case.runner, tables)
    laws = [law_of(run, unseen=UNSEEN) for run in runners]
    (charge,) = {charge for law in laws for _, charge in law}
    return rho_at_least(*laws) / charge


@pytest.mark.parametrize("name", AUDITS)
def test_no_plan_loses_more_than_its_charge(name):
    found = rho_over_charge(name)
    print(f"\n{name}: loses at least {found:.3f} of its ρ")
    assert 0.25 < found <= 1


@pytest.mark.parametrize("fault", [faults.half_the_noise, faults.half_the_sensitivity])
@pytest.mark.parametrize("name", AUDITS)
def test_the_audit_catches(name, fault, monkeypatch):
    assert rho_over_charge(name, fault, monkeypatch) > 1
