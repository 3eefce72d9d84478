"""Independent discrete Laplace noise on each count.

A row moves at most Δ counts, each by 1, because `bin_counts` drops any row that would move more.
Each moved count changes an output's probability by at most exp(rate), so the loss is Δ × rate.
"""

from apexdp._epsilon import Epsilon
from apexdp._workload import Workload
from apexdp.v1.plan_pb2 import LaplacePlan
from data_service import checks, noise
from data_service.counting import Rows
from data_service.outcome import Outcome, released


def loss(plan: LaplacePlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    return checks.rate(plan.rate) * checks.sensitivity(plan.sensitivities, workload)


def run(plan: LaplacePlan, rows: Rows) -> Outcome:
    counts = rows.bin_counts(plan.sensitivities)
    noisy = counts + noise.laplace(checks.rate(plan.rate).exact, len(counts))
    return released(noisy, plan.release, loss(plan, rows.workload))
