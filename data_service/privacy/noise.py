"""Samplers for the mechanisms' noise. They use a secure source, and cannot be seeded or configured.

The noise is integer and its distributions are exact, because the rounding in floating-point
samplers can reveal the number that the noise was added to. Laplace and Gaussian noise come from
OpenDP. Everything else is built on those and on the `secrets` module.

A rate is the inverse of the noise's scale: a higher rate means less noise and more privacy loss.
"""

import math
import secrets
from collections.abc import Callable
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from opendp.domains import atom_domain, vector_domain
from opendp.measurements import make_gaussian, make_laplace
from opendp.metrics import l1_distance, l2_distance
from opendp.mod import Measurement, enable_features

from apexdp._services.cells import Floats, Ints

enable_features("contrib")

_PROPOSAL_SCALE = 2**40  # `weighted_index` scales its largest weight to about this integer


def seconds(draws: int) -> float:
    """The longest that this many Laplace draws take, whether they are new or tightened.

    The figure is for the reference machine of `timing.estimate`.
    """
    return 0.7e-3 + 30e-6 * draws


def _scale(rate: Fraction) -> float:
    """The least float that is at least 1 / rate, so that rounding only adds noise."""
    scale = float(1 / rate)
    return scale if Fraction(scale) * rate >= 1 else math.nextafter(scale, math.inf)


def sampled_rate(rate: Fraction) -> Fraction:
    """The rate that the samplers really use: at most `rate`, and within a relative 2^-52 of it."""
    return 1 / Fraction(_scale(rate))


@lru_cache(maxsize=256)
def _laplace_sampler(scale: float) -> Measurement:
    return make_laplace(vector_domain(atom_domain(T="i64")), l1_distance(T="i64"), scale)


def laplace(rate: Fraction, size: int) -> Ints:
    """Independent integers with P(z) ∝ exp(−rate |z|)."""
    if size == 0:
        return np.zeros(0, np.int64)
    return np.array(_laplace_sampler(_scale(rate))(np.zeros(size, np.int64)), np.int64)


def geometric(rate: Fraction, size: int) -> Ints:
    """Independent integers z ≥ 0 with P(z) ∝ exp(−rate z)."""
    draws = laplace(rate, size)
    # Given z < 0, −1 − z has the same distribution as z has given z ≥ 0.
    return np.where(draws < 0, -1 - draws, draws)


def geometric_at_exact_rate(rate: Fraction) -> int:
    """One draw as in `geometric`, but at exactly this rate, which OpenDP would round to a float.

    The method is that of Canonne, Kamath and Steinke (2020). Write the rate as s / t. Draw a
    remainder u below t with weight exp(−u / t), and a whole number v with weight exp(−v). Then
    u + t v is geometric with the rate 1 / t, and dividing it by s, rounding down, gives s / t.
    """
    while not _exp_coin(remainder := secrets.randbelow(rate.denominator), rate.denominator):
        pass
    units = 0
    while _exp_coin(1, 1):
        units += 1
    return (remainder + units * rate.denominator) // rate.numerator


def _exp_coin(numerator: int, denominator: int) -> bool:
    """True with probability exp(−x), where x = numerator / denominator is at most 1.

    Toss coins that succeed with the probabilities x, x / 2, x / 3 and so on, until one fails. The
    number of tosses is odd with probability 1 − x + x²/2! − …, which is exp(−x).
    """
    place = 1
    while secrets.randbelow(denominator * place) < numerator:
        place += 1
    return place % 2 == 1


@lru_cache(maxsize=256)
def _gaussian_sampler(scale: float) -> Measurement:
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="i64"), scale)


def gaussian(rate: Fraction, size: int) -> Ints:
    """Independent integers with P(z) ∝ exp(−(rate z)² / 2)."""
    return np.array(_gaussian_sampler(_scale(rate))(np.zeros(size, np.int64)), np.int64)


def uniform(radius: int, size: int) -> Ints:
    """Independent integers, uniform from −radius to radius."""
    return np.array([secrets.randbelow(2 * radius + 1) - radius for _ in range(size)], np.int64)


def subset(population: int, size: int) -> list[int]:
    """Distinct numbers below `population`, in uniformly random order."""
    return secrets.SystemRandom().sample(range(population), size)


def coins(threshold: int, size: int) -> NDArray[np.bool_]:
    """Independent coins, each true with probability threshold / 2^64."""
    return np.frombuffer(secrets.token_bytes(8 * size), np.uint64) < np.uint64(threshold)


