"""A set of k bins, drawn as a whole with weight exp(ε s / 2).

A wrong set scores −gap or less, so it weighs at most q = exp(−ε gap / 2), and all sets but one
may be wrong. The true top k score some s ≥ 0. If s ≥ gap they weigh at least 1 / q. Otherwise the
set that swaps the k-th bin for the next scores −s and is right too, and the two weigh at least 2.
"""

import math

from scipy.special import expit

from apexdp._common.limits import MAX_JOINT_CLASSES
from apexdp.v1.plan_pb2 import JointTopKPlan, Plan
from translator_service.calibration import least_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Target, TopK

USAGE = Usage("joint_top_k")


def offer(shape: Shape, target: Target) -> Offer | None:
    """The least ε that meets the target, if that is a top k of not too many bins."""
    if not isinstance(target, TopK) or target.k == shape.bins:
        return None
    if target.k * shape.bins > MAX_JOINT_CLASSES:
        return None
    log_wrong_sets = math.log(math.comb(shape.bins, target.k) - 1)

    def failure(epsilon: float) -> float:
        lead = epsilon * target.gap / 2
        return float(expit(log_wrong_sets - lead - min(math.log(2), lead)))

    epsilon = least_rate(failure, target.beta)
    plan = JointTopKPlan(epsilon=epsilon.to_message(), k=target.k)
    return priced(Plan(joint_top_k=plan), epsilon, rho_divisor=8)
