"""The public table that a query's formulas work on: a row for each group, held by column."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Flags: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True)
class Values:
    """One column of a table. It is public, like a group's key, unless it has `low` and `high`."""

    kind: str  # integer, number, text, boolean, date or timestamp
    # 64-bit integers, floats or texts. Dates count days since 1970, and timestamps microseconds.
    keys: NDArray[Any]
    null: Flags  # where this is true, `keys` holds any value of the type
    # Floats in the unit of `keys`, between which the true value lies if it is not NULL. That holds
    # even where `null` is true. An end is infinite where nothing bounds it.
    low: NDArray[np.float64] | None = None
    high: NDArray[np.float64] | None = None
    # Where `null` may be wrong about the true value, such as for the average of a tiny group.
    null_in_doubt: Flags | None = None
    order: NDArray[np.int64] | None = None  # sorts the labels of ranges, in place of `keys`


@dataclass(frozen=True, kw_only=True)
class Table:
    """Noisy rows, with what is known about the rows that SQL would have without noise.

    A row that is not shown may still exist, so it widens the intervals of totals over the rows.
    """

    columns: list[Values]
    shown: Flags  # the row is in the noisy result
    certain: Flags  # the row is in the true result, if all intervals hold
    possible: Flags  # it may be. This is false for a group that is known to be empty


def taken(values: Values, rows: NDArray[Any]) -> Values:
    """The cells at these indices, or where these flags are true."""
    arrays = {k: v[rows] for k, v in vars(values).items() if isinstance(v, np.ndarray)}
    return replace(values, **arrays)
