"""Reads and builds columns whose values, and whose NULLs, may be in doubt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.tables import Flags, Values
from apexdp._services.expressions import Cells

Floats: TypeAlias = NDArray[Any]  # of 64-bit floats
Integers: TypeAlias = NDArray[np.int64]
Bounds: TypeAlias = tuple[Floats, Floats]

_MOST_INTEGER = 2.0**63


def bounds(values: Values) -> Bounds:
    """The ends of each cell's interval. For a text they are 0, or infinite if it is in doubt."""
    if values.low is not None and values.high is not None:
        return values.low, values.high
    exact = np.zeros(len(values.null)) if values.kind == "text" else values.keys.astype(np.float64)
    return exact, exact


def in_doubt(values: Values) -> Flags:
    """Where the true value may or may not be NULL."""
    return np.zeros_like(values.null) if values.null_in_doubt is None else values.null_in_doubt


def may_be_null(values: Values) -> Flags:
    """Where the true value can be NULL."""
    return values.null | in_doubt(values)


def may_be_value(values: Values) -> Flags:
    """Where the true value can be something other than NULL."""
    return ~values.null | in_doubt(values)


def settled(values: Values) -> Flags:
    """Where the cell is known to hold the true value."""
    if values.low is None or values.high is None:
        return ~in_doubt(values)
    exact = values.low == values.high
    if values.kind != "text":
        exact &= values.low == values.keys
    return np.asarray((exact | values.null) & ~in_doubt(values))


def truth(condition: Values) -> tuple[Flags, Flags, Flags]:
    """Where a condition is true on the noisy values, where it must be true, and where it may be."""
    low, high = bounds(condition)
    return (
        ~condition.null & (condition.keys != 0),
        ~may_be_null(condition) & (low > 0),
        may_be_value(condition) & (high > 0),
    )


def bounded(values: Values, ends: Bounds, *, nullable: Flags, valued: Flags) -> Values:
    """A column with these intervals, whose true value may be NULL, or not NULL, where stated.

    An end that is NaN counts as unbounded.
    """
    low, high = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
    if values.kind == "text":
        high = np.where((low == high) & ~values.null, 0, np.inf)
        low = -high
    return replace(
        values,
        low=np.minimum(low, high),
        high=np.maximum(low, high),
        null_in_doubt=np.where(values.null, valued, nullable),
    )


def normalized(values: Values) -> Values:
    """A column in the types that functions expect, with no NaN as a value or an interval's end."""
    cells = Cells.of(values.kind, values.keys)
    values = replace(values, keys=cells.keys, null=values.null | cells.null)
    if values.low is None and values.null_in_doubt is None:
        return values
    doubt = in_doubt(values)
    return bounded(values, bounds(values), nullable=doubt, valued=doubt)


def as_integers(values: Values) -> Values:
    """Whole numbers as integers. One that does not fit 64 bits becomes NULL."""
    fits, (low, high) = np.abs(values.keys) < _MOST_INTEGER, bounds(values)
    keys = np.where(fits, values.keys, 0).astype(np.int64)
    whole = replace(values, kind="integer", keys=keys, null=values.null | ~fits)
    nullable = may_be_null(values) | (np.maximum(-low, high) >= _MOST_INTEGER)
    return bounded(whole, (low, high), nullable=nullable, valued=may_be_value(values))


def nulls(kind: str, size: int) -> Values:
    """A public column of NULLs."""
    keys: NDArray[Any] = np.zeros(size, np.float64 if kind == "number" else np.int64)
    return Values(kind, np.full(size, "", object) if kind == "text" else keys, np.ones(size, bool))


def stacked(parts: Sequence[Values]) -> Values:
    """Columns of one type, one below the other."""
    whole = Values(
        parts[0].kind,
        np.concatenate([part.keys for part in parts]),
        np.concatenate([part.null for part in parts]),
    )
    if any(part.order is not None for part in parts) and all(
        part.order is not None or part.null.all() for part in parts
    ):
        orders = [np.zeros(len(p.null), np.int64) if p.order is None else p.order for p in parts]
        whole = replace(whole, order=np.concatenate(orders))
    if all(part.low is None for part in parts):
        return whole
    low, high = map(np.concatenate, zip(*map(bounds, parts), strict=True))
    doubt = np.concatenate([in_doubt(part) for part in parts])
    return replace(whole, low=low, high=high, null_in_doubt=doubt)


def unknown(kind: str, size: int) -> Values:
    """A column whose true values can be anything."""
    endless, everywhere = np.full(size, np.inf), np.ones(size, bool)
    return replace(nulls(kind, size), low=-endless, high=endless, null_in_doubt=everywhere)


def corners(candidates: Sequence[Floats]) -> Bounds:
    """The least and the greatest of several candidates for each cell. NaNs are skipped."""
    return np.fmin.reduce(candidates), np.fmax.reduce(candidates)
