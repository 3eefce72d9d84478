"""Exact noise from a secure source. Nothing here can be seeded or configured."""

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

_PROPOSAL_SCALE = 2**40


def seconds(draws: int) -> float:
    """The longest that so many Laplace draws take, new or refined, on the reference machine."""
    return 0.7e-3 + 30e-6 * draws


def _scale(rate: Fraction) -> float:
    """The least float that is at least 1 / rate, so that rounding only adds noise."""
    scale = float(1 / rate)
    return scale if Fraction(scale) * rate >= 1 else math.nextafter(scale, math.inf)


def sampled_rate(rate: Fraction) -> Fraction:
    """The rate that the samplers really use: at most the one asked for, and within 2^-52 of it."""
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
    # Given z < 0, −1 − z has the same law as z given z ≥ 0.
    return np.where(draws < 0, -1 - draws, draws)


def geometric_at_exact_rate(rate: Fraction) -> int:
    """One draw as in `geometric`, for a rate that must not be rounded to what OpenDP can take.

    With the rate s / t: a remainder below t and a number of whole units make a draw of rate 1 / t,
    and dividing it by s gives the rate s / t (Canonne, Kamath and Steinke, 2020).
    """
    while not _decayed(remainder := secrets.randbelow(rate.denominator), rate.denominator):
        pass
    units = 0
    while _decayed(1, 1):
        units += 1
    return (remainder + units * rate.denominator) // rate.numerator


def _decayed(numerator: int, denominator: int) -> bool:
    """True with probability exp(−x), where x = numerator / denominator is at most 1.

    Coins with the chances x, x / 2, x / 3 … first fail at an odd place with just that probability.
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
    """Turn Laplace noise of one rate into noise of a lower rate, without looking at it.

    Each draw stays with probability w, and otherwise gains fresh noise of the lower rate.
    """
    moves = ~coins(_stay_below(_scale(fine), _scale(coarse)), len(draws))
    steps = np.zeros(len(draws), np.int64)
    steps[moves] = laplace(coarse, int(moves.sum()))
    return draws + steps


def coarsening_seconds(draws: int, fine: Fraction, coarse: Fraction) -> float:
    """As `seconds`, for `coarsen`. How many draws move is random, and independent of the rows."""
    moving = draws * (1 - _stay_below(_scale(fine), _scale(coarse)) / 2**64)
    return seconds(math.ceil(moving)) + 0.1e-6 * draws


@lru_cache(maxsize=256)
def _stay_below(fine_scale: float, coarse_scale: float) -> int:
    """w × 2^64, rounded down. w is the ratio of the two variances, 2p / (1 − p)².

    A smaller w mixes in draws that are the lower rate's noise plus independent noise, which
    are at least as private.
    """
    with localcontext(digits(100)):
        fine, coarse = ((-1 / Decimal(scale)).exp() for scale in (fine_scale, coarse_scale))
        stay = fine / (1 - fine) ** 2 * (1 - coarse) ** 2 / coarse
        return max(int(stay * 2**64) - 1, 0)


def weighted_index(log_weights: Floats, exact: Callable[[int], tuple[int, Fraction]]) -> int:
    """An index drawn with probability exactly ∝ n exp(−x), where `exact(index)` is (n, x).

    `log_weights` estimate ln n − x. They only shape a proposal, which rejection then corrects.
    It is enough that none falls short by 0.01, among those within 30 of the largest.
    """
    shift = float(log_weights.max())
    # Below the clip every ceiling is 2 anyway, and exp is slower where it underflows.
    weights = np.exp((log_weights - shift).clip(-40))
    ceilings = (1.02 * _PROPOSAL_SCALE * weights).astype(np.int64) + 2
    running = np.cumsum(ceilings)
    while True:
        index = int(np.searchsorted(running, secrets.randbelow(int(running[-1])), "right"))
        count, exponent = exact(index)
        if _coin(count * _PROPOSAL_SCALE, int(ceilings[index]), exponent + Fraction(shift)):
            return index


def _coin(numerator: int, denominator: int, exponent: Fraction) -> bool:
    """True with probability numerator / denominator × exp(−exponent).

    It reveals the bits of a uniform number until that is clearly on one side of the probability.
    Decimal's exp is correctly rounded, and 40 spare digits cover the steps around it.
    """
    drawn = bits = 0
    while True:
        drawn, bits = drawn << 64 | secrets.randbits(64), bits + 64
        with localcontext(digits(bits + 40)):
            # exp(0) would take no time, and so show that a quantile's bin is empty.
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
    """A number that uses all of so many digits, and its exp."""
    context = digits(precision)
    offset = context.divide(4, 3)
    return offset, context.exp(offset)


def digits(precision: int) -> Context:
    return Context(prec=precision, Emin=MIN_EMIN, Emax=MAX_EMAX)
