"""Tightening: replacing a stored answer's Laplace noise by smaller noise, for the difference in ε.

`noise.coarsen` turns fine noise x, of rate a, into coarse noise m, of a lower rate b. It adds 0
with a probability w, and otherwise new noise of rate b. This module goes the other way: it draws x
from its exact conditional distribution given m. The pair is then distributed as if x had been drawn
first and m made from it. So the coarse answer is post-processing of the fine one, and the two
together lose only as much privacy as the fine one alone.

By symmetry it is enough to treat m ≥ 0. Let

    d = a − b,  A = (1 − e^−d) / (1 − e^−2a),
    s = a + b,  B = (1 − e^−s) / (1 − e^−2a),

and let G(r) be a geometric draw of rate r. The conditional distribution has four parts:

    Part           Probability        Given that part, x is
    0: x < 0       A e^−s             −1 − G(s)
    1: 0 ≤ x < m   B (1 − e^−dm)      G(d) mod m
    2: x = m       the rest           m
    3: x > m       A e^(−dm − s)      m + 1 + G(s)

So each draw picks a part and then one geometric number, which takes about as long at every rate.
"""

import math
import secrets
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from apexdp._services.cells import Ints
from data_service.engines.table import seconds_left
from data_service.privacy.noise import digits, geometric_at_exact_rate, sampled_rate

_FARTHEST = 2**61  # noise is clamped to this size, so that it stays within 64 bits
# A bound on the error of a threshold that is computed in floats. Every term in it is at most 1, and
# is off by at most a few times 2^-53.
_FLOAT_DOUBT = 2.0**-44


class _Law(NamedTuple):
    """The parameters d, s, A and B of the conditional distribution, as floats or as Decimals."""

    d: Any
    s: Any
    a: Any
    b: Any

    @classmethod
    def of(cls, fine: Fraction, coarse: Fraction) -> "_Law":
        """The parameters for two rates, as Decimals at the current precision."""
        d, s = (Decimal(x.numerator) / x.denominator for x in (fine - coarse, fine + coarse))
        whole = 1 - (-d - s).exp()
        return cls(d, s, (1 - (-d).exp()) / whole, (1 - (-s).exp()) / whole)

    def thresholds(self, m: Any) -> Any:
        """P(x < 0), P(x < m) and P(x ≤ m), as three rows with a column for each m.

        `m` is an array of int64 for float parameters, or of int for Decimal ones.
        """
        d, s, a, b = self
        negative, decay = a * np.exp(m * 0 - s), np.exp(-d * m)
        return np.array([negative, negative + b * (1 - decay), 1 - negative * decay])


def tighten(draws: Ints, fine: Fraction, coarse: Fraction, deadline: float = math.inf) -> Ints:
    """Tighten Laplace noise: draw noise of the rate `fine`, given `draws` of the rate `coarse`.

    `fine` is the higher rate. This raises `TimeoutError` once `deadline` has passed.
    """
    fine, coarse = sampled_rate(fine), sampled_rate(coarse)
    if fine == coarse:
        return draws
    sizes = np.abs(draws.clip(-_FARTHEST, _FARTHEST))
    difference, total = fine - coarse, fine + coarse
    found = []
    for m, part in zip(sizes.tolist(), _parts(sizes, fine, coarse).tolist(), strict=True):
        seconds_left(deadline)
        # This is drawn even where x = m, so that the time taken does not reveal the part.
        step = geometric_at_exact_rate(difference if part == 1 else total)
        x = (-1 - step, step % max(m, 1), m, m + 1 + step)[part]
        found.append(min(max(x, -_FARTHEST), _FARTHEST))
    return np.where(draws < 0, -1, 1) * np.array(found, np.int64)


def _parts(sizes: Ints, fine: Fraction, coarse: Fraction) -> Ints:
    """For each m in `sizes`, a random part from 0 to 3, with the probabilities in the table above.

    The part is the number of thresholds that a uniform number exceeds. Floats decide that unless
    the number is too close to a threshold, in which case `_exact_part` does.
    """
    bits = np.frombuffer(secrets.token_bytes(8 * len(sizes)), np.uint64)
    with localcontext(digits(100)):
        law = _Law(*map(float, _Law.of(fine, coarse)))
    gaps = bits / 2.0**64 - law.thresholds(sizes)
    parts: Ints = (gaps > 0).sum(axis=0)
    for at in np.flatnonzero((np.abs(gaps) <= _FLOAT_DOUBT).any(axis=0)):
        parts[at] = _exact_part(drawn=int(bits[at]), size=int(sizes[at]), fine=fine, coarse=coarse)
    return parts


def _exact_part(drawn: int, size: int, fine: Fraction, coarse: Fraction) -> int:
    """The part for a uniform number whose first 64 bits are `drawn`, where m is `size`.

    It draws more of the number's bits, until the number is clearly on one side of each threshold.
    """
    bits = 64
    while True:
        drawn, bits = drawn << 64 | secrets.randbits(64), bits + 64
        with localcontext(digits(bits + 60)):
            doubt = Decimal(1).scaleb(-bits)
            low, high = (Decimal(drawn + more) / 2**bits for more in (0, 1))
            thresholds = _Law.of(fine, coarse).thresholds(np.array([size], object)).ravel()
            if all(each + doubt < low or high < each - doubt for each in thresholds):
                return int(sum(each < low for each in thresholds))
