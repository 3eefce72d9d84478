"""Public formulas: how a query's noisy cells become its answer.

They are only descriptions. `results` applies them, which costs no budget and reads no row.
"""

from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

from apexdp._common.schema import Constant
from apexdp.v1 import analyzer_pb2, query_pb2


@dataclass(frozen=True)
class Count:
    """A bin's value is its noisy cell."""


@dataclass(frozen=True)
class Sum:
    """A bin's value is its noisy cell times `step`, because sums are added in whole steps."""

    step: Fraction


@dataclass(frozen=True, kw_only=True)
class Average:
    """A bin has two cells: U sums its values' distances to the lower bound, and V to the upper.

    With R for the distance between the bounds, the average is R·U / (U + V) above the lower one.
    """

    step: Fraction  # of the grid that values are rounded to
    least: int  # the lower bound, in steps
    span: int  # R, in steps
    bounds: tuple[Fraction, Fraction]  # in the column's own unit
    rounding: Fraction  # the most that rounding moves a value
    noise: int  # the most noise that a cell has, at the query's confidence


@dataclass(frozen=True, kw_only=True)
class Quantile:
    """A bin's cell is the number of one slot of a grid: the column's range, cut at a width."""

    low: Decimal
    high: Decimal
    width: Decimal
    whole: bool  # the column holds integers

    @property
    def multiples(self) -> range:
        """The multiples of the width at which the range is cut."""
        low, high, width = map(Fraction, (self.low, self.high, self.width))
        return range(low // width + 1, high // width + 1 if self.whole else -(-high // width))


Formula: TypeAlias = Count | Sum | Average | Quantile


@dataclass(frozen=True, eq=False)
class Column:
    """One aggregate's value for each bin."""

    measurement: int  # the index of the measurement whose cells it reads
    formula: Formula
    description: analyzer_pb2.Aggregate  # its name and its accuracy, for the answer


@dataclass(frozen=True, eq=False)
class Selection:
    """Which bins the answer lists: a HAVING, or an ORDER BY with a LIMIT."""

    column: Column
    # Set if the column's values are compared with this goal's threshold afterwards. Otherwise the
    # mechanism chooses the bins itself, and the column has no values.
    threshold: query_pb2.Goal | None = None


@dataclass(frozen=True)
class Layout:
    """The keys and the order of a SELECT's groups. The first GROUP BY item varies slowest."""

    names: list[str] = field(default_factory=list)  # of the GROUP BY items
    keys: list[list[Constant]] = field(default_factory=list)  # each item's groups
    ranges: list[bool] = field(default_factory=list)  # its keys are labels, which sort by position
    # ORDER BY: an item's index, or None for the value, and whether it descends.
    order: list[tuple[int | None, bool]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Formulas:
    """All that a query does with its noisy cells."""

    goal: query_pb2.Goal  # as the analyst stated it
    labels: list[str]  # one for each bin
    layout: Layout
    selection: Selection | None  # None lists every bin
    columns: list[Column]  # whose values are reported
