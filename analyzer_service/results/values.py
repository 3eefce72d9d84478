"""Applies public formulas to noisy cells: each bin's value, and which bins are listed."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.query import formulas
from analyzer_service.query.formulas import Column, Selection
from analyzer_service.query.measurements import NoisyCells
from apexdp.v1 import query_pb2

_LARGEST = Fraction(10**308)


class Value(NamedTuple):
    """A bin's value, with an interval of its own if ERROR alone does not give one."""

    value: float
    low: float | None = None
    high: float | None = None


def column_values(column: Column, cells: Mapping[int, NoisyCells]) -> dict[int, Value]:
    """A column's value for each bin that was measured. `cells` are by measurement."""
    measured = cells[column.measurement]
    return dict(zip(measured.bins, _values(column.formula, measured.values), strict=True))


def chosen_bins(selection: Selection, cells: Mapping[int, NoisyCells]) -> list[int]:
    """The bins that a selection lists, in rising order."""
    if selection.threshold is None:
        return list(cells[selection.column.measurement].chosen)
    values = column_values(selection.column, cells)
    return [index for index, each in values.items() if passes(each.value, selection.threshold)]


def passes(value: float, goal: query_pb2.Goal) -> bool:
    """Whether a value passes a goal's threshold."""
    return value >= goal.threshold if goal.or_equal else value > goal.threshold


def _values(formula: formulas.Formula, cells: Sequence[int]) -> list[Value]:
    match formula:
        case formulas.Count():
            return [Value(count) for count in cells]
        case formulas.Sum(step):
            return [Value(float(min(max(x * step, -_LARGEST), _LARGEST))) for x in cells]
        case formulas.Average():
            half = len(cells) // 2  # the distances to the upper bound come second, and are negative
            pairs = zip(cells[:half], cells[half:], strict=True)
            return [_average(formula, to_lower, -to_upper) for to_lower, to_upper in pairs]
        case formulas.Quantile():
            first = formula.multiples.start
            return [_quantile(formula, first + slot - 2) for slot in cells]


def _average(formula: formulas.Average, to_lower: int, to_upper: int) -> Value:
    """The average, between the least and the greatest that the noise in its two sums allows."""
    (low, high), noise = formula.bounds, formula.noise

    def mean(shift: int, *, if_empty: Fraction, margin: Fraction | int = 0) -> float:
        above, below = max(to_lower + shift, 0), max(to_upper - shift, 0)
        share = Fraction(above, above + below) if above + below else if_empty
        found = (formula.least + formula.span * share) * formula.step + margin
        return float(min(max(found, low), high))

    return Value(
        mean(0, if_empty=Fraction(1, 2)),
        mean(-noise, if_empty=Fraction(0), margin=-formula.rounding),
        mean(noise, if_empty=Fraction(1), margin=formula.rounding),
    )


def _quantile(grid: formulas.Quantile, multiple: int) -> Value:
    """The middle of the slot that starts at a multiple of the width, with the slot's two ends."""
    start = multiple * grid.width
    low, high = float(max(start, grid.low)), float(min(start + grid.width - grid.whole, grid.high))
    return Value(low) if grid.whole and low == high else Value(low / 2 + high / 2, low, high)
