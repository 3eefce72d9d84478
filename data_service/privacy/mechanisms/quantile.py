"""The exponential mechanism over a grid's slots, once for each bin.

With n values in the bin, b of them below a slot and c up to its end, the slot's score is
s = min(0, q n − b, c − q n), and its weight is exp(rate × s / 2m), where m = max(q, 1 − q). A row
adds 1 to n, and 0 or 1 to b and c, so it moves s by at most m. That moves a weight, and the sum of
all weights, by at most exp(rate / 2) each. A row is in at most Δ bins, so the loss is Δ × rate.

The scan has the grid as one more axis, after the group's own.
"""

from fractions import Fraction

import numpy as np

from apexdp._common.limits import MAX_QUANTILE_BINS, MAX_QUANTILE_CELLS, MAX_QUANTILE_SLOTS
from apexdp._services.cells import Ints
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload, axis_of
from apexdp.v1.plan_pb2 import QuantilePlan
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows
from data_service.privacy.outcome import Outcome
from data_service.privacy.properties import Properties

_WHOLE = 10**6
_GREATEST_RATE = Epsilon.parse("1000000000")  # scores can differ by as little as a millionth


def properties(plan: QuantilePlan) -> Properties:
    """A row meets Δ exponential mechanisms, each of ε / Δ. So ρ = Δ (ε / Δ)² / 8 = ε² / 8Δ."""
    divisor = 8 * max(sum(plan.sensitivities), 1)
    return Properties(rho_divisor=divisor, counts_only=True, extra_axes=[plan.quantile.grid])


def loss(plan: QuantilePlan, workload: Workload) -> Epsilon:
    """Check the plan, and return Δ × rate."""
    checks.require(plan.quantile.millionths <= _WHOLE, "the share is above 1")
    checks.require(workload.size <= MAX_QUANTILE_BINS, "too many bins")
    slots = axis_of(plan.quantile.grid).slots
    checks.require(slots <= MAX_QUANTILE_SLOTS + 2, "too many slots")
    checks.require(slots * workload.size <= MAX_QUANTILE_CELLS, "too many cells")
    return checks.rate(plan.rate, _GREATEST_RATE) * checks.sensitivity(plan.sensitivities, workload)


def seconds(plan: QuantilePlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting."""
    slots = axis_of(plan.quantile.grid).slots
    return 1e-3 + 1e-6 * slots + workload.size * (0.15e-3 + 50e-9 * slots)


def run(plan: QuantilePlan, rows: Rows) -> Outcome:
    """Draw a slot of the grid for each bin."""
    size, rate = axis_of(plan.quantile.grid).slots, checks.rate(plan.rate, _GREATEST_RATE).exact
    found = [0] * rows.workload.size
    for place, group in enumerate(rows.workload.groups):
        points, counts = rows.in_some_bin(place, plan.sensitivities[place])
        slots = np.ascontiguousarray(points[-1])
        for index, (start, stop, inside) in zip(group.bins, rows.stretches(place), strict=True):
            histogram = np.zeros(size, np.int64)
            held = counts[start:stop] if inside is None else counts[start:stop] * inside
            np.add.at(histogram, slots[start:stop], held)
            found[index] = 1 + _draw(histogram[1:], plan.quantile.millionths, rate)
    return Outcome(loss(plan, rows.workload), counts=np.array(found, np.int64))


def _draw(histogram: Ints, share: int, rate: Fraction) -> int:
    through = np.cumsum(histogram)
    wanted = share * through[-1]  # ranks are in millionths, which is exact for 9e12 rows
    errors = np.maximum((through - histogram) * _WHOLE - wanted, wanted - through * _WHOLE).clip(0)
    scale = rate / (2 * max(share, _WHOLE - share))
    return noise.weighted_index(-float(scale) * errors, lambda at: (1, scale * int(errors[at])))
