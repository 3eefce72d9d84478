"""Multi-poking's ladder, walked backwards: finer Laplace noise, drawn given the coarser.

Noise of rate b is noise of a higher rate a, plus a step that is 0 with probability w and otherwise
fresh noise of rate b. Drawing the fine noise x from its exact law given the coarse noise m leaves
the pair distributed as if x had come first, so the pair loses only what x alone does.

For m ≥ 0, with d = a − b, s = a + b, A = (1 − e^−d) / (1 − e^−2a) and B likewise with s,
P(noise ≤ x) is   A e^sx                         for x < 0,
                  A e^−s + B (1 − e^−d(x+1))     for 0 ≤ x < m,
                  1 − A e^(−dm − s(x−m+1))       for x ≥ m.
"""

import secrets
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from apexdp._cells import Ints
from data_service.noise import digits, sampled_rate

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

    def at_most(self, x: Any, m: Any) -> Any:
        """On arrays of int64 with float parameters, or of int with Decimal ones."""
        d, s, a, b = self
        below = a * np.exp(s * np.minimum(x, -1)) + b * (1 - np.exp(-d * np.maximum(x + 1, 0)))
        return np.where(x < m, below, 1 - a * np.exp(-d * m - s * np.maximum(x - m + 1, 0)))

    def inverse(self, shares: Any, m: Any) -> Any:
        """The least x at which the law is above each share."""
        low, step = m * 0 - _FARTHEST, _FARTHEST
        while step:
            low = np.where(self.at_most(low + step, m) <= shares, low + step, low)
            step //= 2
        return low + 1


def refine(draws: Ints, fine: Fraction, coarse: Fraction) -> Ints:
    """Noise of the rate `fine`, given `draws` of the lower rate `coarse`."""
    fine, coarse = sampled_rate(fine), sampled_rate(coarse)
    if fine == coarse:
        return draws
    sizes = np.abs(draws.clip(-_FARTHEST, _FARTHEST))
    bits = np.frombuffer(secrets.token_bytes(8 * len(draws)), np.uint64)
    with localcontext(digits(100)):
        law = _Law(*map(float, _Law.of(fine, coarse)))
    shares = bits / 2.0**64
    found: Ints = law.inverse(shares, sizes)
    clear = (law.at_most(found - 1, sizes) + _FLOAT_DOUBT < shares) & (
        shares < law.at_most(found, sizes) - _FLOAT_DOUBT
    )
    for at in np.flatnonzero(~clear):
        found[at] = _exactly(int(bits[at]), int(sizes[at]), fine, coarse)
    return np.where(draws < 0, -found, found)


def _exactly(drawn: int, size: int, fine: Fraction, coarse: Fraction) -> int:
    """Reveal more bits of the uniform number, until they clearly fall on one x."""
    bits, m = 64, np.array([size], object)
    while True:
        drawn, bits = drawn << 64 | secrets.randbits(64), bits + 64
        with localcontext(digits(bits + 60)):
            law, doubt = _Law.of(fine, coarse), Decimal(1).scaleb(-bits)
            low, high = (Decimal(drawn + more) / 2**bits for more in (0, 1))
            found = law.inverse(low, m)
            before, through = (law.at_most(x, m)[0] for x in (found - 1, found))
            if abs(found[0]) >= _FARTHEST - 1 or before + doubt < low < high < through - doubt:
                return int(found[0])
