"""Independent noise on each count. The bins fail independently."""

from apexdp._services.epsilon import Epsilon
from apexdp.v1.plan_pb2 import LaplacePlan, Plan
from translator_service.calibration import laplace_tails
from translator_service.leftovers import rate_for
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Counts, Target, TopK

USAGE = Usage("laplace", averages=True, distinct=True, leftovers=True)


def offer(shape: Shape, target: Target) -> Offer:
    """The least noise rate that meets the target. It applies to every workload."""
    sensitivities = shape.sensitivities
    if isinstance(target, TopK) and target.k == shape.bins:  # every bin wins, so no row is counted
        rate, sensitivities = Epsilon.parse("1"), [0] * len(sensitivities)
    else:
        rate = rate_for(laplace_tails, shape, target)
    plan = LaplacePlan(rate=rate.to_message(), sensitivities=sensitivities, release=target.release)
    return priced(
        Plan(laplace=plan),
        rate * sum(sensitivities),
        rho_divisor=2 * max(sum(sensitivities), 1),
        tightenable=isinstance(target, Counts),
    )
