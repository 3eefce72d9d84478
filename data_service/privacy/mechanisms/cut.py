"""Walk up nested bins, and stop at the first whose count + ν_j reaches cutoff + ρ.

ρ and each ν_j are one-sided geometric with rate ε. That bin and all later ones are reported.
`nested_counts` makes an added row raise the counts from some position i onwards by 1.

A stop before i happens on both tables with the same noise. For any other outcome:
- From the smaller table to the larger, raise ρ by 1. Earlier bins gained at most 1, so they
  still fall short. The stopping bin gained exactly 1, so it still stops.
- From the larger table to the smaller, raise the stopping bin's ν by 1. Earlier bins only fell.
Each map is one to one and raises one draw by 1, so the loss is ε.
"""

import numpy as np

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import CutPlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome, chosen
from data_service.privacy.properties import Properties


def properties(plan: CutPlan) -> Properties:
    """It has only the properties of any ε-private mechanism."""
    return Properties()


def loss(plan: CutPlan, workload: Workload) -> Epsilon:
    """Check the plan, and return its ε."""
    checks.require(len(workload.groups) == 1, "the bins are not one group")
    checks.require(sorted(plan.order) == list(range(workload.size)), "not an order of the bins")
    return checks.rate(plan.epsilon)


def seconds(plan: CutPlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    return noise.seconds(workload.size)


def run(plan: CutPlan, rows: Rows) -> Outcome:
    """Choose the first bin that reaches the noisy cutoff, and all that contain it."""
    counts = rows.nested_counts()
    epsilon = checks.rate(plan.epsilon)
    draws = noise.geometric(epsilon.exact, len(counts) + 1)
    reached = np.flatnonzero(counts + draws[1:] - draws[0] >= plan.cutoff)
    return chosen(plan.order[int(reached[0]) :] if len(reached) else [], epsilon)
