"""Scanning a table for a workload whose axes may be expressions and not only columns."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._common.schema import TYPE_NAMES
from apexdp._services.cells import Ints
from apexdp._services.expressions import TEXTS, Cells, calendar, evaluate, parts
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.points import Scan, merged, slots
from data_service.engines.table import Columns, Measure, RawColumn, Table


def scan(
    table: Table, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
) -> list[tuple[Ints, Ints]]:
    """For each list of axes: the points that occur and their totals, as in `Table.scan`.

    Lists with only plain columns are left to the engine. For the others, the engine returns the
    distinct values of the columns, and the expressions are evaluated here.
    """
    is_plain = [all(axis.expression is None for axis in axes) for axes in groupings]
    plain = [axes for axes, simple in zip(groupings, is_plain, strict=True) if simple]
    scanned = iter(table.scan(plain, measure, deadline) if plain else ())
    return [
        next(scanned)
        if simple
        else merged(len(axes), _derived(table, axes, measure, deadline=deadline))
        for axes, simple in zip(groupings, is_plain, strict=True)
    ]


def engine_keys(columns: Columns, axes: Sequence[Axis]) -> list[Axis | RawColumn]:
    """What the engine groups by: the columns that the expressions read, then the plain axes."""
    raw = _raw_columns(columns, [axis.expression for axis in axes if axis.expression is not None])
    return [*raw, *(axis for axis in axes if axis.expression is None)]


def _derived(
    table: Table, axes: Sequence[Axis], measure: Measure | None, deadline: float
) -> Iterator[Scan]:
    """The points and totals for axes that include expressions, one batch of groups at a time."""
    keys = engine_keys(table.columns, axes)
    for batch, totals in table.distinct(keys, measure, deadline):
        columns = {
            key.column: _cells(TYPE_NAMES[table.columns[key.column]], column)
            for key, column in zip(keys, batch, strict=True)
            if isinstance(key, RawColumn)
        }
        plain = iter(batch[len(columns) :])
        points = np.zeros((len(axes), len(totals)), np.int64)
        for at, axis in enumerate(axes):
            if axis.expression is None:
                points[at] = next(plain)
            else:
                cells = evaluate(
                    node=axis.expression, columns=columns, size=len(totals), deadline=deadline
                )
                points[at] = slots(axis, cells.keys, cells.null)
        yield points, totals


def _raw_columns(columns: Columns, expressions: list[pb.Expression]) -> list[RawColumn]:
    """The columns that some expressions read, each with the precision that they need of it.

    A timestamp that is only used in EXTRACT or DATE_TRUNC can be rounded down by the engine, which
    then returns far fewer distinct values.
    """
    grains: dict[str, int] = {}
    for expression in expressions:
        for parent in parts(pb.Expression(arguments=[expression])):
            cuts = parent.function in (pb.FUNCTION_EXTRACT, pb.FUNCTION_TRUNCATE)
            for name in (a.text for a in parent.arguments if a.function == pb.FUNCTION_COLUMN):
                coarse = cuts and TYPE_NAMES[columns[name]] == "timestamp"
                grain = calendar.grain(parent.text) if coarse else 1
                grains[name] = math.gcd(grains.get(name, 0), grain)
    return [RawColumn(name, grain) for name, grain in grains.items()]


def _cells(kind: str, column: "np.ma.MaskedArray[Any, Any]") -> Cells:
    """A column from the engine as `Cells`, with placeholders for NULLs and long texts cut short."""
    null = np.ma.getmaskarray(column)
    keys = np.ma.getdata(column).astype(object if kind in TEXTS else column.dtype)
    keys[null] = "" if kind in TEXTS else 0
    if kind in TEXTS:
        # A reply's padded time allows for one cell of this length, so no more is read.
        keys[:] = [text[:MAX_CELL_TEXT] for text in keys]
    return Cells(kind, keys, null)
