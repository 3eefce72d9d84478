"""Applies public formulas to noisy cells: each aggregate's values, and which bins are chosen."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from analyzer_service.query import formulas
from analyzer_service.query.formulas import Column, Selection
from analyzer_service.query.layouts import Totals, flags
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.query.quantiles import value_kind
from analyzer_service.query.tables import Flags, Values
from analyzer_service.results import histograms, quantiles
from analyzer_service.results.histograms import Range
from apexdp._services.cells import Floats, Ints
from apexdp.v1 import query_pb2

_LARGEST = 1e308
_LARGEST_INTEGER = 2.0**63 - 1024


class Estimate(NamedTuple):
    """An aggregate's value for each row of a result, and what that shows about the row's size."""

    values: Values
    occupied: Flags  # the row's group certainly has rows
    size: Range | None = None  # how many of them the aggregate read, if that follows
    # For the field `bins`: each value, with an interval if ERROR alone does not give one.
    for_bins: Sequence[tuple[float, float | None, float | None]] | None = None
    notes: Sequence[str] = ()


def estimate(
    column: Column, cells: Mapping[int, NoisyCells], bins: Ints, totals: Totals | None = None
) -> Estimate:
    """A column's values in some bins, or in the `totals` of those. `cells` are by measurement."""
    measured, formula = cells[column.measurement], column.formula
    size = len(measured.bins) // (formula.of if isinstance(formula, formulas.Count) else 1)
    whole = isinstance(measured.bins, range)
    places = bins if whole else np.searchsorted(np.array(measured.bins, np.int64), bins)
    lists = np.array(measured.values, np.int64).reshape(-1 if size else _lists(formula), size)
    if isinstance(formula, formulas.Rank):
        return _rank(formula, lists[:, places])
    if isinstance(formula, formulas.Count):
        lists = lists[formula.at : formula.at + 1]
    steps = lists[:, places].T.astype(np.float64)
    noise = _noise(measured, size, tight=isinstance(formula, formulas.Statistic))[places]
    if totals:
        steps = np.array([_added(each, totals) for each in steps.T]).T
        noise = _added(noise, totals)
    if isinstance(formula, formulas.Statistic):
        return _statistic(formula, steps, noise)
    found = Range(steps[:, 0], steps[:, 0] - noise, steps[:, 0] + noise)
    if isinstance(formula, formulas.Sum):
        total = Range(*(_in_unit(each, formula.step) for each in found))
        if measured.request.measure.least >= 0:  # no value is negative, so the true sum is not
            total = total._replace(low=np.maximum(total.low, 0), high=np.maximum(total.high, 0))
        return Estimate(_values(total, whole=formula.whole), (found.low > 0) | (found.high < 0))
    found = found._replace(low=np.maximum(found.low, 0), high=np.maximum(found.high, 0))
    counts_rows = not measured.request.measure.distinct
    return Estimate(_values(found, whole=True), found.low > 0, found if counts_rows else None)


def chosen_bins(selection: Selection, cells: Mapping[int, NoisyCells]) -> list[int]:
    """The bins that a selection chooses, in rising order. Leftover bins are never among them."""
    measured, goal = cells[selection.column.measurement], selection.compared
    if goal is None:
        return list(measured.chosen)
    bins = np.arange(len(measured.bins) - measured.request.leftover_bins)
    values = estimate(selection.column, cells, bins).values
    if goal.HasField("limit"):
        return sorted(np.argsort(-values.keys, kind="stable")[: goal.limit].tolist())
    chosen: list[int] = bins[passes(values.keys, goal) & ~values.null].tolist()
    return chosen


def passes(values: Floats | Ints, goal: query_pb2.Goal) -> Flags:
    """Which values pass a goal's threshold."""
    return values >= goal.threshold if goal.or_equal else values > goal.threshold


def _lists(formula: formulas.Formula) -> int:
    """How many lists of cells to imagine for a measurement that did not run."""
    return formula.histogram.cells if isinstance(formula, formulas.Statistic) else 1


def _noise(measured: NoisyCells, size: int, *, tight: bool) -> Floats:
    """The most noise that each bin's cells have, at the query's confidence.

    Noise is whole and below the error. Unless the bound is to be `tight`, a whole error is itself
    the bound, so that ERROR 50 shows as 50 on each side.
    """
    request = measured.request
    error, factor = request.goal.error, max(request.leftover_factor, 1)
    bounds = np.full(
        size, float(math.ceil(error) - 1 if tight or error <= 1 else math.floor(error))
    )
    if factor > 1:
        bounds[size - request.leftover_bins :] = factor * math.ceil(error) - (tight or error <= 1)
    return bounds


def _added(cells: Floats, totals: Totals) -> Floats:
    return np.bincount(totals.rows, cells[totals.bins]).astype(np.float64)


def _in_unit(steps: Floats, step: Fraction) -> Floats:
    """Steps of a grid, as numbers. Dividing by a power of ten keeps short decimals short."""
    with np.errstate(over="ignore"):
        return np.clip(steps * float(step.numerator) / float(step.denominator), -_LARGEST, _LARGEST)


def _values(
    found: Range, *, whole: bool, null: Flags | None = None, in_doubt: Flags | None = None
) -> Values:
    null = flags(len(found.value)) if null is None else null
    keys = np.nan_to_num(found.value, posinf=_LARGEST, neginf=-_LARGEST)
    if not whole:
        return Values("number", keys, null, low=found.low, high=found.high, null_in_doubt=in_doubt)
    integers = np.rint(np.clip(keys, -_LARGEST_INTEGER, _LARGEST_INTEGER)).astype(np.int64)
    low = np.ceil(found.low)
    return Values("integer", integers, null, low=low, high=np.maximum(np.floor(found.high), low))


def _statistic(formula: formulas.Statistic, steps: Floats, noise: Floats) -> Estimate:
    if formula.histogram.step:  # the distances to the upper bound come second, and are negative
        steps = np.array([-steps[:, 1], steps[:, 0]]).T
    found = histograms.estimate(formula, steps, noise)
    values = _values(
        found.numbers, whole=formula.whole, null=found.null, in_doubt=found.null_in_doubt
    )
    return Estimate(values, found.size.low > 0, found.size)


def _rank(formula: formulas.Rank, lists: Ints) -> Estimate:
    if not lists.size:  # no bin was chosen
        kind = value_kind(formula.quantiles.aggregates[formula.at])
        keys, none = np.zeros(0, np.float64 if kind == "number" else np.int64), np.zeros(0)
        return Estimate(Values(kind, keys, flags(0), low=none, high=none), flags(0), for_bins=[])
    found = quantiles.estimates(formula.quantiles, lists.ravel().tolist(), lists.shape[1])
    return Estimate(
        found.values[formula.at], found.occupied, for_bins=found.released, notes=found.notes
    )
