"""The matrix mechanism: measure A x with Laplace noise, and estimate the bins from that.

A row moves a group's A x by at most Δ in all, which `strategies` works out from the matrices that
are applied. Noise of rate ε / Δ loses ε, and the groups' losses add up. Estimating the bins is
left to `data_service.postprocessing`.
"""

import math

import numpy as np

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.data_pb2 import CoarseRun
from apexdp.v1.plan_pb2 import StrategyPlan
from data_service.privacy import checks, noise, strategies
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, reports_every_bin
from data_service.privacy.properties import Properties
from data_service.privacy.tightening import tighten


def properties(plan: StrategyPlan) -> Properties:
    """It has the usual ρ, and its weights multiply the counts."""
    return Properties(counts_only=True, tightenable=reports_every_bin(plan.release))


def loss(plan: StrategyPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return the sum of its groups' losses."""
    checks.release(plan.release, workload)
    return sum((each.loss for each in strategies.checked(plan.strategies, workload, 1)), Epsilon())


def draws(plan: StrategyPlan, workload: Workload) -> int:
    """How many noisy values a run draws: one for each row of each group's matrix."""
    return sum(math.prod(each.shape) for each in strategies.checked(plan.strategies, workload, 1))


def seconds(plan: StrategyPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    checked = strategies.checked(plan.strategies, workload, 1)
    measuring = sum(each.seconds + noise.seconds(math.prod(each.shape)) for each in checked)
    return measuring + release_seconds(plan.release, workload.size)


def run(plan: StrategyPlan, rows: Rows, coarse: CoarseRun | None = None) -> Outcome:
    """Add noise to A x. Given a `coarse` run, draw the noise by tightening that run's."""
    measured, drawn = [], 0
    for place, strategy in enumerate(strategies.checked(plan.strategies, rows.workload, 1)):
        values = strategy.measure(*rows.in_some_bin(place))
        if coarse is None:
            values += noise.laplace(strategy.rate, len(values))
        else:
            before = np.array(coarse.measurements[drawn : drawn + len(values)], np.int64)
            lower = checks.rate(coarse.plan.strategy.strategies[place].epsilon).exact
            lower /= strategy.sensitivity
            values += tighten(
                before - values, fine=strategy.rate, coarse=lower, deadline=rows.deadline
            )
        measured.append((strategy, values))
        drawn += len(values)
    total = sum((strategy.loss for strategy, _ in measured), Epsilon())
    return Outcome(total, measured=measured, release=plan.release)
