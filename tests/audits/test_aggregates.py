"""Sums and an average's paired sums stay private and accurate on awkward values."""

from functools import cache

import pytest

from apexdp.v1.workload_pb2 import Measure
from benchmarks.truth import bar_of, count_error, selection_error
from tests.audits import faults
from tests.audits.cases import DISJOINT, FREE, NESTED, Case
from tests.audits.enumeration import law_of, losses_at_least, rho_at_least
from tests.audits.estimator import LONG, caught, failure_at_least, runs

HUGE = 1e300
BETA = 0.2
UNSEEN = 1e-5 if LONG else 5e-4
SIGNED = Measure(column="v", least=-2, greatest=1)
POSITIVE = Measure(column="v", least=0, greatest=2)
PAIRED = Measure(column="v", least=-1, greatest=1, paired=True)
SUMS = "ERROR {} CONFIDENCE 0.8"
ICEBERG = "HAVING COUNT(*) > {} " + SUMS
TOP = "ORDER BY COUNT(*) LIMIT 1 " + SUMS


def row(value, place=0):
    """It is in that bin and no earlier one, under every layout."""
    return {"x": place, f"b{place}": 1, "v": value}


ONE_ROW = [[row(-HUGE)], [row(HUGE)], [row(None)], [row(0.4)]]
TWO_ROWS = [[row(-HUGE), row(-HUGE)], [row(HUGE), row(-HUGE, 1)], [row(HUGE), row(None)]]

# The mechanism, layout, number of bins, query and measure, and people to add to an empty table.
PRIVACY = {
    "sum": ("laplace", DISJOINT, 1, SUMS.format(3), SIGNED, ONE_ROW),
    "sum of a person": ("laplace", DISJOINT, 1, SUMS.format(5), SIGNED, TWO_ROWS),
    "sum by cube": ("cube", FREE, 1, SUMS.format(2), SIGNED, ONE_ROW[:2]),
    "sum by gaussian": ("gaussian", DISJOINT, 1, SUMS.format(6), SIGNED, TWO_ROWS),
    "cut of sums": ("cut", NESTED, 2, ICEBERG.format(0, 2), POSITIVE, ONE_ROW[:2]),
    "top sum": ("laplace_top_k", FREE, 2, TOP.format(1), SIGNED, ONE_ROW[:2]),
    "top sum of a person": ("laplace_top_k", FREE, 2, TOP.format(2), SIGNED, TWO_ROWS[:2]),
    "joint top sum": ("joint_top_k", FREE, 2, TOP.format(1), SIGNED, ONE_ROW),
    "joint top sum of a person": ("joint_top_k", FREE, 2, TOP.format(1), SIGNED, TWO_ROWS),
    "average": ("laplace", DISJOINT, 1, SUMS.format(2), PAIRED, ONE_ROW),
    "average of a person": ("laplace", DISJOINT, 1, SUMS.format(3), PAIRED, [[row(HUGE), row(0)]]),
    "average by gaussian": ("gaussian", DISJOINT, 1, SUMS.format(3), PAIRED, ONE_ROW[1:]),
}
FAULTS = [faults.half_the_noise, faults.half_the_weight]


def loss_over_charge(case, pairs):
    """Each of `pairs` is two neighbouring tables, as lists of rows."""

    @cache
    def law(rows):
        return law_of(case.runner_on([(dict(each), 1) for each in rows]), unseen=UNSEEN)

    found = 0
    for pair in pairs:
        laws = [law(tuple(tuple(each.items()) for each in rows)) for rows in pair]
        (charge,) = {charge for each in laws for _, charge in each}
        loss = rho_at_least(*laws) if case.concentrated else max(losses_at_least(*laws).values())
        found = max(found, loss / charge)
    return found


def sum_audit(name):
    *query, measure, people = PRIVACY[name]
    case = Case.quoted(*query, measure=measure, max_rows=len(people[0]))
    return case, [([], person) for person in people]


@pytest.mark.parametrize("name", PRIVACY)
def test_no_sum_reveals_more_than_its_charge(name):
    found = loss_over_charge(*sum_audit(name))
    print(f"\n{name}: loses at least {found:.3f} of its charge")
    assert 0.5 < found <= 1


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", PRIVACY)
def test_the_audit_of_sums_catches(name, fault, monkeypatch):
    case, pairs = sum_audit(name)
    fault(monkeypatch, case)
    assert loss_over_charge(case, pairs) > 1


# In steps of 0.01 from −500 to 20, these bins' sums are −400,000, 0, 0, 0 and 1,001.
CENTS = Measure(column="v", digits=2, least=-50_000, greatest=2_000)
CENT_ROWS = [
    (row(-HUGE), 8),
    (row(None, 1), 3),
    (row(HUGE, 2), 25),
    (row(-500, 2), 1),
    (row(10.01, 4), 1),
]
CENT_SUMS = [-400_000, 0, 0, 0, 1001]
CENT_COUNTS = [8, 0, 26, 0, 1]


def sum_trial(mechanism, kind):
    """The case, and a function that runs it and says whether it missed an error of 1,000 steps."""
    measure = Measure(paired=kind.startswith("distances"))
    measure.MergeFrom(CENTS)
    tail = {"iceberg": ICEBERG.format(1000.5, 1000), "top": TOP.format(1000)}.get(kind)
    case = Case.quoted(
        mechanism, DISJOINT, 5, tail or SUMS.format(1000), measure=measure, max_rows=3
    )
    run = case.runner_on(CENT_ROWS)
    if tail:
        bar = bar_of(CENT_SUMS, 1000.5, 1 if kind == "top" else None)
        return case, lambda: selection_error(CENT_SUMS, run()[0], bar) > 1000
    offset, part = {
        "sums": (0, slice(5)),
        "distances from below": (CENTS.least, slice(5)),
        "distances from above": (CENTS.greatest, slice(5, None)),
    }[kind]
    truth = [total - count * offset for total, count in zip(CENT_SUMS, CENT_COUNTS, strict=True)]
    return case, lambda: count_error(truth, run()[0][part]) >= 1000


@pytest.mark.parametrize(
    ("mechanism", "kind"),
    [
        *((name, "sums") for name in ("laplace", "cube", "gaussian")),
        ("laplace", "distances from below"),
        ("cube", "distances from above"),
        ("gaussian", "distances from above"),
        ("multi_poking", "iceberg"),
        ("laplace_top_k", "top"),
        ("joint_top_k", "top"),
    ],
)
def test_sums_fail_at_most_beta_unless_broken(mechanism, kind, monkeypatch):
    case, fails = sum_trial(mechanism, kind)

    def bound(trials):
        return failure_at_least(fails() for _ in range(trials))

    assert bound(runs(300)) <= BETA
    faults.five_times_the_noise(monkeypatch, case)
    assert caught(bound, BETA, 100)
