"""How bins overlap, over every row that could exist: NULLs and undeclared values included."""

import heapq
import math

import numpy as np

from apexdp._common.limits import MAX_GRID, MAX_RUNS
from apexdp._services.cells import Ints, Membership, TooManyRuns, all_points, effort, membership
from apexdp._services.workload import Condition, Group, Slots
from translator_service.boxes import Product

_LISTING_EFFORT = 200_000_000
_SEARCH_BITS = 100_000_000  # bins times slots
_SEARCH_STEPS = 200_000


def listing(group: Group, thrift: int = 1) -> Membership | None:
    """The bins of every possible point, unless that is too much work."""
    if math.prod(group.shape) > MAX_GRID or effort(group, MAX_GRID) > _LISTING_EFFORT // thrift:
        return None
    try:
        return membership(group, all_points(group.shape), MAX_RUNS)
    except TooManyRuns:
        return None


def sensitivity(group: Group, listed: Membership | None, product: Product | None) -> int:
    """The most bins that one row can fall in: exact if the points are listed, or else a bound."""
    if listed is not None:
        return int(listed.depths().max())
    bound = len(group.bins)
    if product is not None:
        depths = (membership(side, all_points(side.shape)).depths() for side in product.factors)
        bound = min(bound, product.repeats * math.prod(int(each.max()) for each in depths))
    return bound if bound <= 1 else min(bound, _search(group))


def nesting(listed: Membership) -> Ints | None:
    """The bins from the innermost to the outermost, if each lies inside the next."""
    sizes = listed.per_bin(np.ones(listed.points, np.int64))
    order = np.argsort(sizes, kind="stable")
    # The i-th largest bin can be as large as the set of points in i or more bins, for every i,
    # only by being that set.
    deep = np.cumsum(np.bincount(listed.depths(), minlength=listed.bins + 1)[:0:-1])
    return order if np.array_equal(sizes[order], deep) else None


def _search(group: Group) -> int:
    """Fix one column after another, always where the most bins can still hold.

    That number never rises, so it is a sound bound whenever the steps run out.
    """
    size = len(group.bins)
    if size * sum(group.shape) > _SEARCH_BITS:
        return size
    columns = sorted(
        (_possible_bins(group, axis) for axis in group.axes),
        key=lambda choices: max(bins.bit_count() for bins in choices),
    )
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
    """For each slot of an axis, the bins that it does not rule out, as bit sets."""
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
