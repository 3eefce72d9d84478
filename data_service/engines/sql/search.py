"""SQL that finds a cell's slot by binary search, for engines that have no function for it.

The axis's edges are one constant list, so the statement needs one stage for each halving, and not
one branch for each edge. The slot is decided by comparing the cell with edges, so it is exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.sql.dialect import Dialect, Stage

_TYPES = {"integer_edges": "BIGINT", "number_edges": "DOUBLE", "text_edges": "TEXT"}
_BUCKETS_PER_EDGE = 4
_MOST_BUCKETS = 2**16


class SearchTemplates(NamedTuple):
    """The SQL templates that the search needs and that differ between engines."""

    listed: str  # converts the comma-separated text x to a list of the type that replaces {}
    item: str  # item n of the list x, counted from 1, or NULL past the end
    hexadecimal: str  # the text x's UTF-8 in uppercase hexadecimal, which keeps code point order


def search_stages(
    templates: SearchTemplates, sql: Dialect, name: str, cell: exp.Expr, axis: Axis
) -> list[Stage]:
    """Return the stages that search for a cell's slot. The last has it in the column `name`."""
    value, edges, passed = (exp.column(f"{name}_{part}") for part in ("value", "edges", "passed"))
    if not axis.edge_field:
        return [{name: sql("CASE WHEN x IS NULL THEN 0 ELSE 1 END", x=cell)}]

    def listed(kind: str, items: Sequence[object]) -> exp.Expr:
        return sql(templates.listed.format(kind), x=",".join(map(str, items)))

    is_text = axis.edge_field == "text_edges"
    items = [edge.encode().hex().upper() for edge in axis.edges] if is_text else axis.edges
    stages: list[Stage] = [
        {
            value.name: sql(templates.hexadecimal, x=cell) if is_text else cell,
            edges.name: listed(_TYPES[axis.edge_field], items),
        }
    ]
    # The first `count` edges are known to be at most the cell, and `undecided` more may be.
    count, undecided = sql("0"), len(items)
    if not is_text and (buckets := _Buckets.over(axis.edges)):
        starts, undecided = buckets.starts(axis.edges)
        stages[0][f"{name}_starts"] = listed("INT", starts)
        count = sql(templates.item, x=exp.column(f"{name}_starts"), n=buckets.of(sql, value))
    for halving in reversed(range(undecided.bit_length())):
        stages.append({value.name: value.copy(), edges.name: edges.copy(), passed.name: count})
        edge = sql(templates.item, x=edges, n=sql("n + step", n=passed, step=2**halving))
        further = "n + CASE WHEN x >= edge THEN step ELSE 0 END"
        count = sql(further, n=passed, x=value, edge=edge, step=2**halving)
    return [*stages, {name: sql("CASE WHEN x IS NULL THEN 0 ELSE 1 + n END", x=value, n=count)}]


def halvings(axis: Axis) -> int:
    """Return how many comparisons with an edge `search_stages` makes for each cell."""
    buckets = axis.edge_field != "text_edges" and _Buckets.over(axis.edges)
    return (buckets.starts(axis.edges)[1] if buckets else len(axis.edges)).bit_length()


class _Buckets(NamedTuple):
    """Intervals of equal width, which shorten the search by telling roughly where a number is.

    A number's position is (x − low) × rate, with x clamped to the range from `low` to `high`.
    Despite rounding errors, the position never falls as the number rises. So an edge with a lower
    position than a cell's is below the cell, and an edge with a higher position is above it.
    """

    low: float
    high: float
    rate: float

    @staticmethod
    def over(edges: Sequence[float]) -> "_Buckets | None":
        """Return buckets that span the edges, or None for too few edges or an extreme span."""
        finite = [float(edge) for edge in edges if math.isfinite(edge)]
        if len(finite) < 4 or not 1e-300 < (width := finite[-1] - finite[0]) < math.inf:
            return None
        rate = min(_BUCKETS_PER_EDGE * len(edges), _MOST_BUCKETS) / width
        return _Buckets(finite[0], finite[-1], rate)

    def of(self, sql: Dialect, value: exp.Expr) -> exp.Expr:
        """Return SQL for a value's bucket, counted from 1.

        Some engines round the position and others truncate it. Either moves it by less than 1.
        """
        return sql(
            """CAST(
                (CASE WHEN x < low THEN low WHEN x > high THEN high ELSE x END - low) * rate AS INT
            ) + 1""",
            x=sql("CAST(x AS DOUBLE)", x=value),
            **self._asdict(),
        )

    def starts(self, edges: Sequence[float]) -> tuple[list[int], int]:
        """Return the count of edges surely below each bucket, and the most left to search."""
        positions = (np.array(edges, np.float64).clip(self.low, self.high) - self.low) * self.rate
        buckets = np.arange(math.ceil(positions[-1]) + 1)
        starts = np.searchsorted(positions, buckets - 1, "right")
        return starts.tolist(), int((np.searchsorted(positions, buckets + 1) - starts).max())
