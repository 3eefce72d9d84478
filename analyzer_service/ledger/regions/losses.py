"""The regions that one account has been charged for, and the most that a row has lost to them.

A region is a few disjoint boxes, and each box is given the region's whole loss as its weight. So a
row's loss is the total weight of the boxes that hold it, which `search` bounds. A box's side is the
set of slots that it allows on one column.
"""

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

_EXACT_SUMS = 2**51  # floats add whole numbers exactly up to four times this
# When any of the next three limits is reached, the cheaper half of the regions is merged.
_MOST_LISTED = 4096  # boxes
_MOST_COLUMNS = 256  # each expression counts as a column, so the schema does not limit them
_MOST_BYTES = 2**20  # of the encoded regions


@dataclass(slots=True)
class _Region:
    """One region's boxes, which are numbered consecutively, and the loss charged to it."""

    boxes: int  # how many boxes it has
    first: int  # the number of its first box
    units: int = 0  # its loss, as in `Epsilon.units`


class _Column:
    """The sides of all boxes on one column.

    The edges of all those sides together cut the column into slots. A new edge shifts the slots
    after it. So each edge also has a permanent number, and the sides are stored by those numbers.
    """

    def __init__(self) -> None:
        self._keys: list[Key] = []  # the values at the edges, in increasing order
        # The edges' numbers, in the order of their values. Three always exist: 0 starts the slot
        # for NULL, 1 starts the lowest values, and 2 is the end. Those of `_keys` go before 2.
        self._order = array("q", [0, 1, 2])
        self._ranges = array("q")  # triples of a box, its starting edge and its ending edge

    def add(self, box: int, axis: Axis, side: Side) -> None:
        """Record a box's side, which is given in the slots of its own axis."""
        numbers = [self._number(axis, slot) for slot in side]
        for start, stop in zip(numbers[::2], numbers[1::2], strict=True):
            self._ranges.extend((box, start, stop))

    def _number(self, axis: Axis, slot: int) -> int:
        """The number of the edge at which a slot of `axis` starts. A new edge is added first."""
        if slot < 2 or slot == axis.slots:
            return min(slot, 2)
        at = bisect_left(self._keys, key := axis.edges[slot - 2])
        if self._keys[at : at + 1] != [key]:
            self._keys.insert(at, key)
            self._order.insert(at + 2, len(self._order))
        return self._order[at + 2]

    def ranges(self) -> Ranges:
        """All the sides, as ranges of this column's current slots."""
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
        """A copy in which box i becomes box `numbers[i]`, or is dropped if that is −1.

        Unused edges are dropped too. Returns None if no remaining box has a side on this column.
        """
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
        """A mask of this column's slots that overlap a side, which is given in slots of `axis`."""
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
    """The loss that one account has been charged in each region.

    The same changes in the same order always give the same bounds, which verification relies on.
    """

    def __init__(self) -> None:
        # The loss of the regions that were merged. It counts against every row.
        self._everywhere = Epsilon()
        self._columns: dict[str, _Column] = {}
        self._regions: dict[bytes, _Region] = {}
        self._weights = array("d")  # each box's loss in multiples of `_step`, rounded up
        # `_step` is a power of ten, large enough that sums of weights are exact in floats. `_total`
        # is the sum of all boxes' losses, and `_bytes` the size of the encoded regions.
        self._step, self._total, self._bytes = 1, 0, 0

    def change(self, region: bytes, before: Epsilon, after: Epsilon) -> None:
        """Change what one entry counts as in its region, from `before` to `after`.

        A refund is ignored as far as its region has been merged, which only overstates the loss.
        """
        if region not in self._regions and after > before:
            while (
                len(self._weights) >= _MOST_LISTED
                or len(self._columns) >= _MOST_COLUMNS
                or self._bytes >= _MOST_BYTES
            ):
                self._merge_cheaper_half()
            self._add(region)
        if known := self._regions.get(region):
            self._charge(known, max(after.units - before.units, -known.units))

    def _merge_cheaper_half(self) -> None:
        """Replace the cheaper half of the regions by one loss that counts against every row.

        This bounds time and memory. That loss is the most that any row lost to those regions, so
        later bounds may be too high, never too low. Merging the cheapest keeps the excess small
        when there are many tiny queries.
        """
        ranked = sorted(self._regions.items(), key=lambda item: item[1].units)
        half = (len(ranked) + 1) // 2
        cheap, expensive = self._only(ranked[:half]), self._only(ranked[half:])
        expensive._everywhere = self._everywhere + cheap.most_in(EVERYWHERE)
        vars(self).update(vars(expensive))

    def _only(self, regions: list[tuple[bytes, _Region]]) -> "Losses":
        """A new `Losses` with only these regions, and without the merged loss."""
        part, numbers = Losses(), np.full(len(self._weights), -1, np.int64)
        for region, known in regions:
            first = len(part._weights)
            numbers[known.first : known.first + known.boxes] = range(first, first + known.boxes)
            part._charge(part._list(region, known.boxes), known.units)
        columns = ((name, column.renumbered(numbers)) for name, column in self._columns.items())
        part._columns = {name: column for name, column in columns if column}
        return part

    def _list(self, region: bytes, boxes: int) -> _Region:
        """Number a new region's boxes, and give them no weight yet."""
        listed = self._regions[region] = _Region(boxes, len(self._weights))
        self._weights.extend([0] * boxes)
        self._bytes += len(region)
        return listed

    def _add(self, region: bytes) -> None:
        """Add a new region, with its boxes' sides."""
        boxes = sides_of(region)
        for box, sides in enumerate(boxes, self._list(region, len(boxes)).first):
            for axis, side in sides:
                if axis.column not in self._columns:
                    self._columns[axis.column] = _Column()
                self._columns[axis.column].add(box, axis, side)

    def _charge(self, region: _Region, units: int) -> None:
        """Add to a region's loss. If that changes `_step`, every weight is computed again."""
        region.units += units
        self._total += units * region.boxes
        step = 10 ** len(str(self._total // _EXACT_SUMS))
        for each in [region] if step == self._step else self._regions.values():
            for box in range(each.first, each.first + each.boxes):
                self._weights[box] = -(-each.units // step)
        self._step = step

    def most_in(self, region: bytes) -> Epsilon:
        """An upper bound on the loss of any one row in a region."""
        if not self._total:
            return self._everywhere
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
        return self._everywhere + Epsilon(deep * self._step)
