"""An upper bound on the greatest total weight of boxes that have a point in common.

A point stands for a possible row: it has one slot on each column. Finding the heaviest point is
hard in general, so this is a best-first branch-and-bound search. Each branch fixes the slot of one
more column, and has an upper bound on the weight of all its points. The search always expands the
branch with the highest bound.

The branches cover a heaviest point at all times, and a branch's bound is never above its parent's.
So the highest bound is valid whenever the search stops, and exact if the search finishes. The limit
on work counts array elements and not time, so that the same history always gives the same result.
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

_WORK = 200_000  # the limit on a search, in array elements. That takes a few milliseconds.
_COLUMN_OVERHEAD = 2_000  # the fixed cost of looking at one column, in the same unit


class Ranges(NamedTuple):
    """The ranges of slots that boxes cover on one column.

    Box `boxes[i]` covers the slots from `starts[i]` up to, but not including, `stops[i]`. A box may
    have several disjoint ranges. A box that is not listed covers the whole column.
    """

    boxes: Ints
    starts: Ints
    stops: Ints
    allowed: _Mask  # for each slot, whether the point may lie in it

    def depths(self, weights: Floats) -> Floats:
        """For each slot, the total weight of the listed boxes that cover it."""
        held, size = weights[self.boxes], len(self.allowed) + 1
        steps = np.bincount(self.starts, held, size) - np.bincount(self.stops, held, size)
        return np.cumsum(steps[:-1], dtype=np.float64)

    def meeting(self, weights: Floats, hits: _Mask) -> Floats:
        """The boxes' weights, with 0 for each listed box that has no range marked in `hits`."""
        kept = weights.copy()
        kept[self.boxes] = 0
        kept[self.boxes[hits]] = weights[self.boxes[hits]]
        return kept

    def peaks(self) -> Ints:
        """The allowed slots that are worth trying.

        A slot is skipped if a neighbouring allowed slot is in all of the same boxes, because that
        neighbour is at least as heavy.
        """
        slots, size = np.flatnonzero(self.allowed), len(self.allowed) + 1
        begun = np.cumsum(np.bincount(self.starts, minlength=size))[slots]
        slots = slots[np.append(True, begun[1:] != begun[:-1])]
        ended = np.cumsum(np.bincount(self.stops, minlength=size))[slots]
        return np.compress(np.append(ended[1:] != ended[:-1], True), slots)


@dataclass(frozen=True)
class _Fork:
    """The branches that fix one column: one for each of `slots`, by decreasing bound."""

    weights: Floats  # 0 for the boxes that the columns fixed so far rule out
    column: Ranges
    others: list[Ranges]  # the columns that are still free after this one
    slots: Ints
    bounds: Floats  # for each of `slots`


class _Search:
    """The state of one search: the branches still to expand, and the work done so far."""

    def __init__(self) -> None:
        self.work = 0
        self.exact = 0.0  # the greatest weight in any branch that is finished
        # A heap with each fork's next branch: its negated bound, a tie-breaker that prefers newer
        # branches, its index in the fork, and the fork.
        self._queue: list[tuple[float, int, int, _Fork]] = []
        self._later_first = itertools.count(0, -1)

    @property
    def bound(self) -> float:
        """An upper bound on the weight of every point."""
        return max(self.exact, -self._queue[0][0]) if self._queue else self.exact

    def advance(self) -> None:
        """Expand the branch with the highest bound."""
        bound, _, at, fork = heapq.heappop(self._queue)
        self._enqueue(fork, at + 1)
        slot, column = fork.slots[at], fork.column
        hits = (column.starts <= slot) & (slot < column.stops)
        self.visit(column.meeting(fork.weights, hits), fork.others, -bound)

    def _enqueue(self, fork: _Fork, at: int) -> None:
        if at < len(fork.slots):
            heapq.heappush(self._queue, (-fork.bounds[at], next(self._later_first), at, fork))

    def visit(self, weights: Floats, given: Sequence[Ranges], ceiling: float) -> None:
        """Finish a branch, or else split it on one more column.

        `given` are its free columns, and `ceiling` is the bound that is already known for it.
        """
        columns, listed, sides = [], [], np.zeros(len(weights))
        for each in given:
            self.work += (
                _COLUMN_OVERHEAD + len(each.boxes) + (len(each.allowed) + len(weights)) // 2
            )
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
        # First bound: divide each box's weight among the columns that it constrains, and take the
        # heaviest slot of each column separately. It is exact if no box constrains two columns.
        shares = np.ceil(weights / np.maximum(sides, 1))
        bound = weights @ (sides == 0) + sum(x.depths(shares)[x.allowed].max() for x in columns)
        if sides.max() <= 1:
            self.exact = max(self.exact, bound)
            return
        # Second bound: fix one column, and assume that all the boxes that remain have a common
        # point in the other columns. Split on the column for which this bound is lowest.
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
    """An upper bound on the total weight of the boxes that hold any one point of a region.

    The weights must be whole numbers, so that their sums are exact. `within` is the region: for
    each of its boxes, a mask of the allowed slots on each column that the box constrains.
    """
    one_visit = sum(_COLUMN_OVERHEAD + len(each.boxes) + len(weights) for each in columns.values())
    if len(within) * one_visit > _WORK:  # too much work: search one box that contains them all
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
