"""The matrix mechanism: measure A x with Laplace noise, and estimate the bins from that.

A row moves a group's A x by at most Δ in all, which `strategies` works out from the matrices that
are applied. Noise of rate ε / Δ loses ε, and the groups' losses add up. The estimate is
post-processing.
"""

import math

import numpy as np

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.data_pb2 import CoarseRun
from apexdp.v1.plan_pb2 import StrategyPlan
from data_service.privacy import checks, noise, strategies
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, released
from data_service.privacy.tightening import refine


def loss(plan: StrategyPlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    return sum((each.loss for each in strategies.checked(plan.strategies, workload, 1)), Epsilon())


def measurements(plan: StrategyPlan, workload: Workload) -> int:
    return sum(math.prod(each.shape) for each in strategies.checked(plan.strategies, workload, 1))


def seconds(plan: StrategyPlan, workload: Workload) -> float:
    checked = strategies.checked(plan.strategies, workload, 1)
    measuring = sum(each.seconds + noise.seconds(math.prod(each.shape)) for each in checked)
    return measuring + release_seconds(plan.release, workload.size)


def run(plan: StrategyPlan, rows: Rows, coarse: CoarseRun | None = None) -> Outcome:
    noisy, total = np.zeros(rows.workload.size, np.int64), Epsilon()
    kept: list[int] = []
    for place, strategy in enumerate(strategies.checked(plan.strategies, rows.workload, 1)):
        measured = strategy.measure(*rows.in_some_bin(place))
        if coarse is None:
            measured += noise.laplace(strategy.rate, len(measured))
        else:
            before = np.array(coarse.measurements[len(kept) : len(kept) + len(measured)], np.int64)
            lower = checks.rate(coarse.plan.strategy.strategies[place].epsilon).exact
            lower /= strategy.sensitivity
            measured += refine(
                draws=before - measured, fine=strategy.rate, coarse=lower, deadline=rows.deadline
            )
        noisy[strategy.group.bins] = strategy.estimate(measured)
        kept += measured.tolist()
        total += strategy.loss
    outcome = released(noisy, plan.release, total)
    if not plan.release.WhichOneof("selection"):
        outcome.measurements.extend(kept)
    return outcome
