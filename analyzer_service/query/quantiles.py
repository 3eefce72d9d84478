"""The public description of a measurement of quantiles, by which its noisy cells are read."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.query.aggregates import Aggregate
from apexdp.v1 import plan_pb2


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The cells that a quantile is chosen from: one for each multiple of a width, within bounds.

    A cell's slot is its number, counted from 1. The two outer cells also hold all values beyond.
    """

    low: Fraction
    high: Fraction
    width: Fraction
    multiples: range
    below: Fraction  # how far a cell reaches below its multiple
    above: Fraction  # and above it
    centred: bool = True  # a cell stands for its multiple, and otherwise for its middle

    def cell(self, slot: int) -> tuple[Fraction, Fraction, Fraction]:
        """The value that a slot's cell stands for, and the least and the greatest that it holds."""
        multiple = self.multiples[slot - 1] * self.width
        value, low, high = (
            min(max(each, self.low), self.high)
            for each in (multiple, multiple - self.below, multiple + self.above)
        )
        return value if self.centred else (low + high) / 2, low, high


class Wanted(NamedTuple):
    """One quantile, as in the message `WantedQuantile`. They sort by kind, and then by share."""

    kind: "plan_pb2.QuantileKind.ValueType"
    millionths: int


@dataclass(frozen=True, kw_only=True)
class Quantiles:
    """Some quantiles of one argument. The message `QuantilePlan` describes their cells."""

    grid: Grid
    wanted: list[Wanted]  # what is measured, sorted
    aggregates: list[Aggregate]
    places: list[int]  # for each aggregate, its index in `wanted`
    narrow_intervals: bool  # most of the price went to the intervals


def value_kind(aggregate: Aggregate) -> str:
    """The type of a quantile, a minimum or a maximum, as in DuckDB."""
    kind = aggregate.arguments[0].term.kind
    if aggregate.kind != "quantile" or not aggregate.interpolated:
        return kind
    return "timestamp" if kind in ("date", "timestamp") else "number"
