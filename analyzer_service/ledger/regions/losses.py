"""Every region that one account has paid for, with what it paid."""

from array import array
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from analyzer_service.ledger.regions.boxes import EVERYWHERE, Side, sides_of
from analyzer_service.ledger.regions.search import Ranges, deepest
from apexdp._services.cells import Ints
from apexdp._services.epsilon import Epsilon
from apexdp._services.values import Key
from apexdp._services.workload import Axis

_EXACT_SUMS = 2**51  # floats add whole numbers exactly, well past this
_MOST_LISTED = 4096  # boxes
_MOST_COLUMNS = 256  # every expression is one, so the schema does not bound them
_MOST_BYTES = 2**20


@dataclass(slots=True)
class _Region:
    boxes: int  # how many
    first: int  # the number of its first box
    units: int = 0  # of loss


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
        return Ranges(
            boxes=boxes.copy(),
            starts=slots[starts],
            stops=slots[stops],
            allowed=np.ones(len(slots) - 1, np.bool_),
        )

    def renumbered(self, numbers: Ints) -> "_Column | None":
        """With new numbers for the boxes, less those numbered −1. None if no side is left."""
        old, new = self.ranges(), _Column()
        kept = numbers[old.boxes] >= 0
        ends = np.stack([old.starts[kept], old.stops[kept]])
        slots = np.union1d(ends, [0, 1, len(old.allowed)])
        new._keys = [self._keys[slot - 2] for slot in slots[2:-1]]
        new._order = array("q", [0, 1, *range(3, len(slots)), 2])
        edges = np.array(new._order)[np.searchsorted(slots, ends)]
        new._ranges.frombytes(np.column_stack([numbers[old.boxes[kept]], *edges]).tobytes())
        return new if kept.any() else None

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
    """The same changes, in the same order, always give the same figures."""

    def __init__(self) -> None:
        self._folded = Epsilon()  # what regions that are no longer listed count as, everywhere
        self._columns: dict[str, _Column] = {}
        self._regions: dict[bytes, _Region] = {}
        self._weights = array("d")  # each box's loss, in whole steps, rounded up
        self._step, self._total, self._bytes = 1, 0, 0

    def change(self, region: bytes, before: Epsilon, after: Epsilon) -> None:
        """Change what one entry counts as. A refund for a folded region may be lost."""
        if region not in self._regions and after > before:
            while (
                len(self._weights) >= _MOST_LISTED
                or len(self._columns) >= _MOST_COLUMNS
                or self._bytes >= _MOST_BYTES
            ):
                self._fold()
            self._add(region)
        if known := self._regions.get(region):
            self._charge(known, max(after.units - before.units, -known.units))

    def _fold(self) -> None:
        """Keep time and memory bounded. The cheaper half goes, so tiny queries do little harm."""
        ranked = sorted(self._regions.items(), key=lambda item: item[1].units)
        half = (len(ranked) + 1) // 2
        cheap, dear = self._only(ranked[:half]), self._only(ranked[half:])
        dear._folded = self._folded + cheap.most_in(EVERYWHERE)
        vars(self).update(vars(dear))

    def _only(self, regions: list[tuple[bytes, _Region]]) -> "Losses":
        part, numbers = Losses(), np.full(len(self._weights), -1, np.int64)
        for region, known in regions:
            first = len(part._weights)
            numbers[known.first : known.first + known.boxes] = range(first, first + known.boxes)
            part._charge(part._list(region, known.boxes), known.units)
        columns = ((name, column.renumbered(numbers)) for name, column in self._columns.items())
        part._columns = {name: column for name, column in columns if column}
        return part

    def _list(self, region: bytes, boxes: int) -> _Region:
        listed = self._regions[region] = _Region(boxes, len(self._weights))
        self._weights.extend([0] * boxes)
        self._bytes += len(region)
        return listed

    def _add(self, region: bytes) -> None:
        boxes = sides_of(region)
        for box, sides in enumerate(boxes, self._list(region, len(boxes)).first):
            for axis, side in sides:
                if axis.column not in self._columns:
                    self._columns[axis.column] = _Column()
                self._columns[axis.column].add(box, axis, side)

    def _charge(self, region: _Region, units: int) -> None:
        region.units += units
        self._total += units * region.boxes
        step = 10 ** len(str(self._total // _EXACT_SUMS))
        for each in [region] if step == self._step else self._regions.values():
            for box in range(each.first, each.first + each.boxes):
                self._weights[box] = -(-each.units // step)
        self._step = step

    def most_in(self, region: bytes) -> Epsilon:
        """At least the loss of any one row of a region."""
        if not self._total:
            return self._folded
        boxes = [
            {
                axis.column: column.touched(axis, side)
                for axis, side in sides
                if (column := self._columns.get(axis.column))
            }
            for sides in sides_of(region)
        ]
        columns = {name: self._columns[name].ranges() for name in sorted(self._columns)}
        deep = deepest(np.array(self._weights), columns, boxes)
        return self._folded + Epsilon(deep * self._step)
