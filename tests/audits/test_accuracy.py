"""On the tables that are worst for it, no mechanism fails more often than β.

A run fails if it breaks either of the paper's two conditions, which is stricter than the paper.
"""

import math

import pytest

from benchmarks.truth import bar_of, count_error, selection_error
from tests.audits import faults
from tests.audits.cases import DISJOINT, FREE, NESTED, Case
from tests.audits.enumeration import law_of
from tests.audits.estimator import LONG, caught, failure_at_least, runs

BETA = 0.2
THRESHOLD = 1000
SERVED = [
    *(
        (name, kind)
        for name in ("laplace", "strategy", "cube", "gaussian")
        for kind in ("counts", "iceberg", "top")
    ),
    ("multi_poking", "iceberg"),
    ("cut", "iceberg"),
    ("laplace_top_k", "top"),
    ("joint_top_k", "top"),
]
# The sampled audits use so many bins, and the exact ones as few as make sense.
BINS = 8


class Audit:
    def __init__(self, mechanism, kind, alpha, bins, layout=None):
        self.kind, self.alpha, self.bins, self.k = kind, alpha, bins, max(bins // 3, 1)
        clause = {
            "counts": "",
            "iceberg": f"HAVING COUNT(*) > {THRESHOLD}",
            "top": f"ORDER BY COUNT(*) LIMIT {self.k}",
        }[kind]
        layouts = {"strategy": NESTED, "cut": NESTED, "cube": FREE}
        layout = layout or layouts.get(mechanism, DISJOINT)
        self.case = Case.quoted(mechanism, layout, bins, f"{clause} ERROR {alpha} CONFIDENCE 0.8")

    def tables(self):
        """The worst tables, as rising counts: bins sit just where misplacing them is a failure."""
        bins, k, gap = self.bins, self.k, math.floor(self.alpha) + 1
        low, high = THRESHOLD - gap, THRESHOLD + gap
        if self.kind == "counts":
            return [[THRESHOLD] * bins]
        if self.case.mechanism == "multi_poking":  # early pokes stop only if the rest are far off
            return [[low] * bins, [0] * (bins - 1) + [high], [high] * bins]
        if self.kind == "iceberg":
            return [[low] * (bins - 1) + [high], [low] * bins, [high] * bins]
        tables = [[low] * (bins - k) + [THRESHOLD] * k]
        if k > 1:
            tables.append([THRESHOLD] * (bins - k + 1) + [high] * (k - 1))
        if bins > k + 1:
            tables.append([low] * (bins - k - 1) + [THRESHOLD] * (k + 1))
        return tables

    def trial(self, counts):
        """A function that runs once, and says whether the answer missed its accuracy."""
        run = self.case.runner(counts)
        if self.kind == "counts":
            return lambda: count_error(counts, run()[0]) >= self.alpha
        bar = bar_of(counts, THRESHOLD, self.k if self.kind == "top" else None)
        return lambda: selection_error(counts, run()[0], bar) > self.alpha

    def sampled(self, trials, most_tables=None):
        """The highest lower bound on the failure rate, and the highest rate seen."""
        tables = self.tables()[:most_tables]
        seen = [[fails() for _ in range(trials)] for fails in map(self.trial, tables)]
        return max(map(failure_at_least, seen)), max(map(sum, seen)) / trials

    def exact(self, unseen):
        return max(law_of(self.trial(counts), unseen=unseen)[True] for counts in self.tables())


@pytest.mark.parametrize("alpha", [2, 30.5])
@pytest.mark.parametrize(("mechanism", "kind"), SERVED)
def test_the_sampled_failure_rate_is_within_beta(mechanism, kind, alpha):
    bound, seen = Audit(mechanism, kind, alpha, BINS).sampled(runs(400), None if LONG else 2)
    print(f"\n{mechanism}, {kind}, α = {alpha}: failed {seen:.3f}")
    assert bound <= BETA


@pytest.mark.parametrize(("mechanism", "kind"), SERVED)
def test_sampling_catches_too_much_noise(mechanism, kind, monkeypatch):
    audit = Audit(mechanism, kind, 30.5, BINS)
    faults.five_times_the_noise(monkeypatch, audit.case)
    assert caught(lambda trials: audit.sampled(trials, 1)[0], BETA, 100)


@pytest.mark.parametrize("kind", ["counts", "iceberg", "top"])
def test_a_gaussian_strategy_is_within_beta(kind, monkeypatch):
    audit = Audit("gaussian", kind, 30.5, BINS, NESTED)
    assert audit.case.plan.strategies or kind == "top"
    assert audit.sampled(runs(300), 1)[0] <= BETA
    faults.five_times_the_noise(monkeypatch, audit.case)
    assert caught(lambda trials: audit.sampled(trials, 1)[0], BETA, 100)


def test_early_pokes_are_safe_among_many_bins_at_the_edge():
    """Their bars would be far too low if a bin stayed decided while others were open."""
    bound, _ = Audit("multi_poking", "iceberg", 30.5, 200).sampled(runs(80), 1)
    assert bound <= BETA


# A strategy's weights and a full ladder of pokes give too many noise outcomes to enumerate.
ENUMERABLE = [each for each in SERVED if each[0] not in ("strategy", "multi_poking")]


@pytest.mark.parametrize("alpha", [1, 2, 2.5])
@pytest.mark.parametrize(("mechanism", "kind"), ENUMERABLE)
def test_the_exact_failure_rate_is_within_beta(mechanism, kind, alpha):
    bins = {"cube": 1 + (kind == "top"), "joint_top_k": 9}.get(mechanism, 2)
    found = Audit(mechanism, kind, alpha, bins).exact(0.02 if mechanism == "cube" else 0.003)
    print(f"\n{mechanism}, {kind}, α = {alpha}: fails exactly {found:.3f}")
    assert 0 < found <= BETA


@pytest.mark.parametrize(
    ("mechanism", "kind"), [each for each in ENUMERABLE if each != ("cube", "top")]
)
def test_enumeration_catches_twice_the_noise(mechanism, kind, monkeypatch):
    audit = Audit(mechanism, kind, 1, {"cube": 1, "joint_top_k": 9}.get(mechanism, 2))
    faults.twice_the_noise(monkeypatch, audit.case)
    assert audit.exact(0.03) > BETA
