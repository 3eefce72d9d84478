"""Joint noise z with P(z) ∝ exp(−ε max |z_i|).

A row moves each count by at most 1, so it moves max |z_i| by at most 1 for any fixed output. The
loss is ε however the bins overlap.

A radius r with weight (2r + 1)^L p^r, then a uniform point of [−r, r]^L, gives z the weight
Σ_{r ≥ max |z_i|} p^r, as wanted. The radius's generating function is B(p) / (1 − p)^(L + 1),
where B's coefficients are the Eulerian numbers of type B. So r is an index j with weight
B_j p^j, plus L + 1 geometric draws.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from apexdp._common.limits import MAX_CUBE_BINS
from apexdp._services.cells import Floats
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import CubePlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, reports_every_bin
from data_service.privacy.properties import Properties


def properties(plan: CubePlan) -> Properties:
    """It has the usual ρ, and cannot be tightened."""
    return Properties(averages=reports_every_bin(plan.release), distinct=True)


def loss(plan: CubePlan, workload: Workload) -> Epsilon:
    """Check the plan, and return its ε."""
    checks.release(plan.release, workload)
    checks.require(workload.size <= MAX_CUBE_BINS, "too many bins")
    return checks.rate(plan.epsilon)


def seconds(plan: CubePlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    size = workload.size
    radius = 3e-3 + 20e-6 * size + 0.04e-9 * size**3  # Eulerian numbers have many digits
    return radius + noise.seconds(size) + 3e-6 * size + release_seconds(plan.release, size)


def run(plan: CubePlan, rows: Rows) -> Outcome:
    """Draw a radius, and add uniform noise within it to each count."""
    counts = rows.bin_counts()
    epsilon = checks.rate(plan.epsilon)
    noisy = counts + noise.uniform(_radius(len(counts), epsilon.exact), len(counts))
    return Outcome(epsilon, counts=noisy, release=plan.release)


def _radius(bins: int, epsilon: Fraction) -> int:
    # Both parts must decay at the very same rate, and the sampler's is 1 / a float.
    rate = noise.sampled_rate(epsilon)
    estimates = _log_eulerian(bins) - float(rate) * np.arange(bins + 1)
    start = noise.weighted_index(estimates, lambda j: (_eulerian(bins, j), rate * j))
    return start + int(noise.geometric(rate, bins + 1).sum())


def _eulerian(bins: int, j: int) -> int:
    return sum(
        (-1) ** (j - r) * math.comb(bins + 1, j - r) * (2 * r + 1) ** bins for r in range(j + 1)
    )


@lru_cache(maxsize=16)
def _log_eulerian(bins: int) -> Floats:
    row = np.zeros(1)
    for size in range(1, bins + 1):
        odd = np.log(2 * np.arange(size) + 1)
        row = np.logaddexp(np.append(row + odd, -np.inf), np.append(-np.inf, row + odd[::-1]))
    return row
