"""What every mechanism checks in its plan, before any row is read."""

from collections.abc import Sequence

from apexdp._errors import PlanRefused
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1 import plan_pb2

# Within these, noise stays far inside 64 bits and exponents inside Decimal's range.
_LEAST_RATE = Epsilon.parse("0.000000000001")
_GREATEST_RATE = Epsilon.parse("1000000")


def require(holds: bool, fault: str) -> None:
    if not holds:
        raise PlanRefused(f"The plan was refused: {fault}.")


def rate(message: plan_pb2.Epsilon, greatest: Epsilon = _GREATEST_RATE) -> Epsilon:
    try:
        value = Epsilon.parse(message.decimal)
    except ValueError:
        value = Epsilon()
    require(_LEAST_RATE <= value <= greatest, "a rate is not a number in range")
    return value


def sensitivity(stated: Sequence[int], workload: Workload) -> int:
    """The most bins that `Rows.bin_counts` lets one row add to."""
    require(len(stated) == len(workload.groups), "each group needs one sensitivity")
    return sum(stated)


def top(k: int, workload: Workload) -> int:
    require(1 <= k <= workload.size, "k is not between 1 and the number of bins")
    return k


def release(message: plan_pb2.Release, workload: Workload) -> None:
    if message.HasField("top"):
        top(message.top, workload)
