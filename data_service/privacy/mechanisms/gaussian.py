"""Independent discrete Gaussian noise, on each count or on a strategy's measurements.

If a row moves the noisy integers by a vector of length d, the Rényi divergence of order a is at
most a d² / 2σ² (Canonne, Kamath and Steinke, 2020). That is ρ = μ² / 2, where μ = d / σ is the
loss returned here. A row moves at most Δ counts by 1 each, so d = √Δ. For a strategy, `strategies`
works d out from the matrices that are applied, and the groups' μ² add up.
"""

import math
from fractions import Fraction

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import GaussianPlan
from data_service.privacy import checks, noise, strategies
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, release_seconds, reports_every_bin
from data_service.privacy.properties import Properties


def properties(plan: GaussianPlan) -> Properties:
    """Its loss is μ and not an ε, so it runs only where the ledger counts in ρ = μ² / 2."""
    averages = reports_every_bin(plan.release)
    return Properties(
        pure=False,
        counts_only=bool(plan.strategies),
        averages=averages,
        distinct=not plan.strategies,
    )


def loss(plan: GaussianPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return its μ."""
    checks.release(plan.release, workload)
    if plan.strategies:
        checked = strategies.checked(plan.strategies, workload, 2)
        return Epsilon.root(sum((each.loss.exact**2 for each in checked), Fraction()))
    sensitivity = checks.sensitivity(plan.sensitivities, workload)
    return Epsilon.root(checks.rate(plan.rate).exact ** 2 * sensitivity)


def seconds(plan: GaussianPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    checked = strategies.checked(plan.strategies, workload, 2) if plan.strategies else []
    draws = [math.prod(each.shape) for each in checked] or [workload.size]
    # A Gaussian draw takes up to three Laplace draws. `run` checks the plan twice.
    measuring = sum(noise.seconds(3 * each) for each in draws) + 2 * sum(x.seconds for x in checked)
    return measuring + release_seconds(plan.release, workload.size)


def run(plan: GaussianPlan, rows: Rows) -> Outcome:
    """Add noise to each count, or to each strategy's measurements."""
    lost = loss(plan, rows.workload)
    if not plan.strategies:
        counts = rows.bin_counts(plan.sensitivities)
        noisy = counts + noise.gaussian(checks.rate(plan.rate).exact, len(counts))
        return Outcome(lost, counts=noisy, release=plan.release)
    measured = []
    for place, strategy in enumerate(strategies.checked(plan.strategies, rows.workload, 2)):
        values = strategy.measure(*rows.in_some_bin(place))
        measured.append((strategy, values + noise.gaussian(strategy.rate, len(values))))
    return Outcome(lost, measured=measured, release=plan.release)
