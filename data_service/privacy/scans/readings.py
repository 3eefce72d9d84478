"""What a plan needs from the table, and which plans can share a scan.

Sharing changes no total, so it affects only the time taken. It follows from the plans alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from apexdp._services.expressions import parts
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.table import Summand

_MOST_SUMMANDS = 32  # in a shared scan. Each takes memory for every group of rows


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What to read from the table, for one plan or for several that share a scan."""

    groupings: Sequence[Sequence[Axis]]  # for each group of bins, the axes to group by
    summands: Sequence[Summand]
    # What the summands' column names stand for. If empty, they are columns that the engine sums.
    expressions: Mapping[str, pb.Expression] = field(default_factory=dict)
    # If set, the rows are not added up, but grouped by the one expression's value: either exactly,
    # or once the one summand has rounded it.
    by_value: Literal["exact", "rounded"] | None = None

    @cached_property
    def columns(self) -> set[str]:
        """The columns that the expressions read."""
        inside = (part for each in self.expressions.values() for part in parts(each))
        return {part.text for part in inside if part.function == pb.FUNCTION_COLUMN}


def shared(readings: Sequence[Reading]) -> list[tuple[Reading, list[int]]]:
    """The scans that serve some readings, each with the indexes of the readings that it serves."""
    scans: list[tuple[Reading, list[int]]] = []

    def breadth(at: int) -> tuple[int, bool]:
        return len(readings[at].columns), any(readings[at].summands)

    for at in sorted(range(len(readings)), key=breadth, reverse=True):
        reading = readings[at]
        for place, (scan, served) in enumerate(scans):
            summands = list(dict.fromkeys([*scan.summands, *reading.summands]))
            if len(summands) <= _MOST_SUMMANDS and _can_serve(scan, reading):
                expressions = {**scan.expressions, **reading.expressions}
                scans[place] = (
                    replace(scan, summands=summands, expressions=expressions),
                    [*served, at],
                )
                break
        else:
            scans.append((reading, [at]))
    return scans


def _can_serve(scan: Reading, reading: Reading) -> bool:
    """Whether a scan can serve one more reading, without the engine returning more groups."""
    if scan.by_value != reading.by_value or scan.groupings != reading.groupings:
        return False
    if scan.by_value:
        same_rounding = scan.by_value == "exact" or scan.summands == reading.summands
        return same_rounding and scan.expressions.keys() == reading.expressions.keys()
    if reading.expressions:
        return bool(scan.expressions) and reading.columns <= scan.columns
    return not (scan.expressions and any(reading.summands))
