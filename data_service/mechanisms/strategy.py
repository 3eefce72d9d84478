"""The matrix mechanism: measure A x with Laplace noise, and estimate the bins from that.

A row moves a group's A x by at most Δ in all, which `strategies` works out from the matrices that
are applied. Noise of rate ε / Δ loses ε, and the groups' losses add up. The estimate is
post-processing.
"""

import numpy as np

from apexdp._epsilon import Epsilon
from apexdp._workload import Workload
from apexdp.v1.plan_pb2 import StrategyPlan
from data_service import checks, noise, strategies
from data_service.counting import Rows
from data_service.outcome import Outcome, released


def loss(plan: StrategyPlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    return sum((each.loss for each in strategies.checked(plan.strategies, workload, 1)), Epsilon())


def run(plan: StrategyPlan, rows: Rows) -> Outcome:
    noisy, total = np.zeros(rows.workload.size, np.int64), Epsilon()
    checked = strategies.checked(plan.strategies, rows.workload, 1)
    for place, strategy in enumerate(checked):
        measured = strategy.measure(*rows.in_some_bin(place))
        measured += noise.laplace(strategy.rate, len(measured))
        noisy[strategy.group.bins] = strategy.estimate(measured)
        total += strategy.loss
    return released(noisy, plan.release, total)
