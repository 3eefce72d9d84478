"""Tail bounds: how large a strategy's largest error can be, except with probability β.

All figures are for continuous noise at a privacy loss of 1. Errors at another loss follow by
division. Each class has a method `reach`, which returns the bound, and a field `total_weight`, the
largest sum of absolute noise weights in one bin's error. That limits how much the real, integer
noise can differ from continuous noise.

For Laplace noise there is an analytic bound and a simulated one. Both hold for every β, and the
lower one is used. The simulation has a fixed seed, so both are the same every time.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import bdtr, logsumexp, ndtri

from apexdp._services.cells import Floats, Ints
from translator_service.calibration import each_of
from translator_service.strategies.factor import Factor

# To count them, weights are rounded up to a level. The levels are the largest weight times the
# powers of 2^(−1/32), down to 2^−10.
_PER_OCTAVE = 32
_LEVELS = 10 * _PER_OCTAVE

_MOST_SAMPLES = 400_000
_SIMULATED_NUMBERS = 60_000_000
_OWN_RISK = 0.01  # the share of β that is set aside for the simulation itself being unlucky


@dataclass(frozen=True)
class IndependentTails:
    """The exact tails of disjoint bins, each of which has one Laplace noise of its own."""

    bins: int
    total_weight: float = 1.0

    def reach(self, beta: float, *, one_sided: bool) -> float:
        """An error that no bin reaches, except with probability β. See `Tails.reach`."""
        return 1e-9 - math.log(each_of(self.bins, beta) * (2 if one_sided else 1))


@dataclass(frozen=True)
class GaussianTails:
    """The tails under Gaussian noise, where each bin's error is itself Gaussian."""

    bins: int
    deviation: float  # the largest standard deviation of any bin
    total_weight: float

    def reach(self, beta: float, *, one_sided: bool) -> float:
        """An error that no bin reaches, except with probability β, by a union bound."""
        return -self.deviation * float(ndtri(beta / self.bins / (1 if one_sided else 2)))


@dataclass(frozen=True)
class Tails:
    """The tails under Laplace noise: analytic bounds, and the results of a simulation if any."""

    total_weight: float  # the largest sum of one bin's absolute weights
    # For each pair of a slope and a log scale, and for every t: the sum over the bins of
    # P(error ≥ t) is at most exp(log_scale − slope t).
    slopes: Floats
    log_scales: Floats
    # Of `samples` simulated runs, `ranks[i]` had a largest error above `errors[i]`.
    samples: int = 0
    ranks: Sequence[int] = ()
    errors: Sequence[float] = ()

    def reach(self, beta: float, *, one_sided: bool) -> float:
        """An error that no bin reaches, except with probability β.

        With `one_sided`, only one direction of error is harmful in each bin. Which one may depend
        on the table.
        """
        odds = math.log((1 if one_sided else 2) / beta)
        analytic = float(((self.log_scales + odds) / self.slopes).min())
        # A simulated error is usable if so few runs exceeded it that its true tail is unlikely to
        # be above the rest of β. If it were, that would happen with at most _OWN_RISK × β.
        usable = bisect_right(
            self.ranks,
            _OWN_RISK * beta,
            key=lambda rank: float(bdtr(rank, self.samples, (1 - _OWN_RISK) * beta)),
        )
        return min(analytic, self.errors[usable - 1]) if usable else analytic


def gaussian(factors: Sequence[Factor]) -> GaussianTails:
    """The tails of a Kronecker product of factors under Gaussian noise.

    A bin's variance in the product is the product of its variances in the factors.
    """
    # The margin covers the rounding of floats, and a sensitivity that is rounded up to an integer.
    deviation = total = 1 + 1e-6
    for factor in factors:
        if factor.matrix.disjoint:
            continue
        sums = [
            ((values**2 * times).sum(axis=1).max(), (values * times).sum(axis=1).max())
            for values, times in factor.weights(np.arange(factor.matrix.bins))
        ]
        variance, weight = np.max(sums, axis=0)
        deviation, total = deviation * math.sqrt(variance), total * float(weight)
    return GaussianTails(math.prod(factor.matrix.bins for factor in factors), deviation, total)


