"""The exponential mechanism over all sets of k bins.

A set's score s is its least count less the greatest count outside it, and its weight is
exp(ε s / 2). A row raises each count by 0 or 1, so it moves s by at most 1. That moves a weight,
and the sum of all weights, by at most exp(ε / 2) each: the loss is ε however the bins overlap.

Rank the bins from 0. Apart from the true top k, a set has a best rank h < k that it leaves out
and a worst rank t ≥ k that it takes. These fix its score, and leave k − 1 − h of the t − 1 − h
ranks between them to choose. So a class (h, t) is drawn by its total weight, then a member.
"""

import math
from fractions import Fraction

import numpy as np

from apexdp._common.limits import MAX_JOINT_CLASSES
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import JointTopKPlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, chosen
from data_service.privacy.properties import Properties


def properties(plan: JointTopKPlan) -> Properties:
    """An exponential mechanism has ρ = ε² / 8."""
    return Properties(rho_divisor=8, distinct=True)


def loss(plan: JointTopKPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return its ε."""
    checks.require(checks.top(plan.k, workload) < workload.size, "no bin would be left out")
    checks.require(plan.k * workload.size <= MAX_JOINT_CLASSES, "too many classes of sets")
    return checks.rate(plan.epsilon)


def seconds(plan: JointTopKPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    return 1e-3 + 0.5e-6 * workload.size + 0.1e-6 * plan.k * workload.size + 5e-6 * plan.k


def run(plan: JointTopKPlan, rows: Rows) -> Outcome:
    """Draw one set of k bins."""
    counts = rows.bin_counts()
    epsilon, k = checks.rate(plan.epsilon), plan.k
    ranked = np.argsort(-counts, kind="stable")
    falling = counts[ranked]

    # The last class, (k, k − 1), is the true top k: the same formula gives its score.
    best_out = np.append(np.repeat(np.arange(k), len(counts) - k), k)
    worst_in = np.append(np.tile(np.arange(k, len(counts)), k), k - 1)
    between = np.maximum(worst_in - 1 - best_out, 0)
    free = np.maximum(k - 1 - best_out, 0)
    scores = falling[worst_in] - falling[best_out]
    behind = scores[-1] - scores

    def exact(at: int) -> tuple[int, Fraction]:
        return math.comb(int(between[at]), int(free[at])), epsilon.exact * int(behind[at]) / 2

    log_factorial = np.append(0, np.cumsum(np.log(np.arange(1, len(counts)))))
    log_sizes = log_factorial[between] - log_factorial[free] - log_factorial[between - free]
    drawn = noise.weighted_index(log_sizes - float(epsilon) * behind / 2, exact)
    h = int(best_out[drawn])
    middle = [h + 1 + step for step in noise.subset(int(between[drawn]), int(free[drawn]))]
    return chosen(ranked[sorted({*range(h), *middle, int(worst_in[drawn])})], epsilon)
