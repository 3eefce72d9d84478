"""The one or two runs that answer a query: what each is priced for, and how its result is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.language import grids
from analyzer_service.language.binding.aggregates import Aggregate
from analyzer_service.language.binding.goals import Demands
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_QUANTILE_CELLS, MAX_ROWS
from apexdp.v1 import analyzer_pb2, query_pb2, translator_pb2, workload_pb2

_LEAST_ERROR = Fraction(1, 10**9)  # counts are whole, so any error up to 1 asks the same
_FEWEST_STEPS = 10**6  # in a column's range, for rounding to be negligible


class Reading(NamedTuple):
    value: float
    low: float | None = None
    high: float | None = None


Reader = Callable[[Sequence[int]], list[Reading]]


@dataclass(frozen=True)
class Step:
    request: translator_pb2.TranslateRequest
    shown: analyzer_pb2.Aggregate
    read: Reader
    chooses: bool
    reports: bool


def steps_of(demands: Demands, workloads: Mapping[Aggregate, workload_pb2.Workload]) -> list[Step]:
    """Two steps each get half of β, and draw their own noise."""
    chosen_by, reported, goal = demands.chosen_by, demands.reported, demands.goal
    roles = [(chosen_by, True, False)] if chosen_by else []
    if reported and reported == chosen_by and reported.kind == "average":
        roles = [(reported, True, True)]  # averages are drawn first, and chosen from afterwards
    elif reported:
        roles.append((reported, False, True))
    beta = (1 - Fraction(repr(goal.confidence))) / len(roles)
    steps = []
    for aggregate, chooses, reports in roles:
        request = translator_pb2.TranslateRequest(workload=workloads[aggregate])
        if chooses and aggregate.kind != "average":
            request.goal.CopyFrom(goal)
        request.goal.error = (demands.within or goal.error) if chooses else goal.error
        request.goal.confidence = _confidence(beta / (2 if aggregate.kind == "average" else 1))
        shown = analyzer_pb2.Aggregate(
            kind=analyzer_pb2.AggregateKind.Value(f"AGGREGATE_KIND_{aggregate.kind.upper()}"),
            name=aggregate.name,
            error=request.goal.error,
            min_count=demands.min_count * (aggregate.kind == "average"),
        )
        read = _KINDS[aggregate.kind](aggregate, request, shown, demands.rows)
        steps.append(Step(request, shown, read, chooses=chooses, reports=reports))
    return steps


def _confidence(beta: Fraction) -> float:
    """The nearest float, or the next one up if that would allow more than β."""
    confidence = float(1 - beta)
    return confidence if Fraction(repr(confidence)) >= 1 - beta else confidence + 2**-53


def _set_error(goal: query_pb2.Goal, error: Fraction) -> None:
    goal.error = float(min(max(error, _LEAST_ERROR), Fraction(MAX_ROWS)))


def _count(
    aggregate: Aggregate,
    request: translator_pb2.TranslateRequest,
    shown: analyzer_pb2.Aggregate,
    rows: int,
) -> Reader:
    return lambda counts: [Reading(count) for count in counts]


def _sum(
    aggregate: Aggregate,
    request: translator_pb2.TranslateRequest,
    shown: analyzer_pb2.Aggregate,
    rows: int,
) -> Reader:
    goal = request.goal
    error, threshold = Fraction(repr(goal.error)), Fraction(repr(goal.threshold))
    request.measure.CopyFrom(grids.measure_of(aggregate, error, threshold, rows=rows))
    step = Fraction(10) ** -request.measure.digits
    shown.grid = float(step)
    _set_error(goal, error / step)
    if goal.HasField("threshold"):
        goal.threshold = float(threshold / step)
    largest = Fraction(10**308)
    return lambda sums: [Reading(float(min(max(x * step, -largest), largest))) for x in sums]


def _average(
    aggregate: Aggregate,
    request: translator_pb2.TranslateRequest,
    shown: analyzer_pb2.Aggregate,
    rows: int,
) -> Reader:
    """With U the distances from the lower bound and V those to the upper, it is R·U / (U + V).

    R is the range. If each sum is within a, the average of n values is within R·a / (nR − 2a).
    """
    assert aggregate.term is not None
    error, least_count = Fraction(repr(shown.error)), shown.min_count
    low, high = map(Fraction, aggregate.bounds)
    wide = min(error, high - low) * least_count
    request.measure.CopyFrom(
        measure := grids.measure_of(aggregate, error=wide, threshold=Fraction(0), rows=rows)
    )
    step, span = Fraction(10) ** -measure.digits, measure.greatest - measure.least
    shown.grid = float(step)
    rounding = 0 if aggregate.term.kind == "integer" and step == 1 else step / 2
    if error < min(2 * rounding, high - low) and span < _FEWEST_STEPS:
        raise Fault(
            aggregate.start,
            f"The bounds of {aggregate.term.text} are so far from 0 that its values are rounded to "
            f"{float(step):g}. Give an ERROR of at least that, or ask for the MEDIAN.",
        )
    # An error finer than the grid can only be promised about the rounded values.
    alpha = max(error - rounding, error / 2) / step
    _set_error(request.goal, alpha * least_count * span / (span + 2 * alpha))
    reach = -(-Fraction(repr(request.goal.error)) // 1) - 1

    def mean(above: int, below: int, otherwise: Fraction, margin: Fraction | int = 0) -> float:
        above, below = max(above, 0), max(below, 0)
        share = Fraction(above, above + below) if above + below else otherwise
        return float(min(max((measure.least + span * share) * step + margin, low), high))

    def read(sums: Sequence[int]) -> list[Reading]:
        half = len(sums) // 2  # the second run's distances are negative
        return [
            Reading(
                mean(u, -v, Fraction(1, 2)),
                mean(above=u - reach, below=reach - v, otherwise=Fraction(0), margin=-rounding),
                mean(above=u + reach, below=-v - reach, otherwise=Fraction(1), margin=rounding),
            )
            for u, v in zip(sums[:half], sums[half:], strict=True)
        ]

    return read


def _quantile(
    aggregate: Aggregate,
    request: translator_pb2.TranslateRequest,
    shown: analyzer_pb2.Aggregate,
    rows: int,
) -> Reader:
    quantile, cells = grids.quantile_of(aggregate)
    if len(request.workload.bins) * (len(cells.multiples) + 2) > MAX_QUANTILE_CELLS:
        raise Fault(
            aggregate.start,
            f"A quantile's groups may have {MAX_QUANTILE_CELLS:,} cells in all. Use fewer groups, "
            "or give a wider grid as its last argument.",
        )
    request.quantile.CopyFrom(quantile)

    def reading(slot: int) -> Reading:
        low, high = cells.interval(slot)
        return (
            Reading(low) if cells.whole and low == high else Reading(low / 2 + high / 2, low, high)
        )

    return lambda slots: [reading(slot) for slot in slots]


_KINDS = {"count": _count, "sum": _sum, "average": _average, "quantile": _quantile}