def analytic(factors: Sequence[Factor]) -> Tails:
    """The analytic bounds for a Kronecker product of factors under Laplace noise.

    They are union bounds over the bins, of a nearly exact tail for each. A bin's error has the
    moment generating function φ(z) = Π 1 / (1 − c² z²), over its weights c. Inverting that along
    the line Re z = s gives

        P(error ≥ t) ≤ exp(−s t) / π × ∫ |φ(s + iy)| / |s + iy| dy,  over y > 0.

    The integrand decreases with y, so a left Riemann sum is an upper bound on the integral. Each
    value of s gives one bound.
    """
    largest, totals, counts = zip(*map(_histogram, factors), strict=True)
    histogram = reduce(_product, counts)
    weights = 2.0 ** (-np.arange(_LEVELS) / _PER_OCTAVE)
    deviation = math.sqrt(2 * (histogram @ weights**2).max())
    tilts = np.geomspace(1, 14, 20) / deviation
    slopes = tilts / np.sqrt(1 + tilts**2)
    log_scales = []
    for s in slopes:
        y = np.append(0, np.geomspace(0.03 * min(1 - s, 1 / deviation), 30 / deviation, 63))
        # `rest` bounds the integral beyond the last y. There |φ| eventually falls as 1 / y², even
        # if the bin has only the smallest weight.
        last = weights[-1] * y[-1]
        rest = 0.5 + math.log(math.sqrt(2 + last**2) / last)
        widths = np.append(np.diff(np.arcsinh(y / s)), rest)
        logs = histogram @ -np.log(np.abs(1 - np.outer(weights, s + 1j * y) ** 2))
        log_scales.append(logsumexp(logs + np.log(widths / math.pi)))
    return Tails(math.prod(totals), slopes / math.prod(largest), np.array(log_scales))


def simulated(tails: Tails, factors: Sequence[Factor], work_divisor: int) -> Tails:
    """The same tails with the results of a simulation added.

    A union bound is loose when the bins' errors are correlated, and a simulation is not.
    """
    sizes = [factor.measurements for factor in factors]
    numbers = math.prod(sizes) + math.prod(factor.matrix.bins for factor in factors)
    at_once = max(2**17 // numbers, 8)
    batches = (
        min(_MOST_SAMPLES, _SIMULATED_NUMBERS // numbers // len(factors)) // work_divisor // at_once
    )
    generator = np.random.default_rng(0)
    found = [np.zeros(0)]
    for _ in range(batches):
        errors = generator.standard_exponential((*sizes, at_once))
        errors *= 2 * generator.integers(2, size=errors.shape, dtype=np.int8) - 1
        for place, factor in enumerate(factors):
            front = np.moveaxis(errors, place, 0)
            flat = factor.errors(front.reshape(len(front), -1))
            errors = np.moveaxis(flat.reshape(-1, *front.shape[1:]), 0, place)
        found.append(np.abs(errors).reshape(-1, at_once).max(axis=0))
    falling = np.sort(np.concatenate(found))[::-1]
    ranks = np.unique(np.geomspace(1, _MOST_SAMPLES, 1500).astype(np.int64)) - 1
    ranks = ranks[ranks < len(falling)]
    return replace(
        tails, samples=len(falling), ranks=ranks.tolist(), errors=falling[ranks].tolist()
    )


def _histogram(factor: Factor) -> tuple[float, float, Floats]:
    """The largest weight, the largest sum of weights, and each bin's count of weights by level.

    Rounding a weight up to its level is safe. Every noise is symmetric and unimodal, so a larger
    weight only widens the tail.
    """
    parts = [
        (np.where(times > 0, values, 0).astype(np.float32), times.astype(np.float32))
        for values, times in factor.weights(np.arange(factor.matrix.bins))
    ]
    largest = (1 + 1e-5) * max(float(values.max()) for values, _ in parts)  # covers float32
    counted, total = [], 0.0
    for values, times in parts:
        octaves = -np.log2(np.maximum(values * ((1 + 5e-6) / largest), 1e-6))
        levels: Ints = np.minimum((octaves * _PER_OCTAVE).astype(np.int64), _LEVELS - 1)
        levels += _LEVELS * np.arange(len(values))[:, None]
        counted.append(np.bincount(levels.ravel(), times.ravel(), _LEVELS * len(values)))
        total = max(total, float((values * times).sum(axis=1).max()))
    return largest, 1.001 * total, np.concatenate(counted).reshape(-1, _LEVELS).astype(np.float64)


def _product(first: Floats, second: Floats) -> Floats:
    """The histograms of a Kronecker product's bins, from those of its two factors.

    The product's weights are all products of one weight from each factor. Levels are logarithms, so
    they add.
    """
    if len(second) > len(first):
        first, second = second, first
    rows = []
    for counts in second:
        shifted = np.triu(toeplitz(counts))
        shifted[:, -1] += counts.sum() - shifted.sum(axis=1)
        rows.append(first @ shifted)
    return np.concatenate(rows)
