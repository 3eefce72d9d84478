"""Independent noise on each count.

A count fails if its noise reaches the margin either way. An iceberg bin can be wrong in only one
direction, so only one tail counts. The bins fail independently.
"""

from apexdp._epsilon import Epsilon
from apexdp.v1.plan_pb2 import LaplacePlan, Plan
from translator_service.calibration import each_of, laplace_tail, least_rate, ranking_rate
from translator_service.offers import Offer, priced
from translator_service.shape import Shape
from translator_service.target import Counts, Target, TopK


def offer(shape: Shape, target: Target) -> Offer:
    sensitivities = shape.sensitivities
    if not isinstance(target, TopK):
        tails = 2 if isinstance(target, Counts) else 1
        rate = least_rate(
            lambda rate: tails * laplace_tail(rate, target.margin), each_of(shape.bins, target.beta)
        )
    elif target.k < shape.bins:
        rate = ranking_rate(shape.bins, target.k, target.gap, target.beta, one_sided=False)
    else:  # every bin is reported, so no row need count
        rate, sensitivities = Epsilon.parse("1"), [0] * len(sensitivities)
    plan = LaplacePlan(rate=rate.to_message(), sensitivities=sensitivities, release=target.release)
    return priced(Plan(laplace=plan), rate * sum(sensitivities))
