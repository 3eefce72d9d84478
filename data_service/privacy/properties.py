"""What a mechanism states about a plan, so that no other module needs to know its name."""

from collections.abc import Sequence
from dataclasses import dataclass

from apexdp._services.losses import USUAL_RHO_DIVISOR
from apexdp.v1 import workload_pb2


@dataclass(frozen=True, kw_only=True)
class Properties:
    """The defaults hold for any ε-private mechanism on bin counts. Anything more needs a proof."""

    # Its loss is a pure ε. If not, it runs only on a ledger that counts in ρ.
    pure: bool = True
    # Its ρ is its loss squared, over this.
    rho_divisor: int = USUAL_RHO_DIVISOR
    # It multiplies counts by up to `MAX_WEIGHT`. So it cannot take sums, which would overflow.
    counts_only: bool = False
    # It reports every bin at a fixed loss. Only then may the two sums of an average share a charge.
    averages: bool = False
    # Its noise can later be made finer, for only the difference in loss. It must report every bin.
    tightenable: bool = False
    # It reads only `bin_counts`, and its proof needs only that a row moves each of them by 0 or 1.
    # Only then may it take distinct values, whose counts do not add up over points.
    distinct: bool = False
    # If set, `run` gets `ValueRows` with each row's value, rounded and clamped as this describes.
    values: workload_pb2.Measure | None = None
    # How long `run` takes for each value that `ValueRows.bin_values` yields, besides `seconds`.
    seconds_a_value: float = 0
    # Axes that the scan needs after each group's own.
    extra_axes: Sequence[workload_pb2.Axis] = ()
