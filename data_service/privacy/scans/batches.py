"""Groups of rows from the engine, with the expressions of their axes and summands evaluated."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._common.schema import TYPE_NAMES
from apexdp._services.cells import Ints
from apexdp._services.expressions import TEXTS, Cells, evaluate, grain_of, parts
from apexdp._services.expressions.sizes import held_size
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.points import Batch, slots
from data_service.engines.table import Columns, RawColumn, Summand, Table
from data_service.privacy.scans.readings import Reading

_SLICE_TEXT = 2**24  # characters that are built at once, if the cells have the usual length
_USUAL_CELL = 64


class Evaluated(NamedTuple):
    """Some groups of rows. The rows of a group have the same point and the same values."""

    points: Ints  # a row for each axis, and a column for each group. They are not sorted
    values: dict[str, Cells]  # of each of the reading's expressions
    totals: Ints  # a row for each of `engine_summands`


def is_derived(reading: Reading, axes: Sequence[Axis]) -> bool:
    """Whether one of a reading's groupings needs an expression to be evaluated."""
    return bool(reading.expressions) or any(axis.expression is not None for axis in axes)


def engine_keys(columns: Columns, reading: Reading, axes: Sequence[Axis]) -> list[Axis | RawColumn]:
    """What the engine groups by: the columns that the expressions read, then the plain axes."""
    expressions = [axis.expression for axis in axes if axis.expression is not None]
    raw = _raw_columns(columns, [*expressions, *reading.expressions.values()])
    return [*raw, *(axis for axis in axes if axis.expression is None)]


def engine_summands(reading: Reading) -> Sequence[Summand]:
    """What the engine adds up. If the summands read expressions, it only counts the rows."""
    return [None] if reading.expressions else reading.summands


def slice_size(columns: Columns, reading: Reading, axes: Sequence[Axis]) -> int:
    """How many groups are evaluated at once. It is lower if the expressions build long texts."""
    kinds = {name: TYPE_NAMES[kind] for name, kind in columns.items()}
    expressions = [axis.expression for axis in axes if axis.expression is not None]
    sizes = (held_size(each, kinds) for each in (*expressions, *reading.expressions.values()))
    longest = max((growth * _USUAL_CELL + extra for growth, extra in sizes), default=0)
    return math.ceil(_SLICE_TEXT / max(longest, 1))


def batches(
    table: Table, reading: Reading, axes: Sequence[Axis], deadline: float
) -> Iterator[Evaluated]:
    """All the table's rows for one of a reading's groupings, a batch of groups at a time."""
    keys = engine_keys(table.columns, reading, axes)
    whole = table.distinct(keys, engine_summands(reading), deadline)
    for batch, totals in _sliced(whole, slice_size(table.columns, reading, axes)):
        columns = {
            key.column: _cells(TYPE_NAMES[table.columns[key.column]], column)
            for key, column in zip(keys, batch, strict=True)
            if isinstance(key, RawColumn)
        }
        plain, size = iter(batch[len(columns) :]), totals.shape[1]
        points = np.zeros((len(axes), size), np.int64)
        for at, axis in enumerate(axes):
            if axis.expression is None:
                points[at] = next(plain)
            else:
                cells = evaluate(
                    node=axis.expression, columns=columns, size=size, deadline=deadline
                )
                points[at] = slots(axis, cells.keys, cells.null)
        values = {
            name: evaluate(node=expression, columns=columns, size=size, deadline=deadline)
            for name, expression in reading.expressions.items()
        }
        yield Evaluated(points, values, totals)


def _sliced(whole: Iterator[Batch], size: int) -> Iterator[Batch]:
    for columns, totals in whole:
        for start in range(0, totals.shape[1], size):
            yield [each[start : start + size] for each in columns], totals[:, start : start + size]


def _raw_columns(columns: Columns, expressions: list[pb.Expression]) -> list[RawColumn]:
    """The columns that some expressions read, each with the precision that they need of it.

    A timestamp that is only used by functions like EXTRACT can be rounded down by the engine, which
    then returns far fewer distinct values.
    """
    grains: dict[str, int] = {}
    for expression in expressions:
        for parent in parts(pb.Expression(arguments=[expression])):
            for name in (a.text for a in parent.arguments if a.function == pb.FUNCTION_COLUMN):
                grain = grain_of(parent) if TYPE_NAMES[columns[name]] == "timestamp" else 1
                grains[name] = math.gcd(grains.get(name, 0), grain)
    return [RawColumn(name, grain) for name, grain in grains.items()]


def _cells(kind: str, column: "np.ma.MaskedArray[Any, Any]") -> Cells:
    """A column from the engine as `Cells`, with placeholders for NULLs and long texts cut short."""
    null = np.ma.getmaskarray(column)
    keys = np.ma.getdata(column).astype(object if kind in TEXTS else column.dtype)
    keys[null] = "" if kind in TEXTS else 0
    if kind == "number":
        # An engine puts 0 and -0 in one group, and returns either as its key. Some functions tell
        # them apart, so one row could otherwise change the value of all the others in that group.
        keys += 0.0
    if kind in TEXTS:
        # A reply's padded time allows for one cell of this length, so no more is read.
        keys[:] = [text[:MAX_CELL_TEXT] for text in keys]
    return Cells(kind, keys, null)
