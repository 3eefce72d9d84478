"""Independent discrete Laplace noise on each count.

A row moves at most Δ counts, each by 1, because `bin_counts` drops any row that would move more.
Each moved count changes an output's probability by at most exp(rate), so the loss is Δ × rate.
"""

import numpy as np

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.data_pb2 import CoarseRun
from apexdp.v1.plan_pb2 import LaplacePlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, reports_every_bin
from data_service.privacy.properties import Properties
from data_service.privacy.tightening import tighten


def properties(plan: LaplacePlan) -> Properties:
    """A row meets Δ independent draws, each of ε / Δ. So ρ = Δ (ε / Δ)² / 2 = ε² / 2Δ."""
    every_bin = reports_every_bin(plan.release)
    divisor = 2 * max(sum(plan.sensitivities), 1)
    return Properties(rho_divisor=divisor, averages=every_bin, tightenable=every_bin, distinct=True)


def loss(plan: LaplacePlan, workload: Workload) -> Epsilon:
    """Check the plan, and return Δ × rate."""
    checks.release(plan.release, workload)
    return checks.rate(plan.rate) * checks.sensitivity(plan.sensitivities, workload)


def draws(plan: LaplacePlan, workload: Workload) -> int:
    """How many noisy values a run draws: one for each bin."""
    return workload.size


def seconds(plan: LaplacePlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    return noise.seconds(workload.size) + release_seconds(plan.release, workload.size)


def run(plan: LaplacePlan, rows: Rows, coarse: CoarseRun | None = None) -> Outcome:
    """Add noise to each count. Given a `coarse` run, draw the noise by tightening that run's."""
    counts, rate = rows.bin_counts(plan.sensitivities), checks.rate(plan.rate).exact
    if coarse is None:
        noisy = counts + noise.laplace(rate, len(counts))
    else:
        before = np.array(coarse.measurements, np.int64) - counts
        lower = checks.rate(coarse.plan.laplace.rate).exact
        noisy = counts + tighten(draws=before, fine=rate, coarse=lower, deadline=rows.deadline)
    return Outcome(loss(plan, rows.workload), counts=noisy, release=plan.release)
