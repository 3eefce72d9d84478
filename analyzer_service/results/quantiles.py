"""Turns the noisy cells of a measurement of quantiles into values with intervals."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from analyzer_service.query.aggregates import Aggregate
from analyzer_service.query.quantiles import Quantiles, value_kind
from analyzer_service.query.tables import Flags, Values
from analyzer_service.query.terms import SECONDS
from apexdp._services.cells import Ints
from apexdp.v1 import plan_pb2 as pb

_Cell: TypeAlias = tuple[Fraction, Fraction, Fraction]  # a value, and an interval around it
_INNER = (pb.QUANTILE_KIND_DISCRETE, pb.QUANTILE_KIND_INTERPOLATED)


class QuantileEstimates(NamedTuple):
    """What one measurement says about its aggregates, for each bin."""

    values: list[Values]  # one for each aggregate
    occupied: Flags  # the bin certainly has a value
    empty: Flags  # it certainly has none
    # For the first aggregate: its value, with the ends of its cell if that holds other values.
    released: list[tuple[float, float | None, float | None]]
    notes: list[str]


class _Found(NamedTuple):
    """One wanted quantile, for each bin."""

    cells: list[_Cell]  # the value, with the ends of its own cell
    intervals: list[tuple[Fraction, Fraction]] | None
    null: Flags


def estimates(formula: Quantiles, counts: Sequence[int], bins: int) -> QuantileEstimates:
    """Read a response's lists, which the message `QuantilePlan` describes."""
    lists = np.array(counts, np.int64).reshape(-1, bins)
    never, notes = np.zeros(bins, np.bool_), []
    occupied = empty = never
    if len(lists) == 1:
        found = [_Found([formula.grid.cell(slot) for slot in lists[0].tolist()], None, never)]
        notes.append(
            f"{formula.aggregates[0].name} is from a stored answer of release 0.1.0. It has no "
            "interval, and is random for a group with no rows."
        )
    elif lists[1, 0] < 0:
        found, occupied, empty = _exact(formula, lists), lists[-1] > 0, lists[-1] == 0
    else:
        found = _approximate(formula, lists)
        occupied = ~np.logical_and.reduce([each.null for each in found])
        notes += _notes(formula, found)
    values = [
        _values(aggregate, found[place], known=occupied & ~found[place].null | empty)
        for aggregate, place in zip(formula.aggregates, formula.places, strict=True)
    ]
    released: list[tuple[float, float | None, float | None]] = [
        (float(low), None, None)
        if low == high and formula.aggregates[0].arguments[0].term.kind != "number"
        else (
            float(value) if formula.grid.centred else float(low) / 2 + float(high) / 2,
            float(low),
            float(high),
        )
        for value, low, high in found[formula.places[0]].cells
    ]
    return QuantileEstimates(
        values=values, occupied=occupied, empty=empty, released=released, notes=notes
    )


def _exact(formula: Quantiles, lists: Ints) -> list[_Found]:
    """Each quantile from the one or two values that SQL reads, and from the number of values."""
    slots, sizes, found = iter(lists[:-1:2].tolist()), lists[-1].tolist(), []
    everything = formula.grid.low, formula.grid.high
    for kind, millionths in formula.wanted:
        cells = [formula.grid.cell(slot) for slot in next(slots)]
        if kind == pb.QUANTILE_KIND_INTERPOLATED:
            for at, (slot, size) in enumerate(zip(next(slots), sizes, strict=True)):
                weight = Fraction(millionths * (size - 1), 10**6) % 1
                pairs = zip(cells[at], formula.grid.cell(slot), strict=True)
                value, low, high = (a + (b - a) * weight for a, b in pairs)
                cells[at] = value, low, high
        intervals = [x[1:] if size else everything for x, size in zip(cells, sizes, strict=True)]
        found.append(_Found(cells, intervals, lists[-1] == 0))
    return found


