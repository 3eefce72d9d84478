"""The k highest counts after one-sided geometric noise. The noisy counts are never released.

Between neighbours, all counts move the same way, each by 0 or 1. So raising the noise of the k
winners by 1 keeps them winning on the other table, under the same order for ties. That map is
one to one and costs exp(−rate) for each winner, so the loss is k × rate however the bins overlap.
Noise is only ever raised, which is why it needs no lower tail.
"""

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import LaplaceTopKPlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import (
    RANKING_SECONDS_A_BIN,
    Outcome,
    chosen,
    highest,
)
from data_service.privacy.properties import Properties


def properties(plan: LaplaceTopKPlan) -> Properties:
    """It has the usual ρ, and reads only each bin's count."""
    return Properties(distinct=True)


def loss(plan: LaplaceTopKPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return k × rate."""
    return checks.rate(plan.rate) * checks.top(plan.k, workload)


def seconds(plan: LaplaceTopKPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    return noise.seconds(workload.size) + RANKING_SECONDS_A_BIN * workload.size


def run(plan: LaplaceTopKPlan, rows: Rows) -> Outcome:
    """Choose the k bins with the highest noisy counts."""
    counts = rows.bin_counts()
    noisy = counts + noise.geometric(checks.rate(plan.rate).exact, len(counts))
    return chosen(highest(noisy, plan.k), loss(plan, rows.workload))
