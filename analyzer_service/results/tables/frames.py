"""Finds the rows of each window frame, when both the rows and their order may be in doubt.

The true frame of a row is found on the supposition that the row itself exists.
"""

from functools import cached_property

import numpy as np

from analyzer_service.query.stages import Extent, Over
from analyzer_service.query.tables import Flags
from analyzer_service.results.tables import ordering
from analyzer_service.results.tables.columns import Integers
from analyzer_service.results.tables.groups import Groups
from analyzer_service.results.tables.ordering import Codes, count_below
from analyzer_service.results.tables.sheet import Sheet
from analyzer_service.results.tables.spans import Reach, Span, sorted_span


class Partitions:
    """The rows of a sheet, in the partitions and the order of one window."""

    def __init__(self, sheet: Sheet, groups: Groups, step: Over) -> None:
        self.sheet, self.groups, self.step = sheet, groups, step
        self.peers = sheet.codes(step.ordering, groups.codes)
        self.strict = ordering.then(self.peers, sheet.order)  # no two rows tie in these

    @cached_property
    def whole(self) -> list[Span]:
        """Each row's partition, among the shown rows, the certain rows, and all rows."""
        sheet, codes = self.sheet, self.groups.codes
        masks = (sheet.shown, sheet.certain, sheet.possible)
        return [sorted_span(codes, rows, codes) for rows in masks]

    @cached_property
    def _by_early(self) -> Integers:
        return np.argsort(self.strict.early)

    def decided(self, codes: Codes) -> Flags:
        """The rows of the partitions in which the true order by these codes is that of `early`."""
        before, after = self._by_early[:-1], self._by_early[1:]
        tied = (codes.early[before] == codes.late[after]) & (
            codes.late[before] == codes.early[after]
        )
        overlaps = (codes.late[before] >= codes.early[after]) & ~tied
        return ~np.isin(self.groups.codes, self.groups.codes[before[overlaps]])

    def reach(self, extent: Extent | None = None) -> Reach:
        """The rows in each row's frame, by default the window's own."""
        sheet, extent = self.sheet, extent or self.step.extent
        codes = self.strict if extent.by_rows else self.peers
        shown = np.flatnonzero(sheet.shown)
        shown = shown[np.argsort(self.strict.noisy[shown])]
        noisy = Span(shown, *self._ends(extent, codes.noisy, sheet.shown))

        # Where the order is decided, a frame is a range of all the rows in that order.
        decided = self.decided(codes) | (extent.first is None and extent.last is None)
        start, stop = self._ends(extent, codes.early, sheet.possible)
        inner, outer = (start, stop), (start, stop)
        if extent.by_rows:
            first, last = self._stretched(extent)
            inner = (np.maximum(start, first), np.minimum(stop, last))
            outer = (np.minimum(start, first), np.maximum(stop, last))

        # Elsewhere it may be all of the partition, unless it is a running total.
        partition = self.whole[2]
        surely, maybe = partition.start, partition.stop
        if running := extent.first is None and extent.last == 0:
            surely = count_below(codes.late, codes.early + 1)
            maybe = count_below(codes.early, codes.late + 1)
        by_late = np.lexsort((self.strict.late, codes.late))
        counted = decided | (running & (codes.early == codes.late))
        sure = Span(
            np.where(decided[self._by_early], self._by_early, by_late),
            np.where(decided, inner[0], partition.start),
            np.where(decided, inner[1], surely),
            own=extent.holds_current & ~(counted & sheet.certain),
            members=sheet.certain,
        )
        start = np.where(decided, outer[0], partition.start)
        return Reach(noisy, sure, Span(self._by_early, start, np.where(decided, outer[1], maybe)))

    def surely_filled(self, sure: Span) -> Flags:
        """The rows whose true frame cannot be empty. `sure` is that of `reach`."""
        filled = sure.count(self.sheet.possible) > 0
        by_rows, first, last = self.step.extent
        if not by_rows or self.step.extent.holds_current:
            return filled
        certain, codes = self.sheet.certain, self.strict
        if last is not None and last < 0:
            before = count_below(codes.late[certain], codes.early) - self.whole[1].start
            return filled | (before >= -last)
        after = self.whole[1].stop - count_below(codes.early[certain], codes.late + 1)
        return filled | (after >= (first or 0))

    def _ends(self, extent: Extent, codes: Integers, rows: Flags) -> tuple[Integers, Integers]:
        """Where each frame starts and stops among these rows, once they are sorted by the codes."""
        groups = self.groups.codes
        start, stop = (count_below(groups[rows], groups + step) for step in (0, 1))

        def end(offset: int, *, after: int) -> Integers:
            if extent.by_rows or offset == 0:
                return np.clip(count_below(codes[rows], codes + after) + offset, start, stop)
            return self._by_distance(offset, rows, after=after)

        return (
            start if extent.first is None else end(extent.first, after=0),
            stop if extent.last is None else end(extent.last, after=1),
        )

    def _by_distance(self, offset: int, rows: Flags, *, after: int) -> Integers:
        """One end of a RANGE frame with an offset, whose only sort key is a public number."""
        name, descending, nulls_first = self.step.ordering[0]
        values, size = self.sheet.columns[name], self.sheet.size
        keys = values.keys * (-1.0 if descending else 1.0)
        codes = ordering.dense(np.concatenate([keys, keys + offset]))
        codes[np.tile(values.null, 2)] = -1 if nulls_first else 2 * size
        own, shifted = np.split(ordering.paired(np.tile(self.groups.codes, 2), codes), 2)
        return count_below(own[rows], shifted + after)

    def _stretched(self, extent: Extent) -> tuple[Integers, Integers]:
        """The ends of a ROWS frame among all rows, if only the certain ones count as rows."""
        partition = self.whole[2]
        place = count_below(self.strict.early, self.strict.early)
        marks = np.flatnonzero(self.sheet.certain[self._by_early])
        padded = np.concatenate([[-1], marks, [self.sheet.size]])

        def end(offset: int) -> Integers:
            if offset in (0, 1):
                return place + offset
            at = np.searchsorted(marks, place + (offset > 0)) + offset + (1 if offset < 0 else -1)
            found = padded[np.clip(at, 0, len(marks) + 1)] + (offset > 0)
            return np.asarray(np.clip(found, partition.start, partition.stop))

        return (
            partition.start if extent.first is None else end(extent.first),
            partition.stop if extent.last is None else end(extent.last + 1),
        )
