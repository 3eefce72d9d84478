"""Chooses the statements that scan a loaded table fastest.

DuckDB is fastest when it groups by a column's own values, and that cost does not depend on the
query's bins. So a column with few values is grouped by value, and Python puts the groups in slots
afterwards. Only a column with many values is cut into slots by DuckDB. Both methods give the same
result, so the choice affects only the time taken.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.workload import Axis
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.table import Columns, RawColumn

FEW_GROUPS = 2**17
ROWS_AT_ONCE = 2**20  # the rows for one statement, when nearly every row may be its own group
_HASHED = ("number", "timestamp", "category", "text")


class ScanPlan(NamedTuple):
    """How to group a table by a list of keys."""

    cuts: list[Axis | None]  # for each key: its axis if DuckDB finds the slots, or else None
    groups: int  # roughly the most groups that can be returned
    statements: int  # if there are several, each reads `ROWS_AT_ONCE` rows


@dataclass(frozen=True)
class ScanPlanner:
    """Plans scans from a table's sizes, which affect only the speed and never the result.

    If it is given public bounds in place of the true sizes, its choices reveal nothing of the rows.
    """

    columns: Columns
    rows: int
    values: Mapping[str, int]  # each column's number of distinct values, including NULL
    # For each timestamp column with declared bounds: the microseconds between the bounds.
    spans: Mapping[str, int] = field(default_factory=dict)

    def values_of(self, key: Axis | RawColumn) -> int:
        """Return how many distinct values a key can have before they are put in slots."""
        if isinstance(key, RawColumn) and key.column in self.spans:
            return min(self.values[key.column], self.spans[key.column] // key.grain + 3)
        return self.values[key.column]

    def bundles(self, groupings: Sequence[Sequence[Axis]]) -> list[list[int]]:
        """Split the groupings into bundles that share a statement, and return their indexes.

        Groupings with few values are bundled, since one more key costs only half as much as one
        more statement. Groupings of integers, booleans and dates are not mixed with the others,
        because they are the quickest to group.
        """
        sizes = [math.prod(map(self.values_of, axes)) for axes in groupings]
        hashed = [
            any(TYPE_NAMES[self.columns[axis.column]] in _HASHED for axis in axes)
            for axes in groupings
        ]
        most = min(max(self.rows // 2**9, 2**10), FEW_GROUPS)  # each group adds work
        bundles: list[list[int]] = []
        for number in sorted(range(len(sizes)), key=lambda at: (hashed[at], sizes[at])):
            alike = bundles and hashed[bundles[-1][0]] == hashed[number]
            if alike and math.prod(sizes[at] for at in (*bundles[-1], number)) <= most:
                bundles[-1].append(number)
            else:
                bundles.append([number])
        return bundles

    def plan(self, keys: Sequence[Axis | RawColumn]) -> ScanPlan:
        """Choose the axes that DuckDB cuts into slots, until few enough groups are left.

        The axes that reduce the number of groups the most are chosen first.
        """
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
        """Return the number of groups above which cutting this axis into slots saves time.

        It can be lower for evenly spaced edges, because they are quick to cut.
        """
        return min(FEW_GROUPS, max(self.rows // 16, 2**13)) if EvenEdges.of(axis) else FEW_GROUPS
