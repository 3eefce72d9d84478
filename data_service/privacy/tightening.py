"""Multi-poking's ladder, walked backwards: finer Laplace noise, drawn given the coarser.

Noise of rate b is noise of a higher rate a, plus a step that is 0 with probability w and otherwise
fresh noise of rate b. Drawing the fine noise x from its exact law given the coarse noise m leaves
the pair distributed as if x had come first, so the pair loses only what x alone does.

For m ≥ 0, with d = a − b, s = a + b, A = (1 − e^−d) / (1 − e^−2a) and B likewise with s, that law
has four parts. G(r) is a geometric draw of rate r.

    Part        Probability        Given that part, x is
    x < 0       A e^−s             −1 − G(s)
    0 ≤ x < m   B (1 − e^−dm)      G(d) mod m
    x = m       the rest           m
    x > m       A e^(−dm − s)      m + 1 + G(s)

So a draw picks a part and then one geometric number, which takes about as long at every rate.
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

_FARTHEST = 2**61
_FLOAT_DOUBT = 2.0**-44  # every term is at most 1, and within a few units of 2^-53


class _Law(NamedTuple):
    d: Any
    s: Any
    a: Any
    b: Any

    @classmethod
    def of(cls, fine: Fraction, coarse: Fraction) -> "_Law":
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


def refine(draws: Ints, fine: Fraction, coarse: Fraction, deadline: float = math.inf) -> Ints:
    """Noise of the rate `fine`, given `draws` of the lower rate `coarse`."""
    fine, coarse = sampled_rate(fine), sampled_rate(coarse)
    if fine == coarse:
        return draws
    sizes = np.abs(draws.clip(-_FARTHEST, _FARTHEST))
    difference, total = fine - coarse, fine + coarse
    found = []
    for m, part in zip(sizes.tolist(), _parts(sizes, fine, coarse).tolist(), strict=True):
        seconds_left(deadline)
        # Drawn for x = m too, so that the time does not show which part it was.
        step = geometric_at_exact_rate(difference if part == 1 else total)
        x = (-1 - step, step % max(m, 1), m, m + 1 + step)[part]
        found.append(min(max(x, -_FARTHEST), _FARTHEST))
    return np.where(draws < 0, -1, 1) * np.array(found, np.int64)


def _parts(sizes: Ints, fine: Fraction, coarse: Fraction) -> Ints:
    """For each m, a random part from 0 to 3: how many thresholds a uniform number is above."""
    bits = np.frombuffer(secrets.token_bytes(8 * len(sizes)), np.uint64)
    with localcontext(digits(100)):
        law = _Law(*map(float, _Law.of(fine, coarse)))
    gaps = bits / 2.0**64 - law.thresholds(sizes)
    parts: Ints = (gaps > 0).sum(axis=0)
    for at in np.flatnonzero((np.abs(gaps) <= _FLOAT_DOUBT).any(axis=0)):
        parts[at] = _exact_part(drawn=int(bits[at]), size=int(sizes[at]), fine=fine, coarse=coarse)
    return parts


def _exact_part(drawn: int, size: int, fine: Fraction, coarse: Fraction) -> int:
    """Reveal more bits of the uniform number, until it is clearly between two thresholds."""
    bits = 64
    while True:
        drawn, bits = drawn << 64 | secrets.randbits(64), bits + 64
        with localcontext(digits(bits + 60)):
            doubt = Decimal(1).scaleb(-bits)
            low, high = (Decimal(drawn + more) / 2**bits for more in (0, 1))
            thresholds = _Law.of(fine, coarse).thresholds(np.array([size], object)).ravel()
            if all(each + doubt < low or high < each - doubt for each in thresholds):
                return int(sum(each < low for each in thresholds))
