"""Every region that one account has paid for, with what it paid."""

from array import array
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.typing import NDArray

from analyzer_service.regions.boxes import Side, sides_of
from analyzer_service.regions.search import Ranges, deepest
from apexdp._epsilon import Epsilon
from apexdp._values import Key
from apexdp._workload import Axis

_EXACT_SUMS = 2**51  # floats add whole numbers exactly, well past this


class _Column:
    """The boxes' sides on one column. An edge keeps its number as others arrive around it."""

    def __init__(self) -> None:
        self._keys: list[Key] = []
        self._order = array("q", [0, 1, 2])  # NULL, the least key, the keys, and the end
        self._ranges = array("q")  # box, first edge, last edge

    def add(self, box: int, axis: Axis, side: Side) -> None:
        numbers = [self._number(axis, slot) for slot in side]
        for start, stop in zip(numbers[::2], numbers[1::2], strict=True):
            self._ranges.extend((box, start, stop))

    def _number(self, axis: Axis, slot: int) -> int:
        if slot < 2 or slot == axis.slots:
            return min(slot, 2)
        at = bisect_left(self._keys, key := axis.edges[slot - 2])
        if self._keys[at : at + 1] != [key]:
            self._keys.insert(at, key)
            self._order.insert(at + 2, len(self._order))
        return self._order[at + 2]

    def ranges(self) -> Ranges:
        slots = np.empty(len(self._order), np.int64)
        slots[np.array(self._order)] = np.arange(len(slots))
        boxes, starts, stops = np.array(self._ranges).reshape(-1, 3).T
        return Ranges(boxes.copy(), slots[starts], slots[stops], np.ones(len(slots) - 1, np.bool_))

    def touched(self, axis: Axis, side: Side) -> NDArray[np.bool_]:
        """The slots here that share a key with a side."""
        found = np.zeros(len(self._keys) + 2, np.bool_)
        for start, stop in zip(side[::2], side[1::2], strict=True):
            if start >= 2:
                start = bisect_right(self._keys, axis.edges[start - 2]) + 1
            if stop == axis.slots:
                stop = len(found)
            elif stop >= 2:
                stop = bisect_left(self._keys, axis.edges[stop - 2]) + 2
            found[start:stop] = True
        return found


class Losses:
    def __init__(self) -> None:
        self._columns: dict[str, _Column] = {}
        self._regions: dict[bytes, tuple[range, int]] = {}  # its boxes, and its loss in units
        self._weights = array("d")  # each box's loss, in whole steps, rounded up
        self._step = 1
        self._total = 0

    def change(self, region: bytes, before: Epsilon, after: Epsilon) -> None:
        """Change what one entry counts as."""
        boxes, units = self._regions.get(region) or (self._added(region), 0)
        self._regions[region] = boxes, units + after.units - before.units
        self._total += (after.units - before.units) * len(boxes)
        step = 10 ** len(str(self._total // _EXACT_SUMS))
        changed = [self._regions[region]] if step == self._step else self._regions.values()
        self._step = step
        for boxes, units in changed:
            for box in boxes:
                self._weights[box] = -(-units // step)

    def _added(self, region: bytes) -> range:
        first = len(self._weights)
        for box, sides in enumerate(sides_of(region), first):
            self._weights.append(0)
            for axis, side in sides:
                self._columns.setdefault(axis.column, _Column()).add(box, axis, side)
        return range(first, len(self._weights))

    def most_in(self, region: bytes) -> Epsilon:
        """At least the loss of any one row of a region."""
        if not self._total:
            return Epsilon()
        boxes = [
            {
                axis.column: column.touched(axis, side)
                for axis, side in sides
                if (column := self._columns.get(axis.column))
            }
            for sides in sides_of(region)
        ]
        columns = {name: self._columns[name].ranges() for name in sorted(self._columns)}
        return Epsilon(deepest(np.array(self._weights), columns, boxes) * self._step)