def _approximate(formula: Quantiles, lists: Ints) -> list[_Found]:
    """Each quantile from its slot and its radius, and from the others that it must lie between."""
    grid, radii, kinds = formula.grid, lists[1:-1:2], [each.kind for each in formula.wanted]
    last, drawn = len(grid.multiples), lists[:-1:2]
    null = (drawn == 0) | (lists[-1] == 0)
    # A draw gives no slot only where any slot is within the error.
    slots = np.where(drawn == 0, (last + 1) // 2, drawn)
    low = np.where(null, 1, drawn - radii).clip(1)
    high = np.where(null, last, drawn + radii).clip(max=last)
    if kinds[0] == pb.QUANTILE_KIND_MINIMUM:
        high[0] = np.where(null[0], last, slots[0])
    if kinds[-1] == pb.QUANTILE_KIND_MAXIMUM:
        low[-1] = np.where(null[-1], 1, slots[-1])
    for inner in _INNER:
        # Sorting keeps the error in ranks. The two definitions do not bound each other.
        alike = [at for at, kind in enumerate(kinds) if kind == inner]
        slots[alike] = np.where(null[alike].any(0), slots[alike], np.sort(slots[alike], 0))
        chain = [at for at, kind in enumerate(kinds) if kind == inner or kind not in _INNER]
        for before, after in pairwise(chain):
            low[after] = np.maximum(low[after], low[before])
        for after, before in pairwise(reversed(chain)):
            high[before] = np.minimum(high[before], high[after])
    low, high = np.minimum(low, high), np.maximum(low, high)  # they cross only if one failed
    slots = np.where(null, slots, slots.clip(low, high))
    return [
        _Found(
            [grid.cell(slot) for slot in slots[at].tolist()],
            [
                (grid.cell(least)[1], grid.cell(most)[2])
                for least, most in zip(low[at].tolist(), high[at].tolist(), strict=True)
            ],
            null[at],
        )
        for at in range(len(kinds))
    ]


def _values(aggregate: Aggregate, found: _Found, *, known: Flags) -> Values:
    """A quantile as a column of the aggregate's type. `known` is where its `null` is certain."""
    argument, kind = aggregate.arguments[0], value_kind(aggregate)
    unit = SECONDS["day"] * 10**6 if (argument.term.kind, kind) == ("date", "timestamp") else 1
    least, most = Fraction(argument.low), Fraction(argument.high)

    def clamped(value: Fraction) -> Fraction:
        """WHERE may have narrowed the argument's bounds, and not the grid's."""
        return min(max(value, least), most) * unit

    exact = [clamped(value) for value, _, _ in found.cells]
    if kind == "number":
        keys = np.array([float(value) for value in exact])
    else:
        keys = np.array([math.floor(value + Fraction(1, 2)) for value in exact], np.int64)
    if found.intervals is None:
        low, high = np.full(len(keys), -np.inf), np.full(len(keys), np.inf)
    else:
        low, high = np.array([[float(clamped(x)) for x in each] for each in found.intervals]).T
        low, high = np.minimum(low, keys), np.maximum(high, keys)  # a key may have been rounded
    return Values(kind=kind, keys=keys, null=found.null, low=low, high=high, null_in_doubt=~known)


def _notes(formula: Quantiles, found: list[_Found]) -> list[str]:
    """What could mislead about approximate quantiles."""
    notes, everything = [], (formula.grid.low, formula.grid.high)
    for aggregate, place in zip(formula.aggregates, formula.places, strict=True):
        _, intervals, null = found[place]
        kind, name = formula.wanted[place].kind, aggregate.name
        if kind not in _INNER:
            side = "lower" if kind == pb.QUANTILE_KIND_MINIMUM else "higher"
            notes.append(
                f"{name} is approximate: it is a value near the end of the data, and the true one "
                f"may be far {side}."
            )
        elif everything[0] < everything[1] and any(
            interval == everything and not hidden
            for interval, hidden in zip(intervals or (), null, strict=True)
        ):
            advice = (
                "A larger SPEND gives a narrower one."
                if formula.narrow_intervals
                else "ERROR pays for the value, and SPEND in its place pays for the interval too."
            )
            notes.append(f"An interval of {name} is the whole range of its bounds. {advice}")
    return notes
