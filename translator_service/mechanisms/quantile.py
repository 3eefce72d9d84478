"""One slot of a grid for each bin, drawn with weight exp(rate × s / 2m).

A slot's score s is minus its error in ranks, and m = max(q, 1 − q). The true quantile's slot
scores 0, and each of the others is wrong only if it scores below −α. Bins fail independently.
"""

import math
from fractions import Fraction

from scipy.special import expit

from apexdp._services.workload import MalformedWorkload, axis_of
from apexdp.v1.plan_pb2 import Plan, QuantilePlan
from translator_service.calibration import each_of, least_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import QuantileTarget

USAGE = Usage("cut", quantiles=True)

# Errors can differ by a millionth of a rank. Telling those apart takes rates of up to 1e9.
_DECADES = 21


def offer(shape: Shape, target: QuantileTarget) -> Offer | None:
    """The least rate at which every bin's quantile is within the target's error in ranks."""
    quantile = target.quantile
    share = quantile.millionths / 10**6
    if share > 1:
        return None
    try:
        log_others = math.log(max(len(axis_of(quantile.grid).edges), 1))
    except MalformedWorkload:
        return None
    step = Fraction(math.gcd(quantile.millionths, 10**6), 10**6)  # every error is a multiple
    lead = float((Fraction(repr(target.alpha)) // step + 1) * step) / (2 * max(share, 1 - share))
    risk = each_of(shape.bins, target.beta)
    rate = least_rate(lambda rate: expit(log_others - rate * lead), risk, _DECADES)
    plan = QuantilePlan(
        rate=rate.to_message(), sensitivities=shape.sensitivities, quantile=quantile
    )
    return priced(
        Plan(quantile=plan), rate * shape.sensitivity, rho_divisor=8 * max(shape.sensitivity, 1)
    )