def coarsen(draws: Ints, fine: Fraction, coarse: Fraction) -> Ints:
    """Turn Laplace noise of the rate `fine` into Laplace noise of the lower rate `coarse`.

    Each draw is kept with the probability w of `_stay_threshold`, and otherwise has new noise of
    the lower rate added to it. What is added does not depend on the draws. So a count with the
    coarse noise is post-processing of the count with the fine noise, and reveals nothing more.
    """
    moves = ~coins(_stay_threshold(_scale(fine), _scale(coarse)), len(draws))
    steps = np.zeros(len(draws), np.int64)
    steps[moves] = laplace(coarse, int(moves.sum()))
    return draws + steps


def coarsening_seconds(draws: int, fine: Fraction, coarse: Fraction) -> float:
    """As `seconds`, for `coarsen`.

    It uses the expected number of draws that change. The real number is random, but does not depend
    on the rows.
    """
    moving = draws * (1 - _stay_threshold(_scale(fine), _scale(coarse)) / 2**64)
    return seconds(math.ceil(moving)) + 0.1e-6 * draws


@lru_cache(maxsize=256)
def _stay_threshold(fine_scale: float, coarse_scale: float) -> int:
    """w × 2^64, rounded down, where w is the probability that `coarsen` keeps a draw.

    w is the variance of the fine noise over that of the coarse noise. Discrete Laplace noise has
    the variance 2p / (1 − p)², where p = exp(−rate).

    Rounding w down is safe. It turns a few more draws into noise of the lower rate plus independent
    noise, which is at least as private as noise of the lower rate alone.
    """
    with localcontext(digits(100)):
        fine, coarse = ((-1 / Decimal(scale)).exp() for scale in (fine_scale, coarse_scale))
        stay = fine / (1 - fine) ** 2 * (1 - coarse) ** 2 / coarse
        return max(int(stay * 2**64) - 1, 0)


def weighted_index(log_weights: Floats, exact: Callable[[int], tuple[int, Fraction]]) -> int:
    """An index drawn with probability exactly ∝ n exp(−x), where `exact(index)` is (n, x).

    This is rejection sampling. `log_weights` are float estimates of ln n − x. They give each index
    an integer ceiling above its scaled weight. An index is proposed in proportion to its ceiling,
    and accepted with the exact probability of its weight over its ceiling.

    So the estimates do not affect the distribution, as long as the ceilings are high enough. They
    are if no estimate is too low by 0.01, among the indexes within 30 of the largest estimate.
    """
    shift = float(log_weights.max())
    # Below −40 every ceiling is 2 anyway. The clip avoids underflow, where exp is slower.
    weights = np.exp((log_weights - shift).clip(-40))
    scale = min(_PROPOSAL_SCALE, 2**61 // len(weights))  # so that the ceilings' sum fits 64 bits
    ceilings = (1.02 * scale * weights).astype(np.int64) + 2
    running = np.cumsum(ceilings)
    while True:
        index = int(np.searchsorted(running, secrets.randbelow(int(running[-1])), "right"))
        count, exponent = exact(index)
        if _coin(count * scale, int(ceilings[index]), exponent + Fraction(shift)):
            return index


def _coin(numerator: int, denominator: int, exponent: Fraction) -> bool:
    """True with probability numerator / denominator × exp(−exponent).

    It compares a uniform number in [0, 1) with that probability. The number's bits are drawn 64 at
    a time, until rounding can no longer affect the comparison. Decimal's exp is correctly rounded,
    and 40 spare digits cover the rounding of the operations around it.
    """
    drawn = bits = 0
    while True:
        drawn, bits = drawn << 64 | secrets.randbits(64), bits + 64
        with localcontext(digits(bits + 40)):
            # exp(0) returns at once, so its speed would reveal that a quantile's bin is empty.
            # Shifting the exponent by an offset, and undoing that afterwards, avoids that case.
            offset, undo = _offset(bits + 40)
            decay = (-Decimal(exponent.numerator) / exponent.denominator - offset).exp() * undo
            target = decay * (numerator << bits) / denominator
            doubt = target.scaleb(-bits)
            if drawn + 1 <= target - doubt:
                return True
            if drawn >= target + doubt:
                return False


@lru_cache(maxsize=8)
def _offset(precision: int) -> tuple[Decimal, Decimal]:
    """A number that needs all `precision` digits (4/3), and its exp."""
    context = digits(precision)
    offset = context.divide(4, 3)
    return offset, context.exp(offset)


def digits(precision: int) -> Context:
    """A decimal context with this many digits, and the widest possible range of exponents."""
    return Context(prec=precision, Emin=MIN_EMIN, Emax=MAX_EMAX)
