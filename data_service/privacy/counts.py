"""The true counts of a workload's bins, before noise. They never leave the data service.

A point is a combination of slots, one on each axis of a group of bins. A row has exactly one point
in each group, and what it adds to the counts depends on that point alone. The methods here enforce
the sensitivity (how many counts one row can change) themselves, so privacy does not depend on the
translator having computed it correctly.

Each bin is tested on all its points at once, and the result is dropped before the next bin is
tested. So time and memory grow steadily with the number of points, and do not reveal which of the
points are in the bins.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apexdp._services.cells import Ints, Stretch, stretches
from apexdp._services.workload import Workload
from data_service.engines.table import seconds_left


@dataclass(frozen=True)
class Rows:
    """A table's rows, grouped into the points of one workload. Mechanisms get their counts here.

    In its methods, `place` is the index of a group in the workload.
    """

    workload: Workload
    # For each group: the points that occur, in lexicographic order, and the number of rows at each.
    # For a sum, a row counts as many times as its value, which may be negative.
    scans: Sequence[tuple[Ints, Ints]]
    deadline: float = math.inf  # a reading of `time.monotonic`, after which counting raises

    def bin_counts(self, sensitivities: Sequence[int] | None = None) -> Ints:
        """Each bin's count. A row adds 0 or 1 to each.

        `sensitivities` has a limit for each group. A row that is in more of a group's bins than
        that adds to none of them.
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
        """The counts of a workload with one group of nested bins, innermost first.

        A row that is in d bins adds 1 to the last d counts. So the counts have the structure that
        the privacy proof needs, even if the bins do not really nest.
        """
        by_depth = np.zeros(self.workload.size + 1, np.int64)
        np.add.at(by_depth, self._depths(0), self.scans[0][1])
        return np.cumsum(by_depth[:0:-1])

    def in_some_bin(self, place: int, most: float = math.inf) -> tuple[Ints, Ints]:
        """A group's points and their counts, with 0 for a point in no bin or in over `most`."""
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


class PointValues(NamedTuple):
    """The different values at each point of a group. Equal values have the same number."""

    points: Ints  # that have a value, in lexicographic order
    sizes: Ints  # for each point: how many different values it has
    numbers: Ints  # of the first point's values, then of the second's, and so on
    rows: Ints  # for each of those: how many rows have that value at that point


@dataclass(frozen=True)
class ValueRows:
    """A table's rows, grouped by their point and by a value. A row with NULL is left out.

    It lacks the methods of `Rows` that add up points, since distinct values do not add up.
    """

    workload: Workload
    scans: Sequence[PointValues]  # for each group
    units: Sequence[Ints]  # for each group: its values by number, rounded and clamped
    deadline: float = math.inf

    def bin_counts(self, sensitivities: Sequence[int] | None = None) -> Ints:
        """For each bin, the sum of the units of its different values.

        A bin's set of values gains at most one from an added row, and loses none. So the row adds
        either 0 or its units to each bin that it is in, and nothing to any other.
        """
        counts = np.zeros(self.workload.size, np.int64)
        for index, units, _ in self.bin_values(sensitivities):
            counts[index] = units.sum()
        return counts

    def bin_values(
        self, sensitivities: Sequence[int] | None = None
    ) -> Iterator[tuple[int, Ints, Ints]]:
        """Each bin's index, the units of its different values, and how many rows have each value.

        The values come in the order of their numbers. `sensitivities` is as in `Rows.bin_counts`:
        a row that is in too many bins is dropped first, so it cannot hide another row's value.
        """
        rows = Rows(
            self.workload, [(each.points, each.sizes) for each in self.scans], self.deadline
        )
        for place, group in enumerate(self.workload.groups):
            scan, most = (
                self.scans[place],
                math.inf if sensitivities is None else sensitivities[place],
            )
            _, sizes = rows.in_some_bin(place, most)
            starts = np.cumsum(scan.sizes) - scan.sizes
            # Every bin also gets a stand-in value, three times, which sorts last and is dropped at
            # the end. numpy skips work on fewer items than that, and other threads can sense that.
            stand_in = len(scan.numbers)
            all_units = np.append(self.units[place], 0)
            all_numbers = np.append(scan.numbers, [len(all_units) - 1] * 3)
            all_rows = np.append(scan.rows, [0, 0, 0])
            for index, (start, stop, inside) in zip(group.bins, rows.stretches(place), strict=True):
                taken = sizes[start:stop] if inside is None else sizes[start:stop] * inside
                taken = np.append(taken, 3)
                offsets = np.append(starts[start:stop], stand_in) - (np.cumsum(taken) - taken)
                at = np.repeat(offsets, taken)
                at += np.arange(len(at))
                at = at[np.argsort(all_numbers[at], kind="stable")]
                numbers = all_numbers[at]
                firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
                held = np.add.reduceat(all_rows[at], firsts)
                yield index, all_units[numbers[firsts]][:-1], held[:-1]
