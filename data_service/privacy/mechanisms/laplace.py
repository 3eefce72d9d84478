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
from data_service.privacy.outcome import Outcome, release_seconds, released
from data_service.privacy.tightening import refine


def loss(plan: LaplacePlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    return checks.rate(plan.rate) * checks.sensitivity(plan.sensitivities, workload)


def measurements(plan: LaplacePlan, workload: Workload) -> int:
    return workload.size


def seconds(plan: LaplacePlan, workload: Workload) -> float:
    return noise.seconds(workload.size) + release_seconds(plan.release, workload.size)


def run(plan: LaplacePlan, rows: Rows, coarse: CoarseRun | None = None) -> Outcome:
    counts, rate = rows.bin_counts(plan.sensitivities), checks.rate(plan.rate).exact
    if coarse is None:
        noisy = counts + noise.laplace(rate, len(counts))
    else:
        before = np.array(coarse.measurements, np.int64) - counts
        lower = checks.rate(coarse.plan.laplace.rate).exact
        noisy = counts + refine(draws=before, fine=rate, coarse=lower, deadline=rows.deadline)
    return released(noisy, plan.release, loss(plan, rows.workload))
