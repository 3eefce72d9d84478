"""Which statements scan a loaded table.

Grouping by a column's own values is the fastest that DuckDB counts, and its cost does not depend
on the bins: the few groups are put in slots afterwards. Only a column with many values is cut into
slots by the engine. Both ways give the same result, so the choice shows in nothing but time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.workload import Axis
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.table import Columns, Raw

FEW_GROUPS = 2**17
ROWS_AT_ONCE = 2**20  # where nearly each may be a group
_HASHED = ("number", "timestamp", "category", "text")


class ScanPlan(NamedTuple):
    """How to group a table by some keys."""

    cuts: list[Axis | None]  # for each key: its axis, if the engine cuts it into slots
    groups: int  # about how many come back at most
    statements: int  # each reads `ROWS_AT_ONCE` rows, unless there is only one


@dataclass(frozen=True)
class Planner:
    """Plans scans from a table's sizes. Given public bounds, its choices show nothing of the rows.

    The sizes affect only speed: the result is the same whatever they are.
    """

    columns: Columns
    rows: int
    values: Mapping[str, int]  # how many different ones each column has, NULL included
    # For timestamps with declared bounds: the microseconds from one to the other.
    spans: Mapping[str, int] = field(default_factory=dict)

    def values_of(self, key: Axis | Raw) -> int:
        """How many different values a key has before any is put in a slot."""
        if isinstance(key, Raw) and key.column in self.spans:
            return min(self.values[key.column], self.spans[key.column] // key.grain + 3)
        return self.values[key.column]

    def bundles(self, groupings: Sequence[Sequence[Axis]]) -> list[list[int]]:
        """Groupings with few values are counted together: a further key costs half a statement.

        Those of whole numbers keep to themselves, as they are the quickest to group.
        """
        sizes = [math.prod(map(self.values_of, axes)) for axes in groupings]
        hashed = [
            any(TYPE_NAMES[self.columns[axis.column]] in _HASHED for axis in axes)
            for axes in groupings
        ]
        most = min(max(self.rows // 2**9, 2**10), FEW_GROUPS)  # each group is further work
        bundles: list[list[int]] = []
        for number in sorted(range(len(sizes)), key=lambda at: (hashed[at], sizes[at])):
            alike = bundles and hashed[bundles[-1][0]] == hashed[number]
            if alike and math.prod(sizes[at] for at in (*bundles[-1], number)) <= most:
                bundles[-1].append(number)
            else:
                bundles.append([number])
        return bundles

    def plan(self, keys: Sequence[Axis | Raw]) -> ScanPlan:
        """Cut the keys that it shrinks most into slots, until few groups are left."""
        sizes = [self.values_of(key) for key in keys]
        cuts: list[Axis | None] = [None] * len(keys)
        axes = [(at, key) for at, key in enumerate(keys) if isinstance(key, Axis)]
        for at, axis in sorted(axes, key=lambda each: each[1].slots / sizes[each[0]]):
            if (
                min(math.prod(sizes), self.rows) > self._cut_threshold(axis)
                and axis.slots < sizes[at]
            ):
                cuts[at], sizes[at] = axis, axis.slots
        groups = min(math.prod(sizes), self.rows)
        return ScanPlan(cuts, groups, -(-self.rows // ROWS_AT_ONCE) if groups > ROWS_AT_ONCE else 1)

    def _cut_threshold(self, axis: Axis) -> int:
        """Up to so many groups, cutting an axis is not worth it. Even edges are quick to cut."""
        return min(FEW_GROUPS, max(self.rows // 16, 2**13)) if EvenEdges.of(axis) else FEW_GROUPS
