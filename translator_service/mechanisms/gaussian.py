"""Discrete Gaussian noise on each count, or on a strategy's measurements if that loses less.

The price is μ, the L2 sensitivity over σ. Squares of μ add up over groups, and a row in Δ bins
has the L2 sensitivity √Δ. Accuracy is argued as for `laplace` and `strategy`.
"""

from fractions import Fraction

from apexdp._services.epsilon import Epsilon
from apexdp.v1.plan_pb2 import GaussianPlan, Plan
from translator_service.calibration import gaussian_tails
from translator_service.leftovers import rate_for
from translator_service.mechanisms.strategy import calibrated
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Target, TopK

USAGE = Usage(
    "gaussian",
    averages=True,
    distinct=True,
    leftovers=True,
    needs_delta=True,
    restriction="gaussian runs only on a dataset with a delta, and never for a quantile.",
)


def offer(shape: Shape, target: Target) -> Offer | None:
    """The cheaper of noise on each count and noise on the tuned strategies."""
    if isinstance(target, TopK) and target.k == shape.bins:
        return None
    rate = rate_for(gaussian_tails, shape, target)
    loss = Epsilon.root(rate.exact**2 * shape.sensitivity)
    plan = GaussianPlan(rate=rate.to_message(), sensitivities=shape.sensitivities)
    if shape.gaussian_strategies:
        losses, strategies = calibrated(shape.gaussian_strategies, target)
        total = Epsilon.root(sum((each.exact**2 for each in losses), Fraction()))
        if total < loss:
            loss, plan = total, GaussianPlan(strategies=strategies)
    plan.release.CopyFrom(target.release)
    return priced(Plan(gaussian=plan), loss)
