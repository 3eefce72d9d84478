"""The public grids that sums are added on and quantiles are chosen from."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.language.binding.aggregates import Aggregate
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_QUANTILE_SLOTS, MAX_TOTAL, MAX_UNITS
from apexdp._common.rounding import round_up
from apexdp.v1 import plan_pb2, workload_pb2

_USUAL_CELLS = 1000
_MOST_COARSENING = 4  # digits
_WIDEST_ERROR = 10**11  # steps: noise much wider than this is past the samplers' range
_GREATEST_THRESHOLD = 10**15  # steps


def measure_of(
    aggregate: Aggregate, error: Fraction, threshold: Fraction, rows: int
) -> workload_pb2.Measure:
    """The finest decimal grid on which every number stays in range.

    `rows` is the table's declared size, or 0.
    """
    assert aggregate.term is not None
    largest = max(map(abs, aggregate.bounds)) or Decimal(1)
    # The data service allows for twice the declared rows, and an average adds distances of up to
    # twice the largest value. Rounding can add a step.
    most_units = min(MAX_UNITS, MAX_TOTAL // (4 * max(rows, 1)) - 1)
    digits = min((most_units / largest).adjusted(), 300)
    coarsest = max(digits - _MOST_COARSENING, -300)
    if aggregate.term.kind == "integer":
        digits = min(digits, 0)

    def fits(number: Fraction, most: int) -> bool:
        return abs(number) * Fraction(10) ** digits <= most

    while digits > coarsest and not (
        fits(error, _WIDEST_ERROR) and fits(threshold, _GREATEST_THRESHOLD)
    ):
        digits -= 1
    if not fits(threshold, _GREATEST_THRESHOLD):
        raise Fault(aggregate.start, "No sum can reach that threshold. Write a smaller one.")
    least, greatest = (
        math.floor(Fraction(bound) * Fraction(10) ** digits + Fraction(1, 2))
        for bound in aggregate.bounds
    )
    return workload_pb2.Measure(
        column=aggregate.term.name,
        digits=digits,
        least=least,
        greatest=greatest,
        paired=aggregate.kind == "average",
    )


class Cells(NamedTuple):
    """A column's range, cut at every multiple of a width."""

    low: Decimal
    high: Decimal
    width: Decimal
    whole: bool

    @property
    def multiples(self) -> range:
        low, high, width = map(Fraction, self[:3])
        return range(low // width + 1, high // width + 1 if self.whole else -(-high // width))

    def interval(self, slot: int) -> tuple[float, float]:
        """The least and the greatest clamped value of a slot. A number's greatest is left out."""
        start = (self.multiples.start + slot - 2) * self.width
        return float(max(start, self.low)), float(min(start + self.width - self.whole, self.high))


def quantile_of(aggregate: Aggregate) -> tuple[plan_pb2.Quantile, Cells]:
    assert aggregate.term is not None
    (low, high), whole, width = aggregate.bounds, aggregate.term.kind == "integer", aggregate.width
    if width is None:
        exact = low == high or (whole and high - low < MAX_QUANTILE_SLOTS)
        width = Decimal(1) if exact else round_up((high - low) / _USUAL_CELLS)
    if whole and width != int(width):
        raise Fault(aggregate.start, f"{aggregate.term.text} is whole, so give a whole width.")
    if high - low >= width * MAX_QUANTILE_SLOTS:
        raise Fault(aggregate.start, f"The grid has over {MAX_QUANTILE_SLOTS:,} cells. Widen them.")
    cells = Cells(low, high, width, whole=whole)
    quantile = plan_pb2.Quantile(millionths=int(aggregate.share * 10**6))
    quantile.grid.column = aggregate.term.name
    if whole:
        step = int(width)
        quantile.grid.integer_edges.extend(at * step for at in cells.multiples)
    else:
        edges = [float(at * width) for at in cells.multiples]
        if len(set(edges)) < len(edges):
            raise Fault(aggregate.start, "The grid is finer than numbers are. Give a wider one.")
        quantile.grid.number_edges.extend(edges)
    return quantile, cells
