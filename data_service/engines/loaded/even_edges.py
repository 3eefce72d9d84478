"""SQL that finds a cell's slot by arithmetic when the edges are evenly spaced, as in a histogram.

In DuckDB this takes half as long as a binary search, and it is just as exact. For floats,
arithmetic only finds the nearest edge, and a comparison with that edge decides which side the cell
is on.
"""

from typing import NamedTuple

import numpy as np
from sqlglot import exp

from apexdp._services.cells import Ints
from apexdp._services.workload import Axis
from data_service.engines.sql.dialect import Dialect, Stage

_CLAMPED = "CASE WHEN x < low THEN low WHEN x > high THEN high ELSE x END"
# A CASE is slow when rows take different branches, so `_BOUNDED` clamps only extreme numbers.
# `_NEAREST` clamps the others without a branch: |x − low| − |x − high| is constant outside the
# range from low to high, so the result is never before the first edge or after the last.
_BOUNDED = "CASE WHEN ABS(x) > far THEN CASE WHEN x > 0 THEN far ELSE -far END ELSE x END"
_NEAREST = "FLOOR((ABS(x - low) - ABS(x - high)) * half_rate + middle)"
_MOST_DIGITS = 15  # a float holds the powers of ten up to 10^15 exactly
# Edges must be within `_GREATEST_STEPS` steps of 0, and cells are clamped to `_FAR_STEPS`. In that
# range, rounding errors are far less than half a step.
_GREATEST_STEPS, _FAR_STEPS = 2**40, 2**46
_GREATEST_INTEGER = 2**60


class EvenEdges(NamedTuple):
    """Evenly spaced edges: (first + i × step) / scale, for i from 0 to size − 1."""

    first: int
    step: int
    size: int
    scale: float | None  # None for integers

    @staticmethod
    def of(axis: Axis) -> "EvenEdges | None":
        """Return the axis's edges in this form, or None if it cannot represent them exactly."""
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
            if (whole / scale == edges).all():  # the engine computes edges by this same division
                return _spaced(whole.astype(np.int64), scale)
        return None

    def stages(self, sql: Dialect, name: str, cell: exp.Expr) -> list[Stage]:
        """Return the stages that compute a cell's slot. The last has it in the column `name`.

        A NULL cell gives NULL, and not 0. For a column of floats, the slot is a float too.
        """
        value, nearest = exp.column(f"{name}_value"), exp.column(f"{name}_nearest")
        before, last = self.first - self.step, self.first + (self.size - 1) * self.step
        if self.scale is None:
            origin = before - self.step  # where slot 0 would start, if it were like the others
            slot = sql("(x - a) // step", x=value, a=origin, step=self.step)
            return [{value.name: sql(_CLAMPED, x=cell, low=before, high=last)}, {name: slot}]
        # Edge number n, counted from 1, is where slot n + 1 starts. So a cell whose nearest edge
        # is n is in that slot or the one before.
        rate = self.scale / self.step
        number = sql(
            _NEAREST,
            x=value,
            low=self.first / self.scale,
            high=last / self.scale,
            half_rate=rate / 2,
            middle=self.size / 2 + 1,
        )
        edge = sql(
            "(n * step + start_) / scale",
            n=nearest,
            step=float(self.step),
            start_=float(before),
            scale=self.scale,
        )
        return [
            {value.name: sql(_BOUNDED, x=cell, far=_FAR_STEPS / rate)},
            {value.name: value.copy(), nearest.name: number},
            {name: sql("n + CAST(x >= e AS DOUBLE)", n=nearest, x=value, e=edge)},
        ]


def _spaced(whole: Ints, scale: float | None) -> EvenEdges | None:
    steps = np.diff(whole)
    step = int(steps[0]) if len(steps) else 1
    return (
        EvenEdges(first=int(whole[0]), step=step, size=len(whole), scale=scale)
        if (steps == step).all()
        else None
    )
