"""Independent discrete Gaussian noise, on each count or on a strategy's measurements.

If a row moves the noisy integers by a vector of length d, the Rényi divergence of order a is at
most a d² / 2σ² (Canonne, Kamath and Steinke, 2020). That is ρ = μ² / 2, where μ = d / σ is the
loss returned here. A row moves at most Δ counts by 1 each, so d = √Δ. For a strategy, `strategies`
works d out from the matrices that are applied, and the groups' μ² add up.
"""

import math
from fractions import Fraction

import numpy as np

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import GaussianPlan
from data_service.privacy import checks, noise, strategies
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, released


def loss(plan: GaussianPlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    if plan.strategies:
        checked = strategies.checked(plan.strategies, workload, 2)
        return Epsilon.root(sum((each.loss.exact**2 for each in checked), Fraction()))
    sensitivity = checks.sensitivity(plan.sensitivities, workload)
    return Epsilon.root(checks.rate(plan.rate).exact ** 2 * sensitivity)


def seconds(plan: GaussianPlan, workload: Workload) -> float:
    checked = strategies.checked(plan.strategies, workload, 2) if plan.strategies else []
    draws = [math.prod(each.shape) for each in checked] or [workload.size]
    # A Gaussian draw takes up to three Laplace draws. `run` checks the plan twice.
    measuring = sum(noise.seconds(3 * each) for each in draws) + 2 * sum(x.seconds for x in checked)
    return measuring + release_seconds(plan.release, workload.size)


def run(plan: GaussianPlan, rows: Rows) -> Outcome:
    if plan.strategies:
        noisy = np.zeros(rows.workload.size, np.int64)
        checked = strategies.checked(plan.strategies, rows.workload, 2)
        for place, strategy in enumerate(checked):
            measured = strategy.measure(*rows.in_some_bin(place))
            measured += noise.gaussian(strategy.rate, len(measured))
            noisy[strategy.group.bins] = strategy.estimate(measured)
    else:
        counts = rows.bin_counts(plan.sensitivities)
        noisy = counts + noise.gaussian(checks.rate(plan.rate).exact, len(counts))
    return released(noisy, plan.release, loss(plan, rows.workload))
