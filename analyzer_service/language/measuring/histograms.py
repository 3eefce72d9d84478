"""Small histograms, from which counts, sums, averages, variances and covariances are estimated.

A row splits a weight of 1 among a few cells of its bin, so all the cells together cost what one
count does. This module builds the measures, and works out how accurate the cells must be for an
ERROR. docs/mechanisms.md derives the bounds.

Below, values are scaled to lie from 0 to 1, a bin has n values, each cell is within a rows of the
truth, and e = a / n.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.language.measuring import grids
from analyzer_service.language.ranges.facts import expression_for
from analyzer_service.language.syntax import Fault
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.formulas import Factor, Histogram
from apexdp.v1 import workload_pb2

_FEWEST_STEPS = 10**6  # of a grid in a column's range, for rounding to be negligible
_LEAST_TOTAL = 10**4
_WIDEST_RANGE = 1e100  # so that a variance, and its products with others, stay finite


class Cells(NamedTuple):
    """A histogram, as the data service takes it and as the formulas read it."""

    measure: workload_pb2.Measure
    histogram: Histogram


def paired(aggregate: Aggregate, *, widest_error: Fraction, rows: int, counted: bool) -> Cells:
    """Two cells: the sums of the values' distances to each of their bounds.

    If the values must be `counted` from the cells, the bounds never round to the same step.
    """
    (argument,) = aggregate.arguments
    measure = grids.measure_of(aggregate, error=widest_error, threshold=Fraction(0), rows=rows)
    measure.paired = True
    if counted and measure.least == measure.greatest:
        if measure.least > 0:
            measure.least -= 1
        else:
            measure.greatest += 1
    step = Fraction(10) ** -measure.digits
    histogram = Histogram(
        total=measure.greatest - measure.least,
        factors=(Factor(float(argument.low), float(argument.high), 1, argument.whole),),
        exact=True,
        step=step,
        least=measure.least,
        rounding=0 if argument.whole and step == 1 else float(step / 2),
    )
    return Cells(measure, histogram)


def moments(
    arguments: Sequence[Argument], degrees: Sequence[int], *, widest: float, rows: int, start: int
) -> Cells:
    """The cells for the powers of one or two values. `widest` is about their error, in rows."""
    factors = tuple(
        Factor(float(each.low), float(each.high), degree, each.whole)
        for each, degree in zip(arguments, degrees, strict=True)
    )
    if not all(1 / _WIDEST_RANGE < x.high - x.low < _WIDEST_RANGE for x in factors):
        raise Fault(start, "These bounds are too wide or too narrow. Scale the values first.")
    total = grids.most_units(rows)
    while total > _LEAST_TOTAL and total * widest > grids.WIDEST_ERROR:
        total //= 10
    # With whole values, this total makes every weight whole.
    natural = math.prod(int(each.high - each.low) ** each.degree for each in factors)
    exact = all(each.whole for each in factors) and natural <= total
    measure = workload_pb2.Measure(paired=True, greatest=natural if exact else total)
    for argument, factor in zip(arguments, factors, strict=True):
        value = expression_for(argument.term)
        measure.moments.add(value=value, low=factor.low, high=factor.high, degree=factor.degree)
    return Cells(measure, Histogram(total=measure.greatest, factors=factors, exact=exact))


def paired_error(aggregate: Aggregate, histogram: Histogram, error: float, least: int) -> Fraction:
    """The error of two sums, in steps, that keeps an average of `least` values within `error`.

    If R is the range and each sum is within a, the average of n values is within R·a / (nR − 2a).
    """
    (argument,), step, span = aggregate.arguments, histogram.step, histogram.total
    assert step is not None
    wanted, rounding = Fraction(repr(error)), step / 2 if histogram.rounding else Fraction(0)
    if wanted < min(2 * rounding, Fraction(argument.high - argument.low)) and span < _FEWEST_STEPS:
        raise Fault(
            aggregate.start,
            f"The bounds of {argument.term.text} are so far from 0 that its values are rounded to "
            f"{float(step):g}. Give an ERROR of at least that, or ask for the MEDIAN.",
        )
    # An error finer than the grid can only be promised about the rounded values.
    alpha = max(wanted - rounding, wanted / 2) / step
    return alpha * least * span / (span + 2 * alpha)


def cell_error(aggregate: Aggregate, degree: int, error: float, least: int) -> float:
    """The a at which an aggregate is within `error`, in every bin with at least `least` values.

    `degree` is that of the histogram's factors.
    """
    cells: int = (degree + 1) ** max(len(aggregate.arguments), 1)
    if aggregate.kind == "count" or (
        aggregate.kind == "sum" and aggregate.arguments[0].has_integer_sums
    ):
        error = math.ceil(error) - 0.5  # so that it is within the error once it is rounded too
    if aggregate.kind == "count":
        return error / cells
    ranges = [float(each.high - each.low) for each in aggregate.arguments]
    if aggregate.kind == "sum":
        low = float(aggregate.arguments[0].low)
        return error / sum(abs(low + ranges[0] * at / degree) for at in range(cells))
    if aggregate.kind == "average":
        return least * min(error / ranges[0] / (cells / 2), 1 / (4 * cells))
    # Two roots differ by at most the root of the difference.
    scaled = error / ranges[0] * (error if aggregate.kind == "deviation" else 1) / ranges[-1]
    low, high = 0.0, 1 / (4 * cells)
    high = min(high, scaled)
    for _ in range(50):
        middle = (low + high) / 2
        enough = _spread_error(aggregate, middle, least) <= scaled
        low, high = (middle, high) if enough else (low, middle)
    return least * low


def _spread_error(aggregate: Aggregate, e: float, n: int) -> float:
    """The most that a scaled variance or covariance can be off."""
    if aggregate.kind == "covariance":
        error, cells = 1.5 * e + 4 * e * e, 4
    else:
        error, cells = e + 2.25 * e * e, 3
    if not aggregate.sample:
        return error
    # The factor n / (n - 1) is estimated too, and multiplies a number of at most 1/4.
    return error * n / (n - 1) + (1 / (n * (1 - cells * e) - 1) - 1 / (n - 1)) / 4
