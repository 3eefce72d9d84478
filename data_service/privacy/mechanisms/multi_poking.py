"""Ever finer looks at the counts, until one shows every bin clearly above or below the threshold.

Each look is called a poke. The finest noise is drawn first, and each coarser noise is made from the
next finer one without looking at the counts. So the noisy counts of poke j are a Laplace release at
rate_j, and all earlier pokes are post-processing of them. Stopping at j, and what is reported then,
depends on pokes 1 to j alone, so that outcome loses Δ × rate_j.
"""

from itertools import pairwise

import numpy as np

from apexdp._common.limits import MAX_POKES
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import MultiPokingPlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, chosen
from data_service.privacy.properties import Properties


def properties(plan: MultiPokingPlan) -> Properties:
    """It has the usual ρ, and reads only each bin's count. Stopping early saves no ρ."""
    return Properties(distinct=True)


def loss(plan: MultiPokingPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return the loss of the last poke, which is the worst case."""
    checks.require(1 <= len(plan.pokes) <= MAX_POKES, "too few or too many pokes")
    rates = [checks.rate(poke.rate) for poke in plan.pokes]
    checks.require(all(a < b for a, b in pairwise(rates)), "the pokes' rates do not rise")
    return rates[-1] * checks.sensitivity(plan.sensitivities, workload)


def seconds(plan: MultiPokingPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    rates = [checks.rate(poke.rate).exact for poke in plan.pokes]
    steps = (
        noise.coarsening_seconds(workload.size, fine, coarse) for coarse, fine in pairwise(rates)
    )
    return noise.seconds(workload.size) + sum(steps)


def run(plan: MultiPokingPlan, rows: Rows) -> Outcome:
    """Choose the bins above the threshold. The loss is that of the poke that decided."""
    counts = rows.bin_counts(plan.sensitivities)
    rates = [checks.rate(poke.rate) for poke in plan.pokes]
    levels = [noise.laplace(rates[-1].exact, len(counts))]
    for fine, coarse in pairwise(reversed(rates)):
        levels.append(noise.coarsen(levels[-1], fine.exact, coarse.exact))

    # Each poke decides every bin again. The accuracy rests on that: a wrong decision does no harm
    # while another bin is undecided.
    for poke, level in zip(plan.pokes, reversed(levels), strict=True):
        noisy = counts + level
        above = noisy >= poke.high
        if (above | (noisy <= poke.low)).all():
            break
    sensitivity = checks.sensitivity(plan.sensitivities, rows.workload)
    return chosen(np.flatnonzero(above), checks.rate(poke.rate) * sensitivity)
