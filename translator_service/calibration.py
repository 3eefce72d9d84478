"""Calibration: finding the most noise that still meets an accuracy target.

Noise is described by its rate, the inverse of its scale. A lower rate means more noise and a lower
privacy loss. β is the probability with which an answer may miss its target. This module has the
search for the lowest sufficient rate, and the tail probabilities that mechanisms share.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr

from apexdp._services.cells import Floats
from apexdp._services.epsilon import Epsilon
from translator_service.target import Counts, Target, TopK

# Given the rate of a noise z and some integers, returns P(z ≥ value) for each, or an upper bound.
Tails: TypeAlias = Callable[[float, Floats], Floats]

# The rates that are searched have six significant digits. They run from 1e-12 up to 1e6, unless the
# caller asks for more decades.
_PER_DECADE = 900_000
_DECADES = 18

LEAST_RATE = Epsilon(10**6)


class NoRateIsEnough(Exception):
    """Even the highest rate misses the target, so the mechanism must not be offered."""


def _rate(index: int) -> Epsilon:
    """The rate at an index of the increasing sequence that `least` searches."""
    decade, digits = divmod(index, _PER_DECADE)
    return Epsilon((100_000 + digits) * 10 ** (decade + 1))


def least(enough: Callable[[float], bool], decades: int = _DECADES) -> Epsilon:
    """The lowest rate for which `enough` is true, found by bisection.

    Every search starts from the same interval. So a looser test never gets a higher rate, even
    where a bound is not quite monotone in the rate. Raises `NoRateIsEnough` if the highest rate
    fails the test.
    """
    low, high = -1, decades * _PER_DECADE
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(float(_rate(middle))) else (middle, high)
    if high == decades * _PER_DECADE and not enough(float(_rate(high))):
        raise NoRateIsEnough
    return _rate(high)


def least_rate(failure: Callable[[float], float], beta: float, decades: int = _DECADES) -> Epsilon:
    """The lowest rate whose probability of `failure` is within β, with a margin for rounding."""
    return least(lambda rate: failure(rate) <= beta * (1 - 1e-9), decades)


def laplace_tail(rate: float, margin: int) -> float:
    """P(z ≥ margin) for discrete Laplace noise, where margin ≥ 0."""
    return math.exp(-rate * margin) / (1 + math.exp(-rate))


def each_of(bins: int, beta: float) -> float:
    """The probability with which each of some independent bins may fail, for β in total."""
    return -math.expm1(math.log1p(-beta) / bins)


def laplace_tails(rate: float, values: Floats) -> Floats:
    """P(z ≥ value) for discrete Laplace noise, for integers of either sign."""
    far = np.exp(-rate * np.maximum(values, 1 - values)) / (1 + math.exp(-rate))
    return np.where(values > 0, far, 1 - far)


def geometric_tails(rate: float, values: Floats) -> Floats:
    """P(z ≥ value) for geometric noise, which is never negative."""
    return np.exp(-rate * np.maximum(values, 0))


def gaussian_tails(rate: float, values: Floats) -> Floats:
    """P(z ≥ value) for discrete Gaussian noise with σ = 1 / rate.

    Up to σ = 100 the probabilities are summed directly. Beyond that, this returns an upper bound
    from continuous Gaussian noise, using that z stays within 1 of it.
    """
    if rate < 0.01:
        return ndtr(rate * (1 - values))
    far = math.ceil(13 / rate)  # the values beyond this have a probability below 1e-36
    weights = np.exp(-0.5 * (rate * np.arange(far + 1, -far - 1, -1)) ** 2)
    from_above = np.cumsum(weights)
    places = np.clip(far + 1 - values, 0, 2 * far + 1).astype(np.int64)
    found: Floats = from_above[places] / from_above[-1]
    return found


def independent_rate(tails: Tails, bins: int, target: Target) -> Epsilon:
    """The lowest rate at which independent noise on each count meets a target.

    A reported count fails if its noise reaches the margin in either direction. A bin of an iceberg
    query (which only reports the bins above a threshold) can be wrong in only one direction, so
    only one tail counts.
    """
    if isinstance(target, TopK):
        return _ranking_rate(tails, bins, target)
    sides, margin = 2 if isinstance(target, Counts) else 1, np.array(float(target.margin))
    return least_rate(lambda rate: sides * float(tails(rate, margin)), each_of(bins, target.beta))


@lru_cache(maxsize=4096)
def _ranking_rate(tails: Tails, bins: int, target: TopK) -> Epsilon:
    """The lowest rate at which independent noise meets a top-k target.

    The answer can be wrong only if the noise on a bin outside the top k exceeds the noise on a bin
    inside it by at least the target's gap.
    """
    k, one_sided = target.k, tails is geometric_tails

    def failure(rate: float) -> float:
        # Sum over the possible values of the lowest noise inside the top k. If there are many,
        # neighbouring values are pooled and count as their lowest, which only overstates failure.
        step = max(1, math.floor(0.02 / rate))
        first = 0 if one_sided else -math.ceil((36 + math.log(k)) / rate / step)
        lows = step * np.arange(first, math.ceil(12 / rate / step) + 1, dtype=np.float64)
        below = -np.expm1(-rate * lows) if one_sided else tails(rate, 1 - lows)
        under = _at_least_one(k, below)
        overtaken = _at_least_one(bins - k, tails(rate, lows + target.gap))
        return float(under[0] + np.diff(under, append=1.0) @ overtaken)

    return least_rate(failure, target.beta)


def _at_least_one(trials: int, chance: Floats) -> Floats:
    """The probability that an event with this chance happens in any of some independent trials."""
    with np.errstate(divide="ignore"):
        found: Floats = -np.expm1(trials * np.log1p(-chance))
    return found
