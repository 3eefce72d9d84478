"""The values of a column or an expression for a batch of rows, and the types that they have."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from apexdp._services.expressions.calendar import DAY

NUMBERS = ("integer", "number")
TEXTS = ("text", "category")
TIMES = ("date", "timestamp")

Flags: TypeAlias = NDArray[np.bool_]

# For each type: how numpy holds its values, and the list of a `Constants` message that holds them.
DTYPES: dict[str, Any] = {"number": np.float64, "text": object, "category": object}
DTYPES |= dict.fromkeys(("integer", "boolean", *TIMES), np.int64)
LISTS = {
    kind: "texts" if kind in TEXTS else "numbers" if kind == "number" else "integers"
    for kind in DTYPES
}


class Cells(NamedTuple):
    """The values of a column or an expression, for a batch of rows.

    Booleans are 0 and 1, dates count days since 1970, and timestamps count microseconds.
    """

    kind: str  # the name of their type
    keys: NDArray[Any]  # the values. Where `null` is true, this holds any value of the type.
    null: Flags

    @staticmethod
    def of(kind: str, keys: NDArray[Any]) -> "Cells":
        """These values, of which only a NaN is NULL."""
        keys = keys.astype(DTYPES[kind], copy=False)
        null = np.isnan(keys) if kind == "number" else np.zeros(len(keys), np.bool_)
        return Cells(kind, keys, null)

    @staticmethod
    def listing(kind: str, values: Sequence[Any]) -> "Cells":
        """The values of a list, in which None is NULL."""
        filler = "" if kind in TEXTS else 0
        keys = np.array([filler if value is None else value for value in values], DTYPES[kind])
        null = np.array([value is None for value in values], np.bool_)
        return Cells(kind, keys, null | Cells.of(kind, keys).null)

    def listed(self) -> list[Any]:
        """The values as a list, in which None is NULL."""
        pairs = zip(self.keys.tolist(), self.null.tolist(), strict=True)
        return [None if null else key for key, null in pairs]

    def floats(self) -> NDArray[np.float64]:
        """Numbers as 64-bit floats."""
        return self.keys.astype(np.float64, copy=False)

    def counts(self, most: int) -> NDArray[np.int64]:
        """Numbers as integers from `-most` to `most`, without their fractions."""
        if self.kind == "integer":
            return self.keys.clip(-most, most)
        return np.fmin(np.fmax(self.floats(), -most), most).astype(np.int64)

    def instants(self) -> NDArray[np.int64]:
        """Dates or timestamps as microseconds since 1970."""
        return self.keys * DAY if self.kind == "date" else self.keys


def common_type(kinds: Iterable[str | None]) -> str | None:
    """The type that can hold values of all these types, or None if there is none."""
    found = set(kinds)
    if found and found <= set(TEXTS):
        return "text"
    if len(found) == 1:
        return found.pop()
    return "number" if found == set(NUMBERS) else "timestamp" if found == set(TIMES) else None


def aligned(a: Cells, b: Cells) -> tuple[Cells, Cells]:
    """Two batches in their common type."""
    kind = common_type([a.kind, b.kind]) or ""

    def widened(cells: Cells) -> Cells:
        keys = cells.instants() if kind == "timestamp" else cells.keys
        return Cells(kind, keys.astype(DTYPES[kind], copy=False), cells.null)

    return widened(a), widened(b)


def row_by_row(
    kind: str, function: Callable[..., Any], arguments: Sequence[NDArray[Any]], deadline: float
) -> Cells:
    """A Python function's result for each row, where None is NULL."""
    values = []
    for row in zip(*(each.tolist() for each in arguments), strict=True):
        check_deadline(deadline)  # for every row, since one text may be long
        values.append(function(*row))
    return Cells.listing(kind, values)


def check_deadline(deadline: float) -> None:
    """Raise `TimeoutError` if `time.monotonic` has reached the deadline."""
    if time.monotonic() >= deadline:
        raise TimeoutError
