"""Calibration for leftover bins, which hold the rows whose key is NULL or undeclared.

They get the same noise as the other bins, but a wider error bound. So they take very little of β,
and hardly raise the price.
"""

import math

import numpy as np

from apexdp._services.epsilon import Epsilon
from translator_service.calibration import Tails, independent_rate, least_rate
from translator_service.shape import Shape
from translator_service.target import Target


def rate_for(tails: Tails, shape: Shape, target: Target) -> Epsilon:
    """`independent_rate` for a shape, whose leftover bins may be less accurate."""
    if not shape.leftover_bins:
        return independent_rate(tails, shape.bins, target)
    margins = np.array([1.0, shape.leftover_factor]) * target.margin
    sizes = np.array([shape.bins, shape.leftover_bins])

    def failure(rate: float) -> float:
        with np.errstate(divide="ignore"):
            return -math.expm1(sizes @ np.log1p(-np.minimum(2 * tails(rate, margins), 1)))

    return least_rate(failure, target.beta)
