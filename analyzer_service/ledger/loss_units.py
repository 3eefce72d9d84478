"""What a ledger adds up: ε itself, or under (ε, δ) the ρ of zero-concentrated privacy.

For any order α > 1, ρ gives (αρ + g(α), δ) with g(α) = ln(1 − 1/α) − ln(αδ) / (α − 1), by Canonne,
Kamath and Steinke (2020). Any α is sound, so floats may look for the best one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache

from apexdp._services.epsilon import Epsilon


@dataclass(frozen=True)
class LossUnit:
    delta: float  # 0 for pure ε

    def from_epsilon(self, epsilon: Epsilon) -> Epsilon:
        """The most that may be spent within an ε."""
        return _rho(epsilon, self.delta) if self.delta else epsilon

    def as_epsilon(self, amount: Epsilon) -> float:
        """The ε that an amount comes to."""
        if not (self.delta and amount):
            return float(amount)
        rho, delta = float(amount), self.delta
        excess = _excess(delta, lambda x: _best_rho(x, delta) > rho)
        return max((1 + excess) * rho + _g(excess, delta), 0)


def _g(excess: float, delta: float) -> float:
    return -math.log1p(1 / excess) - (math.log1p(excess) + math.log(delta)) / excess


def _best_rho(excess: float, delta: float) -> float:
    """The ρ for which α = 1 + excess is the best order."""
    return -(math.log1p(excess) + math.log(delta)) / excess**2


def _excess(delta: float, too_low: Callable[[float], bool]) -> float:
    low, high = math.log(1e-12), math.log(min(1 / delta - 1, 1e15))
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if too_low(math.exp(middle)) else (low, middle)
    return math.exp(low)


@lru_cache(maxsize=1024)
def _rho(epsilon: Epsilon, delta: float) -> Epsilon:
    wanted = float(epsilon)
    excess = _excess(delta, lambda x: (1 + x) * _best_rho(x, delta) + _g(x, delta) > wanted)
    with localcontext(Context(prec=80)):
        alpha = 1 + Decimal(f"{excess:.9g}")
        g = (1 - 1 / alpha).ln() - (alpha * Decimal(repr(delta))).ln() / (alpha - 1)
        rho = (Decimal(str(epsilon)) - g) / alpha
    return Epsilon.at_most(max(Fraction(rho) - Fraction(1, 10**40), Fraction(0)))
