"""True counts, with their sensitivity enforced by construction. They never leave this service.

A row has exactly one point in each group, and what it adds depends on that point alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from apexdp._cells import Ints, Membership, TooManyRuns, membership
from apexdp._limits import MAX_RUNS
from apexdp._workload import Workload
from data_service.table import seconds_left

_POINTS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Rows:
    """A table as one workload sees it."""

    workload: Workload
    # For each group: the points that occur, in lexicographic order, and the rows at each.
    # For a sum, a row counts as many times as its value, which may be negative.
    scans: Sequence[tuple[Ints, Ints]]
    deadline: float = math.inf

    def bin_counts(self, sensitivities: Sequence[int] | None = None) -> Ints:
        """Each bin's count. A row adds 0 or 1 to each.

        With `sensitivities`, a row in more of a group's bins than stated adds to none of them.
        """
        counts = np.zeros(self.workload.size, np.int64)
        for place, group in enumerate(self.workload.groups):
            for members, rows in self._members(place):
                if sensitivities is not None:
                    rows = np.where(members.depths() <= sensitivities[place], rows, 0)
                counts[group.bins] += members.per_bin(rows)
        return counts

    def nested_counts(self) -> Ints:
        """The counts of one group of nested bins, innermost first.

        A row in d bins adds 1 to the last d counts, whether or not the bins really nest.
        """
        by_depth = np.zeros(self.workload.size + 1, np.int64)
        for members, rows in self._members(0):
            np.add.at(by_depth, members.depths(), rows)
        return np.cumsum(by_depth[:0:-1])

    def in_some_bin(self, place: int, most: float = math.inf) -> tuple[Ints, Ints]:
        """A group's scan, in which only rows in 1 to `most` of its bins count."""
        kept = [np.zeros(0, np.int64)]
        for members, rows in self._members(place):
            depths = members.depths()
            kept.append(np.where((depths > 0) & (depths <= most), rows, 0))
        return self.scans[place][0], np.concatenate(kept)

    def _members(self, place: int) -> Iterator[tuple[Membership, Ints]]:
        """The points in parts that fit in memory. One point has at most a run for each bin."""
        group, (points, rows) = self.workload.groups[place], self.scans[place]
        start, size = 0, _POINTS_AT_ONCE
        while start < len(rows):
            seconds_left(self.deadline)
            part = slice(start, start + size)
            try:
                # A quantile's points have one more axis, after the group's own.
                members = membership(group, points[: len(group.axes), part], MAX_RUNS)
            except TooManyRuns:
                size //= 2
                continue
            yield members, rows[part]
            start += size
