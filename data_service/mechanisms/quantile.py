"""The exponential mechanism over a grid's slots, once for each bin.

With n values in the bin, b of them below a slot and c up to its end, the slot's score is
s = min(0, q n − b, c − q n), and its weight is exp(rate × s / 2m), where m = max(q, 1 − q). A row
adds 1 to n, and 0 or 1 to b and c, so it moves s by at most m. That moves a weight, and the sum of
all weights, by at most exp(rate / 2) each. A row is in at most Δ bins, so the loss is Δ × rate.

The scan has the grid as one more axis, after the group's own.
"""

from fractions import Fraction

import numpy as np

from apexdp._cells import Ints, membership
from apexdp._epsilon import Epsilon
from apexdp._limits import MAX_QUANTILE_BINS, MAX_QUANTILE_CELLS, MAX_QUANTILE_SLOTS
from apexdp._workload import Group, Workload, axis_of
from apexdp.v1.plan_pb2 import QuantilePlan
from data_service import checks, noise
from data_service.counting import Rows
from data_service.outcome import Outcome
from data_service.table import seconds_left

_WHOLE = 10**6


def loss(plan: QuantilePlan, workload: Workload) -> Epsilon:
    checks.require(plan.quantile.millionths <= _WHOLE, "the share is above 1")
    checks.require(workload.size <= MAX_QUANTILE_BINS, "too many bins")
    slots = axis_of(plan.quantile.grid).slots
    checks.require(slots <= MAX_QUANTILE_SLOTS + 2, "too many slots")
    checks.require(slots * workload.size <= MAX_QUANTILE_CELLS, "too many cells")
    return checks.rate(plan.rate) * checks.sensitivity(plan.sensitivities, workload)


def run(plan: QuantilePlan, rows: Rows) -> Outcome:
    size, rate = axis_of(plan.quantile.grid).slots, checks.rate(plan.rate).exact
    found = [0] * rows.workload.size
    for place, group in enumerate(rows.workload.groups):
        points, counts = rows.in_some_bin(place, plan.sensitivities[place])
        points = np.ascontiguousarray(points)
        for index, condition in zip(group.bins, group.conditions, strict=True):
            seconds_left(rows.deadline)
            members = membership(Group(group.axes, [index], [condition]), points[:-1])
            histogram = np.zeros(size, np.int64)
            for inside in map(slice, members.starts, members.stops):
                np.add.at(histogram, points[-1, inside], counts[inside])
            found[index] = 1 + _draw(histogram[1:], plan.quantile.millionths, rate)
    return Outcome(epsilon=loss(plan, rows.workload).to_message(), counts=found)


def _draw(histogram: Ints, share: int, rate: Fraction) -> int:
    through = np.cumsum(histogram)
    wanted = share * through[-1]  # ranks are in millionths, which is exact for 9e12 rows
    errors = np.maximum((through - histogram) * _WHOLE - wanted, wanted - through * _WHOLE).clip(0)
    scale = rate / (2 * max(share, _WHOLE - share))
    return noise.weighted_index(-float(scale) * errors, lambda at: (1, scale * int(errors[at])))
