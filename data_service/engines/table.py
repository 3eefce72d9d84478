"""What the mechanisms may ask of a table, whichever engine holds it. Only groups come back."""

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
    """What a row adds to its group in place of 1. A NULL adds 0.

    A value x adds floor(x × scale + 0.5), computed in 64-bit floats, clamped to the range from
    `least` to `greatest`, less `offset`. All three are at most 2^31 in size.
    """

    column: str
    scale: float
    least: int
    greatest: int
    offset: int = 0


class Raw(NamedTuple):
    """A column's own keys. A timestamp's are first rounded down to a multiple of `grain`."""

    column: str
    grain: int = 1


class Description(NamedTuple):
    """What is known of a table without connecting to its engine or reading a row."""

    columns: Columns
    max_rows: int  # of one person, or 1 if ε covers a row
    url: str = ""  # of the database that holds the rows. Analysts never see it
    chooses_rows: bool = False  # each scan picks every person's rows, by all their cells

    @property
    def in_place(self) -> bool:
        """Whether the rows are in another engine, and can change unseen."""
        return bool(self.url)


class Table(Protocol):
    # As in `Description`.
    columns: Columns
    max_rows: int
    in_place: bool

    def scan(
        self, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
    ) -> list[tuple[Ints, Ints]]:
        """For each grouping: the points that occur, in lexicographic order, and their totals.

        Points have one row for each axis. Totals are exact modulo 2^64. `deadline` is a reading
        of `time.monotonic` at which the engine's work is stopped.
        """

    def distinct(
        self, keys: Sequence[Axis | Raw], measure: Measure | None, deadline: float
    ) -> Iterator[tuple[list["np.ma.MaskedArray[Any, Any]"], Ints]]:
        """Groups in batches of bounded size: a column for each key, and the totals.

        An `Axis` gives slots. A `Raw` gives int64, float64 or str keys, masked where NULL. Groups
        come in any order, and one may come more than once.
        """


def seconds_left(deadline: float) -> float:
    """A time that an engine's timer can hold. With none left, it raises `TimeoutError`."""
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return min(left, MAX_LOAD_SECONDS)
