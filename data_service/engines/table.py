"""The interface through which mechanisms read a table, whichever engine holds it.

A table returns only groups of rows with their totals. These terms are used throughout:

- A cell is one row's value in one column. Its key is that value as a 64-bit integer, a float or a
  text. A date's key counts days since 1970, and a timestamp's counts microseconds.
- An axis divides a column's keys into numbered slots, at sorted values called edges. Slot 0 holds
  NULL, slot 1 holds the keys below the first edge, and each edge starts another slot.
- A grouping is a list of axes to group by. A point is one of its groups: a slot on each axis.
- A group has a total for each `Summand`: its number of rows, or the sum of what its rows add.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from apexdp._common.limits import MAX_LOAD_SECONDS
from apexdp._services.cells import Ints
from apexdp._services.workload import Axis
from apexdp.v1 import schema_pb2

Columns: TypeAlias = Mapping[str, schema_pb2.ColumnType.ValueType]


class Measure(NamedTuple):
    """What each row adds to its group's total in a sum.

    A value x adds floor(x × scale + 0.5), computed in 64-bit floats, clamped to the range from
    `least` to `greatest`, minus `offset`. Those three numbers are at most 2^31 in absolute value. A
    NULL adds 0.
    """

    column: str
    scale: float
    least: int
    greatest: int
    offset: int = 0


class Factor(NamedTuple):
    """How one value splits a row's weight into shares that add up to 1.

    The value x is clamped to the range from `low` to `high`, and u is (x − low) / (high − low). The
    shares are 1 − u and u for degree 1, and (1 − u)², 2u(1 − u) and u² for degree 2.
    """

    column: str
    low: float
    high: float
    degree: int


class Portion(NamedTuple):
    """What each row adds to the first `cells` cells of a histogram, among which it splits `whole`.

    A cell's share is the product of one share of each factor, with the last factor varying fastest.
    The first shares are added from left to right in 64-bit floats, to a sum s, and the row adds
    floor(s × whole + 0.5). `whole` is at most 2^31. A row adds 0 if any factor's value is NULL.
    """

    factors: tuple[Factor, ...]
    whole: int
    cells: int


# What each row adds to one of its group's totals. With None it adds 1.
Summand: TypeAlias = Measure | Portion | None


def columns_of(summand: Summand) -> list[str]:
    """Return the names of the columns that a summand reads."""
    if isinstance(summand, Portion):
        return [factor.column for factor in summand.factors]
    return [summand.column] if summand else []


class RawColumn(NamedTuple):
    """A request to group by a column's keys themselves, and not by their slots on an axis.

    A timestamp's keys are first rounded down to a multiple of `grain` microseconds.
    """

    column: str
    grain: int = 1


class Description(NamedTuple):
    """What is known of a table without connecting to its engine or reading a row."""

    columns: Columns
    # The most rows that one person contributes, or 1 if the guarantee protects single rows.
    max_rows: int
    url: str = ""  # the address of the database that holds the rows. Analysts never see it
    # Whether each scan must choose which of a person's rows to keep. That reads every column.
    chooses_rows: bool = False

    @property
    def in_place(self) -> bool:
        """Whether the rows are in the owner's database, where they can change at any time."""
        return bool(self.url)


class Table(Protocol):
    """A table that is open for scanning. `LoadedTable` and `InPlaceTable` implement this."""

    # These three mean the same as in `Description`.
    columns: Columns
    max_rows: int
    in_place: bool

    def scan(
        self, groupings: Sequence[Sequence[Axis]], summands: Sequence[Summand], deadline: float
    ) -> list[tuple[Ints, Ints]]:
        """Return, for each grouping, the points that have rows and the totals of each.

        The array of points has a row for each axis and a column for each point, in lexicographic
        order. The array of totals has a row for each summand. Totals are exact modulo 2^64.
        `deadline` is the value of `time.monotonic` at which the engine's work is stopped.
        """

    def distinct(
        self, keys: Sequence[Axis | RawColumn], summands: Sequence[Summand], deadline: float
    ) -> Iterator[tuple[list["np.ma.MaskedArray[Any, Any]"], Ints]]:
        """Group the rows by `keys`, and yield the groups in batches of bounded size.

        A batch has an array for each key, and the totals, with a row for each summand. An `Axis`
        gives slots. A `RawColumn` gives int64, float64 or str keys, masked where NULL. Groups come
        in any order, and a group may come more than once, in which case its totals must be added.
        """


def seconds_left(deadline: float) -> float:
    """Return the seconds until the deadline, or raise `TimeoutError` if it has passed.

    The result is capped, so that an engine's timer can hold it even if the deadline is infinite.
    """
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return min(left, MAX_LOAD_SECONDS)
