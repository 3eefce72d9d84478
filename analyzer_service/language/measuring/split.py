"""Splits a logical query into measurements, which are private, and formulas, which are public."""

import math
from collections.abc import Callable
from fractions import Fraction

from analyzer_service.language.binding.aggregates import Aggregate
from analyzer_service.language.binding.binder import LogicalQuery
from analyzer_service.language.measuring import grids
from analyzer_service.language.syntax import Fault
from analyzer_service.query import formulas
from analyzer_service.query.formulas import Column, Formula, Formulas, Selection
from analyzer_service.query.measurements import Measurement
from apexdp._common.limits import MAX_QUANTILE_CELLS, MAX_ROWS
from apexdp.v1 import analyzer_pb2, query_pb2
from apexdp.v1.translator_pb2 import TranslateRequest

_LEAST_ERROR = Fraction(1, 10**9)  # counts are whole, so any error up to 1 asks the same
_FEWEST_STEPS = 10**6  # of a grid in a column's range, for rounding to be negligible


def split(query: LogicalQuery) -> tuple[list[Measurement], Formulas]:
    """One measurement for each aggregate, and the formulas that read their noisy cells.

    The aggregate that chooses bins comes first, and the others depend on it. The measurements share
    the chance of failure, β, equally, so that the confidence covers them all at once.
    """
    chosen_by, goal = query.chosen_by, query.accuracy.goal
    # A mechanism that chooses bins gives no values, so to report them takes another measurement.
    # Averages are measured first and compared afterwards, so one measurement does for both.
    compared = chosen_by if chosen_by and chosen_by.kind == "average" else None
    others = [aggregate for aggregate in query.reported if aggregate != compared]
    beta = (1 - Fraction(repr(goal.confidence))) / (len(others) + bool(chosen_by))
    measurements: list[Measurement] = []

    def measure(aggregate: Aggregate, own: query_pb2.Goal, bins_from: Selection | None) -> Column:
        request = TranslateRequest(workload=query.workloads[aggregate.not_null], goal=own)
        request.goal.confidence = _confidence(beta / (2 if aggregate.kind == "average" else 1))
        formula = _FORMULAS[aggregate.kind](aggregate, request, query)
        measurements.append(
            Measurement(request=request, bins_from=bins_from, only_bin=query.only_bin)
        )
        description = _description(aggregate, formula, error=own.error, query=query)
        return Column(len(measurements) - 1, formula, description)

    selection = None
    if chosen_by:
        own = query_pb2.Goal()
        if not compared:
            own.CopyFrom(goal)  # with its threshold or its limit
        own.error = query.accuracy.within or goal.error
        # An average that is also reported goes by the name that it has there.
        named = next((each for each in query.reported if each == compared), chosen_by)
        selection = Selection(measure(named, own, None), goal if compared else None)
    columns = [
        selection.column
        if selection and aggregate == compared
        else measure(aggregate, query_pb2.Goal(error=goal.error), selection)
        for aggregate in query.reported
    ]
    return measurements, Formulas(
        goal=goal, labels=query.labels, layout=query.layout, selection=selection, columns=columns
    )


def _description(
    aggregate: Aggregate, formula: Formula, *, error: float, query: LogicalQuery
) -> analyzer_pb2.Aggregate:
    """What the answer says about an aggregate."""
    description = analyzer_pb2.Aggregate(
        kind=analyzer_pb2.AggregateKind.Value(f"AGGREGATE_KIND_{aggregate.kind.upper()}"),
        name=aggregate.name,
        error=error,
        min_count=query.accuracy.min_count if aggregate.kind == "average" else 0,
    )
    if isinstance(formula, formulas.Sum | formulas.Average):
        description.grid = float(formula.step)
    return description


def _confidence(beta: Fraction) -> float:
    """1 − β as the nearest float, or as the next one up if that would allow more than β."""
    confidence = float(1 - beta)
    return confidence if Fraction(repr(confidence)) >= 1 - beta else confidence + 2**-53


def _set_error(goal: query_pb2.Goal, error: Fraction) -> None:
    goal.error = float(min(max(error, _LEAST_ERROR), Fraction(MAX_ROWS)))


def _count(aggregate: Aggregate, request: TranslateRequest, query: LogicalQuery) -> Formula:
    return formulas.Count()


def _sum(aggregate: Aggregate, request: TranslateRequest, query: LogicalQuery) -> Formula:
    """Values are added in whole steps of a grid, so the goal is restated in steps."""
    goal = request.goal
    error, threshold = Fraction(repr(goal.error)), Fraction(repr(goal.threshold))
    request.measure.CopyFrom(
        grids.measure_of(aggregate, error=error, threshold=threshold, rows=query.declared_rows)
    )
    step = Fraction(10) ** -request.measure.digits
    _set_error(goal, error / step)
    if goal.HasField("threshold"):
        goal.threshold = float(threshold / step)
    return formulas.Sum(step)


def _average(aggregate: Aggregate, request: TranslateRequest, query: LogicalQuery) -> Formula:
    """Two sums, as `formulas.Average` describes.

    With R for the column's range: if each sum is within a, the average of n values is within
    R·a / (nR − 2a). Solving that for a, at n = MIN COUNT, gives the error of the sums.
    """
    assert aggregate.term is not None
    error, least_count = Fraction(repr(request.goal.error)), query.accuracy.min_count
    low, high = map(Fraction, aggregate.bounds)
    widest = min(error, high - low) * least_count
    measure = grids.measure_of(
        aggregate, error=widest, threshold=Fraction(0), rows=query.declared_rows
    )
    request.measure.CopyFrom(measure)
    step, span = Fraction(10) ** -measure.digits, measure.greatest - measure.least
    rounding = Fraction(0) if aggregate.term.kind == "integer" and step == 1 else step / 2
    if error < min(2 * rounding, high - low) and span < _FEWEST_STEPS:
        raise Fault(
            aggregate.start,
            f"The bounds of {aggregate.term.text} are so far from 0 that its values are rounded to "
            f"{float(step):g}. Give an ERROR of at least that, or ask for the MEDIAN.",
        )
    # An error finer than the grid can only be promised about the rounded values.
    alpha = max(error - rounding, error / 2) / step
    _set_error(request.goal, alpha * least_count * span / (span + 2 * alpha))
    return formulas.Average(
        step=step,
        least=measure.least,
        span=span,
        bounds=(low, high),
        rounding=rounding,
        noise=math.ceil(Fraction(repr(request.goal.error))) - 1,
    )


def _quantile(aggregate: Aggregate, request: TranslateRequest, query: LogicalQuery) -> Formula:
    quantile, formula = grids.quantile_of(aggregate)
    if len(request.workload.bins) * (len(formula.multiples) + 2) > MAX_QUANTILE_CELLS:
        raise Fault(
            aggregate.start,
            f"A quantile's groups may have {MAX_QUANTILE_CELLS:,} cells in all. Use fewer groups, "
            "or give a wider grid as its last argument.",
        )
    request.quantile.CopyFrom(quantile)
    return formula


# For each kind of aggregate: a function that completes the request for its measurement, and
# returns the formula that reads the result.
_FORMULAS: dict[str, Callable[[Aggregate, TranslateRequest, LogicalQuery], Formula]] = {
    "count": _count,
    "sum": _sum,
    "average": _average,
    "quantile": _quantile,
}
