"""The sensitivity of a group of bins: the most bins that one row can fall in.

It is taken over every row that could exist, including NULLs and undeclared values. Such a row is
represented by its point, which is its slot on each axis of the group.
"""

import heapq
import math

import numpy as np

from apexdp._common.limits import MAX_GRID, MAX_MEMBERSHIP_RUNS
from apexdp._services.cells import Ints, Membership, TooManyRuns, all_points, effort, membership
from apexdp._services.workload import Condition, Group, Slots
from translator_service.boxes import Product

_LISTING_EFFORT = 200_000_000  # tests of one condition on one point
_SEARCH_BITS = 100_000_000  # bins times slots
_SEARCH_STEPS = 200_000


def listing(group: Group, work_divisor: int = 1) -> Membership | None:
    """Which bins hold each possible point, or None if listing that is too much work.

    The limit on work is divided by `work_divisor`, so that many groups can share it.
    """
    if (
        math.prod(group.shape) > MAX_GRID
        or effort(group, MAX_GRID) > _LISTING_EFFORT // work_divisor
    ):
        return None
    try:
        return membership(group, all_points(group.shape), MAX_MEMBERSHIP_RUNS)
    except TooManyRuns:
        return None


def sensitivity(group: Group, listed: Membership | None, product: Product | None) -> int:
    """The most bins that one row can fall in.

    It is exact if `listed`, the result of `listing`, is given. Otherwise it is an upper bound.
    """
    if listed is not None:
        return int(listed.depths().max())
    bound = len(group.bins)
    if product is not None:
        depths = (membership(side, all_points(side.shape)).depths() for side in product.factors)
        bound = min(bound, product.repeats * math.prod(int(each.max()) for each in depths))
    return bound if bound <= 1 else min(bound, _search(group))


def nesting(listed: Membership) -> Ints | None:
    """The bins from the innermost to the outermost if each lies inside the next, or else None."""
    sizes = listed.per_bin(np.ones(listed.points, np.int64))
    order = np.argsort(sizes, kind="stable")
    # The bins nest exactly if, for every i, the i-th largest bin has as many points as there are
    # points in i or more bins. Those sizes can all agree only if the sets are the same.
    deep = np.cumsum(np.bincount(listed.depths(), minlength=listed.bins + 1)[:0:-1])
    return order if np.array_equal(sizes[order], deep) else None


def _search(group: Group) -> int:
    """An upper bound on the sensitivity, by a best-first search over the columns' slots.

    Each branch fixes the slots of some columns, and keeps the bins that those do not rule out. The
    search always extends the branch with the most bins. Fixing another column never adds a bin, so
    that number is a valid bound whenever the search stops.
    """
    size = len(group.bins)
    if size * sum(group.shape) > _SEARCH_BITS:
        return size
    columns = sorted(
        (_possible_bins(group, axis) for axis in group.axes),
        key=lambda choices: max(bins.bit_count() for bins in choices),
    )
    # A heap of branches: the number of bins and of fixed columns, both negated, and the bins' bits.
    queue = [(-size, 0, (1 << size) - 1)]
    seen = set(queue)
    steps = _SEARCH_STEPS // (1 + size // 2000)
    while steps > 0 and -queue[0][1] < len(columns) and -queue[0][0] > 1:
        _, fixed, alive = heapq.heappop(queue)
        steps -= len(columns[-fixed])
        for bins in {alive & choice for choice in columns[-fixed]}:
            node = (-bins.bit_count(), fixed - 1, bins)
            if node not in seen:
                seen.add(node)
                heapq.heappush(queue, node)
    return -queue[0][0] if queue else size


def _possible_bins(group: Group, axis: int) -> set[int]:
    """The distinct sets of bins that a slot of an axis leaves possible, as bit sets."""
    slots = group.axes[axis].slots
    width = (slots + 7) // 8
    packed = b"".join(
        _possible_slots(condition, axis, (1 << slots) - 1).to_bytes(width, "little")
        for condition in group.conditions
    )
    by_bin = np.frombuffer(packed, np.uint8).reshape(-1, width)
    by_slot = np.unpackbits(by_bin, axis=1, count=slots, bitorder="little").T
    return {
        int.from_bytes(row.tobytes(), "little")
        for row in np.packbits(by_slot, axis=1, bitorder="little")
    }


def _possible_slots(condition: Condition, axis: int, everything: int) -> int:
    """The slots of an axis in which a condition may be true, as a bit set.

    `everything` is the set of all the axis's slots.
    """
    if isinstance(condition, Slots):
        if condition.axis != axis:
            return everything
        ranges = zip(condition.bounds[::2], condition.bounds[1::2], strict=True)
        return sum((1 << stop) - (1 << start) for start, stop in ranges)
    found = everything if condition.every else 0
    for part in condition.parts:
        slots = _possible_slots(part, axis, everything)
        found = found & slots if condition.every else found | slots
    return found
