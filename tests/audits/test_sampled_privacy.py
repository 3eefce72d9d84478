"""The translator's own plans with the real samplers lose no more than they are charged."""

import pytest

from tests.audits import faults
from tests.audits.cases import FREE, NESTED, Case
from tests.audits.estimator import caught, epsilon_at_least, runs

COUNTS = "ERROR {} CONFIDENCE 0.9"
ICEBERG = "HAVING COUNT(*) > 0 " + COUNTS
TOP = "ORDER BY COUNT(*) LIMIT {} " + COUNTS


def all_above(bar):
    return lambda output: min(output[0]) > bar


def first_is_positive(output):
    return output[0][0] > 0


def reports(*bins):
    return lambda output: output[0] == bins


# The query, the counts on two neighbouring tables, and the events that tell them apart best.
AUDITS = {
    "laplace": (FREE, COUNTS.format(4), (0, 0), (1, 1), [all_above(0)]),
    "strategy": (NESTED, COUNTS.format(3), (0, 0), (1, 1), [first_is_positive]),
    "cube": (FREE, COUNTS.format(3), (0, 0), (1, 1), [all_above(0)]),
    "multi_poking": (FREE, ICEBERG.format(1), (0,), (1,), [reports(0)]),
    "cut": (NESTED, ICEBERG.format(1), (0,) * 3, (1,) * 3, [reports(0, 1, 2), reports()]),
    "laplace_top_k": (FREE, TOP.format(2, 2), (0, 0, 1), (1, 1, 1), [reports(0, 1)]),
    "joint_top_k": (FREE, TOP.format(1, 1), (0, 0), (0, 1), [reports(0)]),
}


def audit(mechanism):
    layout, tail, *tables, events = AUDITS[mechanism]
    case = Case.quoted(mechanism, layout, len(tables[0]), tail)

    def bound(trials):
        outputs = ([run() for _ in range(trials)] for run in map(case.runner, tables))
        return epsilon_at_least(*outputs, events)

    return case, bound


@pytest.mark.parametrize("mechanism", AUDITS)
def test_sampling_finds_no_loss_above_the_reservation(mechanism):
    case, bound = audit(mechanism)
    found = bound(runs(600))
    print(f"\n{mechanism}: ε is at least {found:.2f}, and quoted as {float(case.reserved):.2f}")
    assert found <= float(case.reserved)


@pytest.mark.parametrize("mechanism", AUDITS)
def test_sampling_catches_half_the_noise(mechanism, monkeypatch):
    case, bound = audit(mechanism)
    faults.half_the_noise(monkeypatch, case)
    assert caught(bound, float(case.reserved), 1000)
