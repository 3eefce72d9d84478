"""Joint noise z with weight exp(−ε max |z_i|). It fails only if that maximum reaches the margin.

(2r + 1)^L − (2r − 1)^L points have the maximum r, which gives the tail as a sum. Where that sum
is long, z is compared with the rounded continuous law, whose maximum is Gamma(L) / ε: no point's
probability differs by more than exp(ε).
"""

import math

import numpy as np
from scipy.special import gammaincc

from apexdp._common.limits import MAX_CUBE_BINS
from apexdp.v1.plan_pb2 import CubePlan, Plan
from translator_service.calibration import least_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Target

USAGE = Usage("cube", averages=True, distinct=True)

_MOST_TERMS = 2048


def offer(shape: Shape, target: Target) -> Offer | None:
    """The least ε that meets the target, unless there are too many bins."""
    if shape.bins > MAX_CUBE_BINS:
        return None
    epsilon = least_rate(lambda rate: _tail(shape.bins, rate, target.margin), target.beta)
    plan = CubePlan(epsilon=epsilon.to_message(), release=target.release)
    return priced(Plan(cube=plan), epsilon)


def _tail(bins: int, epsilon: float, margin: int) -> float:
    terms = math.ceil((2 * bins + 80) / epsilon) + 2  # the rest weigh under 1e-25
    if terms > _MOST_TERMS:
        return math.exp(epsilon) * float(gammaincc(bins, epsilon * (margin - 0.5)))
    radii = np.arange(1, terms)
    shell = -np.expm1(bins * np.log1p(-2 / (2 * radii + 1)))
    logs = np.append(0.0, bins * np.log(2 * radii + 1) + np.log(shell) - epsilon * radii)
    weights = np.exp(logs - logs.max())
    return float(weights[margin:].sum() / weights.sum())
