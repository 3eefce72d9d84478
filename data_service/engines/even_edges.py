"""A cell's slot by arithmetic, where the edges are evenly spaced, as a histogram's are.

In DuckDB this takes half as long as a search, and it is as exact: arithmetic only finds the nearest
edge, and one comparison with that very edge settles the side.
"""

from typing import NamedTuple

import numpy as np
from sqlglot import exp

from apexdp._cells import Ints
from apexdp._workload import Axis
from data_service.engines.sql import Dialect, Stage

_CLAMPED = "CASE WHEN x < low THEN low WHEN x > high THEN high ELSE x END"
_MOST_DIGITS = 15  # a float holds these powers of ten exactly
_GREATEST_STEPS = 2**40  # so that rounding moves a float by far less than half a step
_GREATEST_INTEGER = 2**60


class EvenEdges(NamedTuple):
    """The edges are (first + i × step) / scale, for i from 0 to size − 1."""

    first: int
    step: int
    size: int
    scale: float | None  # None for integers

    @staticmethod
    def of(axis: Axis) -> "EvenEdges | None":
        """The axis's edges in this form, or None if they have no such form."""
        edges = np.array(axis.edges if axis.edge_field != "text_edges" else [])
        if not len(edges):
            return None
        if axis.edge_field == "integer_edges":
            fits = max(-int(edges[0]), int(edges[-1])) <= _GREATEST_INTEGER
            return _spaced(edges, None) if fits else None
        for scale in (float(10**digits) for digits in range(_MOST_DIGITS + 1)):
            if float(np.abs(edges).max()) * scale > _GREATEST_STEPS:
                break
            whole = np.rint(edges * scale)
            if (whole / scale == edges).all():  # the engine divides in just this way
                return _spaced(whole.astype(np.int64), scale)
        return None

    def stages(self, sql: Dialect, name: str, cell: exp.Expr) -> list[Stage]:
        """Stages whose last has the cell's slot under `name`. For numbers it is a whole float."""
        value, nearest = exp.column(f"{name}_value"), exp.column(f"{name}_nearest")
        low, high = self.first - self.step, self.first + (self.size - 1) * self.step
        origin = low - self.step  # where slot 0 would start, if it were a stretch like the others
        if self.scale is None:
            slot = sql("COALESCE((x - a) // step, 0)", x=value, a=origin, step=self.step)
            return [{value.name: sql(_CLAMPED, x=cell, low=low, high=high)}, {name: slot}]
        # With `low` as edge number 1, edge number n is where slot n starts. So the nearest edge
        # is number `nearest` + 1, and a cell is in the slot that starts there, or the one before.
        rate, shift = self.scale / self.step, 0.5 - low / self.step
        edge = sql(
            "(n * step + low) / scale",
            n=nearest,
            step=float(self.step),
            low=float(low),
            scale=self.scale,
        )
        return [
            {value.name: sql(_CLAMPED, x=cell, low=low / self.scale, high=high / self.scale)},
            {
                value.name: value.copy(),
                nearest.name: sql("FLOOR(x * rate + shift)", x=value, rate=rate, shift=shift),
            },
            {name: sql("COALESCE(n + CAST(x >= e AS DOUBLE), 0)", n=nearest, x=value, e=edge)},
        ]


def _spaced(whole: Ints, scale: float | None) -> EvenEdges | None:
    steps = np.diff(whole)
    step = int(steps[0]) if len(steps) else 1
    return EvenEdges(int(whole[0]), step, len(whole), scale) if (steps == step).all() else None
