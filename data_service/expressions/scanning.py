"""A scan whose axes may be expressions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from apexdp._cells import Ints
from apexdp._expressions import TEXTS, parts
from apexdp._schema import TYPE_NAMES
from apexdp._workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.expressions import calendar
from data_service.expressions.evaluation import Cells, evaluate
from data_service.points import Scan, merged, slots
from data_service.table import Measure, Raw, Table

_TEXTS_AT_ONCE = 2**13  # between two looks at the clock


def scan(
    table: Table, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
) -> list[tuple[Ints, Ints]]:
    """As `Table.scan`."""
    is_plain = [all(axis.expression is None for axis in axes) for axes in groupings]
    plain = [axes for axes, simple in zip(groupings, is_plain, strict=True) if simple]
    scanned = iter(table.scan(plain, measure, deadline) if plain else ())
    return [
        next(scanned) if simple else merged(len(axes), _derived(table, axes, measure, deadline))
        for axes, simple in zip(groupings, is_plain, strict=True)
    ]


def _derived(
    table: Table, axes: Sequence[Axis], measure: Measure | None, deadline: float
) -> Iterator[Scan]:
    plain = [at for at, axis in enumerate(axes) if axis.expression is None]
    raw = _raw_columns(table, [axis.expression for axis in axes if axis.expression is not None])
    kinds = [TYPE_NAMES[table.columns[key.column]] for key in raw]
    step = _TEXTS_AT_ONCE if set(kinds) & set(TEXTS) else 2**20
    for keys, totals in table.distinct([*raw, *(axes[at] for at in plain)], measure, deadline):
        for start in range(0, len(totals), step):
            part = slice(start, start + step)
            columns = {
                key.column: _cells(kind, column[part])
                for key, kind, column in zip(raw, kinds, keys, strict=False)
            }
            points = np.zeros((len(axes), len(totals[part])), np.int64)
            for at, column in zip(plain, keys[len(raw) :], strict=True):
                points[at] = column[part]
            for at, axis in enumerate(axes):
                if axis.expression is not None:
                    cells = evaluate(axis.expression, columns, points.shape[1], deadline)
                    points[at] = slots(axis, cells.keys, cells.null)
            yield merged(len(axes), [(points, totals[part])])


def _raw_columns(table: Table, expressions: list[pb.Expression]) -> list[Raw]:
    """A timestamp that is only cut into parts need not come back to the microsecond."""
    grains: dict[str, int] = {}
    for expression in expressions:
        for parent in parts(pb.Expression(arguments=[expression])):
            cuts = parent.function in (pb.FUNCTION_EXTRACT, pb.FUNCTION_TRUNCATE)
            for name in (a.text for a in parent.arguments if a.function == pb.FUNCTION_COLUMN):
                coarse = cuts and TYPE_NAMES[table.columns[name]] == "timestamp"
                grain = calendar.grain(parent.text) if coarse else 1
                grains[name] = math.gcd(grains.get(name, 0), grain)
    return [Raw(name, grain) for name, grain in grains.items()]


def _cells(kind: str, column: "np.ma.MaskedArray[Any, Any]") -> Cells:
    null = np.ma.getmaskarray(column)
    keys = np.ma.getdata(column).astype(object if kind in TEXTS else column.dtype)
    keys[null] = "" if kind in TEXTS else 0
    return Cells(kind, keys, null)
