"""A scan whose axes may be expressions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._common.schema import TYPE_NAMES
from apexdp._services.cells import Ints
from apexdp._services.expressions import TEXTS, parts
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.points import Scan, merged, slots
from data_service.engines.table import Columns, Measure, Raw, Table
from data_service.privacy.expressions import calendar
from data_service.privacy.expressions.evaluation import Cells, evaluate


def scan(
    table: Table, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
) -> list[tuple[Ints, Ints]]:
    """As `Table.scan`."""
    is_plain = [all(axis.expression is None for axis in axes) for axes in groupings]
    plain = [axes for axes, simple in zip(groupings, is_plain, strict=True) if simple]
    scanned = iter(table.scan(plain, measure, deadline) if plain else ())
    return [
        next(scanned)
        if simple
        else merged(len(axes), _derived(table, axes, measure, deadline=deadline))
        for axes, simple in zip(groupings, is_plain, strict=True)
    ]


def engine_keys(columns: Columns, axes: Sequence[Axis]) -> list[Axis | Raw]:
    """What the engine groups by: the columns that the expressions read, then the plain axes."""
    raw = _raw_columns(columns, [axis.expression for axis in axes if axis.expression is not None])
    return [*raw, *(axis for axis in axes if axis.expression is None)]


def _derived(
    table: Table, axes: Sequence[Axis], measure: Measure | None, deadline: float
) -> Iterator[Scan]:
    keys = engine_keys(table.columns, axes)
    for batch, totals in table.distinct(keys, measure, deadline):
        columns = {
            key.column: _cells(TYPE_NAMES[table.columns[key.column]], column)
            for key, column in zip(keys, batch, strict=True)
            if isinstance(key, Raw)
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


def _raw_columns(columns: Columns, expressions: list[pb.Expression]) -> list[Raw]:
    """A timestamp that is only cut into parts need not come back to the microsecond."""
    grains: dict[str, int] = {}
    for expression in expressions:
        for parent in parts(pb.Expression(arguments=[expression])):
            cuts = parent.function in (pb.FUNCTION_EXTRACT, pb.FUNCTION_TRUNCATE)
            for name in (a.text for a in parent.arguments if a.function == pb.FUNCTION_COLUMN):
                coarse = cuts and TYPE_NAMES[columns[name]] == "timestamp"
                grain = calendar.grain(parent.text) if coarse else 1
                grains[name] = math.gcd(grains.get(name, 0), grain)
    return [Raw(name, grain) for name, grain in grains.items()]


def _cells(kind: str, column: "np.ma.MaskedArray[Any, Any]") -> Cells:
    null = np.ma.getmaskarray(column)
    keys = np.ma.getdata(column).astype(object if kind in TEXTS else column.dtype)
    keys[null] = "" if kind in TEXTS else 0
    if kind in TEXTS:
        # The padded time of a reply allows for one cell of this length.
        keys[:] = [text[:MAX_CELL_TEXT] for text in keys]
    return Cells(kind, keys, null)
