"""The public grids that sums are added on and quantiles are chosen from."""

import math
from decimal import Decimal
from fractions import Fraction

from analyzer_service.language.binding.aggregates import Aggregate
from analyzer_service.language.syntax import Fault
from analyzer_service.query import formulas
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
    """What a row adds to a sum: its value on the finest decimal grid on which nothing overflows.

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


def quantile_of(aggregate: Aggregate) -> tuple[plan_pb2.Quantile, formulas.Quantile]:
    """The grid from which a quantile is chosen: for the data service, and to read its answer."""
    assert aggregate.term is not None
    (low, high), whole, width = aggregate.bounds, aggregate.term.kind == "integer", aggregate.width
    if width is None:
        exact = low == high or (whole and high - low < MAX_QUANTILE_SLOTS)
        width = Decimal(1) if exact else round_up((high - low) / _USUAL_CELLS)
    if whole and width != int(width):
        raise Fault(aggregate.start, f"{aggregate.term.text} is whole, so give a whole width.")
    if high - low >= width * MAX_QUANTILE_SLOTS:
        raise Fault(aggregate.start, f"The grid has over {MAX_QUANTILE_SLOTS:,} cells. Widen them.")
    grid = formulas.Quantile(low=low, high=high, width=width, whole=whole)
    quantile = plan_pb2.Quantile(millionths=int(aggregate.share * 10**6))
    quantile.grid.column = aggregate.term.name
    if whole:
        step = int(width)
        quantile.grid.integer_edges.extend(at * step for at in grid.multiples)
    else:
        edges = [float(at * width) for at in grid.multiples]
        if len(set(edges)) < len(edges):
            raise Fault(aggregate.start, "The grid is finer than numbers are. Give a wider one.")
        quantile.grid.number_edges.extend(edges)
    return quantile, grid
