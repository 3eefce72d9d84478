"""Checks that the mechanisms share. They run before any row is read, and raise `PlanRefused`."""

from collections.abc import Sequence

from apexdp._errors import PlanRefused
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1 import plan_pb2

# Between these rates, noise stays well within 64 bits and exponents within Decimal's range.
_LEAST_RATE = Epsilon.parse("0.000000000001")
_GREATEST_RATE = Epsilon.parse("1000000")


def require(holds: bool, problem: str) -> None:
    """Refuse the plan unless a condition holds. `problem` gives the reason in the message."""
    if not holds:
        raise PlanRefused(f"The plan was refused: {problem}.")


def rate(message: plan_pb2.Epsilon, greatest: Epsilon = _GREATEST_RATE) -> Epsilon:
    """A noise rate or an ε from a plan, checked to be in the range that the samplers support."""
    try:
        value = Epsilon.parse(message.decimal)
    except ValueError:
        value = Epsilon()
    require(_LEAST_RATE <= value <= greatest, "a rate is not a number in range")
    return value


def sensitivity(stated: Sequence[int], workload: Workload) -> int:
    """The most bins that `Rows.bin_counts` lets one row add to, given a limit for each group."""
    require(len(stated) == len(workload.groups), "each group needs one sensitivity")
    return sum(stated)


def top(k: int, workload: Workload) -> int:
    """The k of a top-k plan, checked to be between 1 and the number of bins."""
    require(1 <= k <= workload.size, "k is not between 1 and the number of bins")
    return k


def release(message: plan_pb2.Release, workload: Workload) -> None:
    """Check what a plan reports from its noisy counts. Only the k of a top k can be invalid."""
    if message.HasField("top"):
        top(message.top, workload)
