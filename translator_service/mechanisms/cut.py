"""One position in nested bins: the first whose noisy count reaches a noisy cutoff.

Each comparison's noise is discrete Laplace. The walk is wrong if it stops at a low bin, which any
of them can cause, or if it passes the first high bin, which only that one can. So the cutoff sits
nearer to the high side, where the two risks are equal.
"""

import math

from apexdp.v1.plan_pb2 import CutPlan, Plan
from translator_service.calibration import laplace_tail, least_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Iceberg, Target

USAGE = Usage("cut")


def offer(shape: Shape, target: Target) -> Offer | None:
    """The least ε that meets the target, if that is a threshold on nested bins."""
    if not isinstance(target, Iceberg) or shape.nesting is None:
        return None
    epsilon = least_rate(lambda rate: _best_split(shape.bins, target.span, rate)[0], target.beta)
    _, lift = _best_split(shape.bins, target.span, float(epsilon))
    plan = CutPlan(
        epsilon=epsilon.to_message(), order=shape.nesting.tolist(), cutoff=target.low + lift
    )
    return priced(Plan(cut=plan), epsilon)


def _best_split(bins: int, span: int, rate: float) -> tuple[float, int]:
    """The least failure rate, and how far above the low counts the cutoff is for it."""

    def failure(lift: int) -> float:
        early, late = laplace_tail(rate, lift), laplace_tail(rate, span - lift)
        return (bins - 1) * early + max(early, late)

    balanced = min((span + math.log(max(bins - 1, 1)) / rate) / 2, span)
    return min((failure(lift), lift) for lift in (math.floor(balanced), math.ceil(balanced)))
