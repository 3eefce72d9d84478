"""An accuracy goal, restated in whole rows: counts and noise are both integers.

In every target, `beta` is the chance of failure that is allowed: 1 less the confidence.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from apexdp._common.limits import MAX_ROWS, MIN_BETA
from apexdp._errors import InvalidQuery
from apexdp.v1 import plan_pb2, query_pb2

# A wider margin is priced as this one, which keeps every rate within the samplers' range.
_WIDEST = 10**12


@dataclass(frozen=True)
class Counts:
    """Every count is reported. Noise of `margin` or more, either way, is a failure."""

    beta: float
    margin: int

    @property
    def release(self) -> plan_pb2.Release:
        """What the data service should report from the noisy counts."""
        return plan_pb2.Release()


@dataclass(frozen=True)
class Iceberg:
    """A threshold (HAVING). A count of `low` or less must be left out, and one of `high` or more
    must be reported.
    """

    beta: float
    low: int
    high: int
    or_equal: bool = False  # which way a count exactly between the two leans

    @property
    def span(self) -> int:
        """The noise that wrongly lifts a low bin, plus the noise that wrongly sinks a high one."""
        return min(self.high - self.low + 1, 2 * _WIDEST)

    @property
    def margin(self) -> int:
        """The least noise that can put a bin on the wrong side of the cutoff."""
        return self.span // 2

    @property
    def cutoff(self) -> int:
        """The least noisy count that is reported: midway between `low` and `high`."""
        return self.low + (self.high - self.low + (1 if self.or_equal else 2)) // 2

    @property
    def release(self) -> plan_pb2.Release:
        """What the data service should report from the noisy counts."""
        return plan_pb2.Release(at_least=self.cutoff)


@dataclass(frozen=True)
class TopK:
    """An answer is wrong only if a bin overtakes one of the top k that leads it by `gap`."""

    beta: float
    k: int
    gap: int

    @property
    def margin(self) -> int:
        """Two noises below this cannot close the gap."""
        return (self.gap + 1) // 2

    @property
    def release(self) -> plan_pb2.Release:
        """What the data service should report from the noisy counts."""
        return plan_pb2.Release(top=self.k)


Target: TypeAlias = Counts | Iceberg | TopK


def target_of(goal: query_pb2.Goal, bins: int) -> Target:
    """Check a goal, and restate it for a workload of so many bins."""
    if not (0 < goal.error <= MAX_ROWS and abs(goal.threshold) <= MAX_ROWS):
        raise InvalidQuery("The error or the threshold is out of range.")
    if not 0.5 < goal.confidence <= 1 - MIN_BETA / 2000:  # a query's measurements share its β
        raise InvalidQuery("The confidence is out of range.")
    alpha, beta = Fraction(repr(goal.error)), float(1 - Fraction(repr(goal.confidence)))
    if goal.HasField("threshold"):
        threshold = Fraction(repr(goal.threshold))
        low, high = math.ceil(threshold - alpha) - 1, math.floor(threshold + alpha) + 1
        return Iceberg(beta, low, high, or_equal=goal.or_equal)
    if not goal.HasField("limit"):
        return Counts(beta, min(math.ceil(alpha), _WIDEST))
    if goal.limit == 0:
        raise InvalidQuery("The limit is 0.")
    return TopK(beta, min(goal.limit, bins), min(math.floor(alpha) + 1, _WIDEST))
