"""The least noise rate that keeps a failure rate within β, and the tails that mechanisms share."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr

from apexdp._services.cells import Floats
from apexdp._services.epsilon import Epsilon
from translator_service.target import Counts, Target, TopK

# For a noise's rate and some whole values: P(z ≥ value), or an upper bound on it.
Tails: TypeAlias = Callable[[float, Floats], Floats]

# Rates have six significant digits, from 1e-12 up to 1e6 unless a search asks for more decades.
_PER_DECADE = 900_000
_DECADES = 18

LEAST_RATE = Epsilon(10**6)


class NoRateIsEnough(Exception):
    """Even the highest rate misses the target, so the mechanism must not be offered."""


def _rate(index: int) -> Epsilon:
    decade, digits = divmod(index, _PER_DECADE)
    return Epsilon((100_000 + digits) * 10 ** (decade + 1))


def least(enough: Callable[[float], bool], decades: int = _DECADES) -> Epsilon:
    """The least rate that is enough, by bisection.

    Every search starts from the same interval. So a looser test never gets a higher rate, even
    where a bound is not quite monotone in the rate.
    """
    low, high = -1, decades * _PER_DECADE
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(float(_rate(middle))) else (middle, high)
    if high == decades * _PER_DECADE and not enough(float(_rate(high))):
        raise NoRateIsEnough
    return _rate(high)


def least_rate(failure: Callable[[float], float], beta: float, decades: int = _DECADES) -> Epsilon:
    """The least rate whose failure is within β, with room for the rounding of floats."""
    return least(lambda rate: failure(rate) <= beta * (1 - 1e-9), decades)


def laplace_tail(rate: float, margin: int) -> float:
    """P(z ≥ margin) for discrete Laplace noise, where margin ≥ 0."""
    return math.exp(-rate * margin) / (1 + math.exp(-rate))


def each_of(bins: int, beta: float) -> float:
    """The failure rate that each of some independent bins may have."""
    return -math.expm1(math.log1p(-beta) / bins)


def laplace_tails(rate: float, values: Floats) -> Floats:
    far = np.exp(-rate * np.maximum(values, 1 - values)) / (1 + math.exp(-rate))
    return np.where(values > 0, far, 1 - far)


def geometric_tails(rate: float, values: Floats) -> Floats:
    return np.exp(-rate * np.maximum(values, 0))


def gaussian_tails(rate: float, values: Floats) -> Floats:
    """Exact while σ is small. Beyond, z stays within 1 of continuous noise."""
    if rate < 0.01:
        return ndtr(rate * (1 - values))
    far = math.ceil(13 / rate)  # the rest weigh under 1e-36
    weights = np.exp(-0.5 * (rate * np.arange(far + 1, -far - 1, -1)) ** 2)
    from_above = np.cumsum(weights)
    places = np.clip(far + 1 - values, 0, 2 * far + 1).astype(np.int64)
    found: Floats = from_above[places] / from_above[-1]
    return found


def independent_rate(tails: Tails, bins: int, target: Target) -> Epsilon:
    """The rate at which independent noise on each count meets a target.

    A count fails if its noise reaches the margin either way. An iceberg bin can be wrong in only
    one direction, so only one tail counts.
    """
    if isinstance(target, TopK):
        return _ranking_rate(tails, bins, target)
    sides, margin = 2 if isinstance(target, Counts) else 1, np.array(float(target.margin))
    return least_rate(lambda rate: sides * float(tails(rate, margin)), each_of(bins, target.beta))


@lru_cache(maxsize=4096)
def _ranking_rate(tails: Tails, bins: int, target: TopK) -> Epsilon:
    """The rate at which no noise outside the top k beats a noise inside it by the gap."""
    k, one_sided = target.k, tails is geometric_tails

    def failure(rate: float) -> float:
        # Sum over the least noise inside. Where that takes many values, neighbours are pooled
        # and count as the lowest of them, which only overstates the failure.
        step = max(1, math.floor(0.02 / rate))
        first = 0 if one_sided else -math.ceil((36 + math.log(k)) / rate / step)
        lows = step * np.arange(first, math.ceil(12 / rate / step) + 1, dtype=np.float64)
        below = -np.expm1(-rate * lows) if one_sided else tails(rate, 1 - lows)
        under = _some(k, below)
        overtaken = _some(bins - k, tails(rate, lows + target.gap))
        return float(under[0] + np.diff(under, append=1.0) @ overtaken)

    return least_rate(failure, target.beta)


def _some(trials: int, chance: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        found: Floats = -np.expm1(trials * np.log1p(-chance))
    return found
