"""The k highest counts after one-sided noise, at a price that ignores overlap."""

from apexdp.v1.plan_pb2 import LaplaceTopKPlan, Plan
from translator_service.calibration import geometric_tails, independent_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Target, TopK

USAGE = Usage("laplace_top_k")


def offer(shape: Shape, target: Target) -> Offer | None:
    """The least noise rate that meets the target, if that is a top k of more than k bins."""
    if not isinstance(target, TopK) or target.k == shape.bins:
        return None
    rate = independent_rate(geometric_tails, shape.bins, target)
    plan = LaplaceTopKPlan(rate=rate.to_message(), k=target.k)
    return priced(Plan(laplace_top_k=plan), rate * target.k)
