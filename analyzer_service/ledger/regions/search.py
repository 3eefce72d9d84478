"""An upper bound on the greatest weight of boxes that share a point.

The search fixes one column after another, always where the bound is highest. That bound never
rises, so it is sound whenever the work runs out, and exact if the search ends first. Work is
counted and not timed, so the same history always gives the same figure.
"""

import heapq
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from apexdp._services.cells import Floats, Ints

_Mask: TypeAlias = NDArray[np.bool_]

_WORK = 200_000  # array elements, which is a few milliseconds
_CALLS = 2_000  # the fixed cost of looking at one column


class Ranges(NamedTuple):
    """The slots that boxes cover on one column. A box that is not listed covers them all."""

    boxes: Ints
    starts: Ints
    stops: Ints
    allowed: _Mask  # where the point may lie

    def depths(self, weights: Floats) -> Floats:
        """For each slot, the weight of the listed boxes that cover it."""
        held, size = weights[self.boxes], len(self.allowed) + 1
        steps = np.bincount(self.starts, held, size) - np.bincount(self.stops, held, size)
        return np.cumsum(steps[:-1], dtype=np.float64)

    def meeting(self, weights: Floats, hits: _Mask) -> Floats:
        """The weights, less those of listed boxes that have none of some ranges."""
        kept = weights.copy()
        kept[self.boxes] = 0
        kept[self.boxes[hits]] = weights[self.boxes[hits]]
        return kept

    def peaks(self) -> Ints:
        """The allowed slots whose boxes are not all at a neighbouring one too."""
        slots, size = np.flatnonzero(self.allowed), len(self.allowed) + 1
        begun = np.cumsum(np.bincount(self.starts, minlength=size))[slots]
        slots = slots[np.append(True, begun[1:] != begun[:-1])]
        ended = np.cumsum(np.bincount(self.stops, minlength=size))[slots]
        return np.compress(np.append(ended[1:] != ended[:-1], True), slots)


@dataclass(frozen=True)
class _Fork:
    """The choices for one column, best first."""

    weights: Floats
    column: Ranges
    others: list[Ranges]
    slots: Ints
    bounds: Floats


class _Search:
    def __init__(self) -> None:
        self.work = 0
        self.exact = 0.0  # the best point seen
        self._queue: list[tuple[float, int, int, _Fork]] = []
        self._later_first = itertools.count(0, -1)

    @property
    def bound(self) -> float:
        return max(self.exact, -self._queue[0][0]) if self._queue else self.exact

    def advance(self) -> None:
        bound, _, at, fork = heapq.heappop(self._queue)
        self._enqueue(fork, at + 1)
        slot, column = fork.slots[at], fork.column
        hits = (column.starts <= slot) & (slot < column.stops)
        self.visit(column.meeting(fork.weights, hits), fork.others, -bound)

    def _enqueue(self, fork: _Fork, at: int) -> None:
        if at < len(fork.slots):
            heapq.heappush(self._queue, (-fork.bounds[at], next(self._later_first), at, fork))

    def visit(self, weights: Floats, given: Sequence[Ranges], ceiling: float) -> None:
        columns, listed, sides = [], [], np.zeros(len(weights))
        for each in given:
            self.work += _CALLS + len(each.boxes) + (len(each.allowed) + len(weights)) // 2
            live = np.flatnonzero(weights[each.boxes] > 0)
            if len(live):
                columns.append(
                    Ranges(
                        boxes=each.boxes[live],
                        starts=each.starts[live],
                        stops=each.stops[live],
                        allowed=each.allowed,
                    )
                )
                listed.append(np.zeros(len(weights), np.bool_))
                listed[-1][columns[-1].boxes] = True
                sides += listed[-1]
        # Share each box's weight among its columns, and let every column choose on its own.
        shares = np.ceil(weights / np.maximum(sides, 1))
        bound = weights @ (sides == 0) + sum(x.depths(shares)[x.allowed].max() for x in columns)
        if sides.max() <= 1:
            self.exact = max(self.exact, bound)
            return
        # Or fix one column, and suppose that all boxes left can meet in the others.
        by_slot = [x.depths(weights) + weights @ ~y for x, y in zip(columns, listed, strict=True)]
        best = min(range(len(columns)), key=lambda at: by_slot[at][columns[at].allowed].max())
        column = columns.pop(best)
        slots = column.peaks()
        slots = slots[np.argsort(-by_slot[best][slots], kind="stable")]
        bounds = np.minimum(by_slot[best][slots], min(bound, ceiling))
        self._enqueue(_Fork(weights, column, others=columns, slots=slots, bounds=bounds), 0)


def deepest(
    weights: Floats, columns: Mapping[str, Ranges], within: Sequence[Mapping[str, _Mask]]
) -> int:
    """Weights are whole numbers. The point lies in one of the boxes `within`."""
    one_visit = sum(_CALLS + len(each.boxes) + len(weights) for each in columns.values())
    if len(within) * one_visit > _WORK:
        shared = set(within[0]).intersection(*within)
        within = [{name: np.any([box[name] for box in within], axis=0) for name in shared}]
    search = _Search()
    for box in within:
        inside, narrowed = weights, dict(columns)
        for name, allowed in box.items():
            column, before = columns[name], np.append(0, np.cumsum(allowed))
            inside = column.meeting(inside, before[column.stops] > before[column.starts])
            narrowed[name] = column._replace(allowed=allowed)
        search.visit(inside, list(narrowed.values()), np.inf)
    while search.bound > search.exact and search.work + one_visit // 2 < _WORK:
        search.advance()
    return int(search.bound)
