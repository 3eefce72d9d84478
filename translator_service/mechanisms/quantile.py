"""Slots of a grid for each bin, with intervals. Bins fail independently.

`quantile_searches` finds the rates for one bin. This module shares β among the bins, and chooses
between an approximate search and an exact one.
"""

import math
from dataclasses import replace

from apexdp._common.limits import MAX_TOTAL, MAX_WEIGHT
from apexdp._services.workload import MalformedWorkload, axis_of
from apexdp.v1 import plan_pb2 as pb
from translator_service.calibration import each_of
from translator_service.offers import Offer, Usage, priced
from translator_service.quantile_searches import WHOLE, QuantileTarget, Searches
from translator_service.shape import Shape

USAGE = Usage("cut", quantiles=True, leftovers=True)

_MOST_ROWS = MAX_TOTAL // MAX_WEIGHT  # the data service finds no quantile of a larger table
_LEFTOVER_SHARE = 0.01  # of β
_SHARES = {
    pb.QUANTILE_KIND_MINIMUM: range(1),
    pb.QUANTILE_KIND_DISCRETE: range(WHOLE + 1),
    pb.QUANTILE_KIND_INTERPOLATED: range(WHOLE + 1),
    pb.QUANTILE_KIND_MAXIMUM: range(WHOLE, WHOLE + 1),
}


def offer(shape: Shape, target: QuantileTarget) -> Offer | None:
    """The cheapest plan with which every bin's quantiles are within the target's error in ranks."""
    quantile, slots = target.quantile, _slots(target.quantile)
    shares_fit = all(each.millionths in _SHARES.get(each.kind, ()) for each in quantile.wanted)
    if slots < 1 or quantile.millionths > WHOLE or not shares_fit:
        return None
    searches = Searches(quantile=quantile, slots=slots, concentrated=target.concentrated)
    sensitivities = shape.sensitivities
    if target.alpha > _MOST_ROWS:  # no answer can be that far off, so no row is counted
        sensitivities = [0] * len(sensitivities)
        plan = _approximate(searches, shape, replace(target, alpha=1.0))
    elif quantile.wanted:
        risk = each_of(shape.bins + shape.leftover_bins, target.beta)
        plans = [pb.QuantilePlan(search=searches.exact(risk))]
        plans += [_approximate(searches, shape, target)] if target.alpha > 0.5 else []
        plan = min(plans, key=lambda each: searches.loss(each.search))
    else:
        plan = _approximate(searches, shape, target)
    plan.MergeFrom(
        pb.QuantilePlan(
            sensitivities=sensitivities,
            quantile=quantile,
            radii=searches.radii,
            concentrated=target.concentrated,
        )
    )
    return priced(
        pb.Plan(quantile=plan),
        searches.loss(plan.search) * sum(sensitivities),
        rho_divisor=(8 if target.concentrated else 2) * max(sum(sensitivities), 1),
    )


def _slots(quantile: pb.Quantile) -> int:
    """How many slots the grid has besides NULL's, or 0 if it is malformed."""
    if quantile.HasField("rounded"):
        slots = quantile.rounded.greatest - quantile.rounded.least + 1
        return slots if slots <= 2**55 else 0
    try:
        return axis_of(quantile.grid).slots - 1
    except MalformedWorkload:
        return 0


def _approximate(searches: Searches, shape: Shape, target: QuantileTarget) -> pb.QuantilePlan:
    """Leftover bins get little of β, and about the least error at which they cost no more.

    If that is above the error that they are allowed, they are treated as the other bins are.
    """
    if shape.leftover_bins:
        search = searches.within(
            target.alpha, each_of(shape.bins, target.beta * (1 - _LEFTOVER_SHARE))
        )
        risk = each_of(shape.leftover_bins, target.beta * _LEFTOVER_SHARE)
        widest = float(min(math.ceil(target.alpha) * shape.leftover_factor, _MOST_ROWS))
        errors = [each for factor in (1.5, 2, 3, 5) if (each := factor * target.alpha) < widest]
        for alpha in (*errors, widest):
            if searches.loss(wider := searches.within(alpha, risk)) <= searches.loss(search):
                return pb.QuantilePlan(
                    search=search, leftover_bins=shape.leftover_bins, leftover_search=wider
                )
    risk = each_of(shape.bins + shape.leftover_bins, target.beta)
    return pb.QuantilePlan(search=searches.within(target.alpha, risk))
