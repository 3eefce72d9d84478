"""How far a strategy's largest error can reach, under continuous noise at a loss of 1.

For Laplace noise, two bounds hold for every β and the lower one is used. Both are the same on
every run.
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

# Weights are rounded up to the largest one times a power of 2^(−1/32), down to 2^−10.
_PER_OCTAVE = 32
_LEVELS = 10 * _PER_OCTAVE

_MOST_SAMPLES = 400_000
_SIMULATED_NUMBERS = 60_000_000
_OWN_RISK = 0.01  # the share of β that covers an unlucky simulation


@dataclass(frozen=True)
class IndependentTails:
    """Each bin has one noise of its own, so the tail is exact."""

    bins: int
    total_weight: float = 1.0

    def reach(self, beta: float, *, one_sided: bool) -> float:
        return 1e-9 - math.log(each_of(self.bins, beta) * (2 if one_sided else 1))


@dataclass(frozen=True)
class GaussianTails:
    """Each bin's error is Gaussian. This is a union over the bins."""

    bins: int
    deviation: float  # the largest
    total_weight: float

    def reach(self, beta: float, *, one_sided: bool) -> float:
        return -self.deviation * float(ndtri(beta / self.bins / (1 if one_sided else 2)))


@dataclass(frozen=True)
class Tails:
    total_weight: float  # the largest sum of one bin's absolute weights
    # The bins' upper tails at t add up to at most exp(log_scale − slope t), for each such pair.
    slopes: Floats
    log_scales: Floats
    # In `samples` runs, `ranks[i]` had a largest error above `errors[i]`.
    samples: int = 0
    ranks: Sequence[int] = ()
    errors: Sequence[float] = ()

    def reach(self, beta: float, *, one_sided: bool) -> float:
        """An error that no bin reaches, except with probability β.

        With `one_sided` each bin has one harmful direction, which the table picks.
        """
        odds = math.log((1 if one_sided else 2) / beta)
        analytic = float(((self.log_scales + odds) / self.slopes).min())
        # Were an error's true tail above the rest of β, so few runs would pass it only this often.
        usable = bisect_right(
            self.ranks,
            _OWN_RISK * beta,
            key=lambda rank: float(bdtr(rank, self.samples, (1 - _OWN_RISK) * beta)),
        )
        return min(analytic, self.errors[usable - 1]) if usable else analytic


def gaussian(factors: Sequence[Factor]) -> GaussianTails:
    """The tails of a Kronecker product, whose variances are products of its factors'."""
    deviation = total = 1 + 1e-6  # covers floats, and a sensitivity rounded up to a whole number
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
    """A union over the bins of a nearly exact tail, for the Kronecker product of some factors.

    A bin's error has the moment function φ(z) = Π 1 / (1 − c² z²) over its weights c. Inverting
    it along Re z = s gives P(error ≥ t) ≤ exp(−s t) / π × ∫ |φ(s + iy)| / |s + iy| dy over y > 0.
    The integrand falls with y, so a left-hand sum bounds it.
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
        # Past the last y, even the least weight makes |φ| fall as 1 / y² in the end.
        last = weights[-1] * y[-1]
        rest = 0.5 + math.log(math.sqrt(2 + last**2) / last)
        widths = np.append(np.diff(np.arcsinh(y / s)), rest)
        logs = histogram @ -np.log(np.abs(1 - np.outer(weights, s + 1j * y) ** 2))
        log_scales.append(logsumexp(logs + np.log(widths / math.pi)))
    return Tails(math.prod(totals), slopes / math.prod(largest), np.array(log_scales))


def simulated(tails: Tails, factors: Sequence[Factor], thrift: int) -> Tails:
    """The same tails, with a simulation that sees how the bins' errors move together."""
    sizes = [factor.measurements for factor in factors]
    numbers = math.prod(sizes) + math.prod(factor.matrix.bins for factor in factors)
    at_once = max(2**17 // numbers, 8)
    batches = min(_MOST_SAMPLES, _SIMULATED_NUMBERS // numbers // len(factors)) // thrift // at_once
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
    """The largest weight, the largest sum of weights, and each bin's weights counted by level.

    Raising a weight only widens the tail, since every noise is symmetric and unimodal.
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
    """A product's weights are all the products of its factors', so their levels add."""
    if len(second) > len(first):
        first, second = second, first
    rows = []
    for counts in second:
        shifted = np.triu(toeplitz(counts))
        shifted[:, -1] += counts.sum() - shifted.sum(axis=1)
        rows.append(first @ shifted)
    return np.concatenate(rows)
