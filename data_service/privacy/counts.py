"""True counts, with their sensitivity enforced by construction. They never leave this service.

A row has exactly one point in each group, and what it adds depends on that point alone.

Every bin is tested on all its points at once, and the result is used and dropped. So memory and
time grow evenly with the number of points, whichever of them are in the bins.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from apexdp._services.cells import Ints, Stretch, stretches
from apexdp._services.workload import Workload
from data_service.engines.table import seconds_left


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
            rows = self.scans[place][1]
            if sensitivities is not None and sensitivities[place] < len(group.bins):
                _, rows = self.in_some_bin(place, sensitivities[place])
            ends, tested = [], []
            for start, stop, inside in self.stretches(place):
                ends.append((start, stop if inside is None else start))
                tested.append(0 if inside is None else rows[start:stop] @ inside)
            starts, stops = np.array(ends, np.int64).reshape(-1, 2).T
            running = np.append(0, np.cumsum(rows))
            counts[group.bins] = running[stops] - running[starts] + np.array(tested, np.int64)
        return counts

    def nested_counts(self) -> Ints:
        """The counts of one group of nested bins, innermost first.

        A row in d bins adds 1 to the last d counts, whether or not the bins really nest.
        """
        by_depth = np.zeros(self.workload.size + 1, np.int64)
        np.add.at(by_depth, self._depths(0), self.scans[0][1])
        return np.cumsum(by_depth[:0:-1])

    def in_some_bin(self, place: int, most: float = math.inf) -> tuple[Ints, Ints]:
        """A group's scan, in which only rows in 1 to `most` of its bins count."""
        (points, rows), depths = self.scans[place], self._depths(place)
        return points, rows * ((depths > 0) & (depths <= most))

    def stretches(self, place: int) -> Iterator[Stretch]:
        """For each of a group's bins, which points of the group's scan are in it."""
        group, (points, _) = self.workload.groups[place], self.scans[place]
        # A quantile's points have one more axis, after the group's own.
        for stretch in stretches(group, points[: len(group.axes)]):
            seconds_left(self.deadline)
            yield stretch

    def _depths(self, place: int) -> Ints:
        """For each point, how many of the group's bins hold it."""
        size = len(self.scans[place][1])
        tested, ends = np.zeros(size, np.int32), []
        for start, stop, inside in self.stretches(place):
            if inside is None:
                ends.append((start, stop))
            else:
                tested[start:stop] += inside
        starts, stops = np.array(ends, np.int64).reshape(-1, 2).T
        steps = np.bincount(starts, minlength=size + 1) - np.bincount(stops, minlength=size + 1)
        return np.cumsum(steps[:-1], dtype=np.int64) + tested
