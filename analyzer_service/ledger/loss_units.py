"""The unit of privacy loss that a dataset's accounts add up, and its conversion to and from ε.

Under pure ε, the unit is ε itself. Under (ε, δ) it is the ρ of zero-concentrated differential
privacy, which also adds up over queries. The class `Epsilon` holds amounts of either unit.

For any order α > 1, a loss of ρ implies (ε, δ) privacy (Canonne, Kamath and Steinke, 2020) with

    ε = αρ + g(α),  where g(α) = ln(1 − 1/α) − ln(αδ) / (α − 1).

Every α gives a valid bound, so the search for the best one may use floats. In this module, `excess`
is α − 1.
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
    """A dataset's unit of privacy loss: ε if `delta` is 0, and otherwise ρ."""

    delta: float  # 0 for pure ε

    def from_epsilon(self, epsilon: Epsilon) -> Epsilon:
        """The largest amount in this unit that stays within a budget of `epsilon`, rounded down."""
        return _rho(epsilon, self.delta) if self.delta else epsilon

    def as_epsilon(self, amount: Epsilon) -> float:
        """The ε that an amount in this unit corresponds to, as a float for reporting."""
        if not (self.delta and amount):
            return float(amount)
        rho, delta = float(amount), self.delta
        excess = _excess(delta, lambda x: _best_rho(x, delta) > rho)
        return max((1 + excess) * rho + _g(excess, delta), 0)


def _g(excess: float, delta: float) -> float:
    """The term g(α) of the conversion, at α = 1 + excess."""
    return -math.log1p(1 / excess) - (math.log1p(excess) + math.log(delta)) / excess


def _best_rho(excess: float, delta: float) -> float:
    """The ρ for which α = 1 + excess is the best order."""
    return -(math.log1p(excess) + math.log(delta)) / excess**2


def _excess(delta: float, too_low: Callable[[float], bool]) -> float:
    """The α − 1 at which `too_low` stops being true, found by bisection on its logarithm."""
    low, high = math.log(1e-12), math.log(min(1 / delta - 1, 1e15))
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if too_low(math.exp(middle)) else (low, middle)
    return math.exp(low)


@lru_cache(maxsize=1024)
def _rho(epsilon: Epsilon, delta: float) -> Epsilon:
    """The largest ρ that implies (ε, δ) privacy, rounded down.

    Floats only choose α. The bound at that α is computed to 80 digits, and subtracting 1e-40 covers
    the rounding in that.
    """
    wanted = float(epsilon)
    excess = _excess(delta, lambda x: (1 + x) * _best_rho(x, delta) + _g(x, delta) > wanted)
    with localcontext(Context(prec=80)):
        alpha = 1 + Decimal(f"{excess:.9g}")
        g = (1 - 1 / alpha).ln() - (alpha * Decimal(repr(delta))).ln() / (alpha - 1)
        rho = (Decimal(str(epsilon)) - g) / alpha
    return Epsilon.at_most(max(Fraction(rho) - Fraction(1, 10**40), Fraction(0)))
