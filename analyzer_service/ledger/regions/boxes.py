"""Regions. A workload's region is a few disjoint boxes that contain every row of its bins.

A box is a set of slots on each of some axes, and each such set is called a side. A region may be
larger than the bins, which only makes the ledger more careful. It is stored as a workload message
with one bin for each box. No bytes at all mean every row.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from apexdp._services.values import ValueSet, covered
from apexdp._services.workload import Axis, Condition, Slots, Workload, conjuncts
from apexdp.v1 import workload_pb2

EVERYWHERE = b""

_MOST_BOXES = 16
_MOST_RANGES = 256  # on one side of a box
_MOST_AXES = 32  # of one region
_MOST_BYTES = 2**17
_MERGING_WORK = 2_000_000  # boxes times axes

Side: TypeAlias = tuple[int, ...]  # slots, as in `Slots.bounds`
_Box: TypeAlias = dict[int, Side]  # an axis that is left out is not constrained


def region_of(workload: Workload) -> bytes:
    """A region that contains every row that could be in any of a workload's bins."""
    axes = {at: axis for group in workload.groups for at, axis in group.axes.items()}
    if len({axis.identity for axis in axes.values()}) < len(axes):
        return EVERYWHERE  # one expression has two axes, and a region can name it only once
    boxes = [box for group in workload.groups for bin in group.conditions for box in _boxes(bin)]
    if not boxes or not all(boxes):
        return EVERYWHERE
    boxes = _merged(boxes, axes)
    boxes = (len(boxes) <= _MOST_BOXES and _disjoint(boxes, axes)) or [_hull(boxes, axes)]
    if any(len(side) > 2 * _MOST_RANGES for box in boxes for side in box.values()):
        hull = _hull(boxes, axes).items()
        boxes = [{at: x if len(x) <= 2 * _MOST_RANGES else (x[0], x[-1]) for at, x in hull}]
    message = _message(boxes, axes)
    small = len(message.axes) <= _MOST_AXES and message.ByteSize() <= _MOST_BYTES
    return message.SerializeToString() if small and all(boxes) else EVERYWHERE


def sides_of(region: bytes) -> list[list[tuple[Axis, Side]]]:
    """Each box of a region, as its constrained axes."""
    if region == EVERYWHERE:
        return [[]]
    workload = Workload.from_message(workload_pb2.Workload.FromString(region))
    return [
        [(group.axes[part.axis], part.bounds) for part in conjuncts(box) if isinstance(part, Slots)]
        for group in workload.groups
        for box in group.conditions
    ]


def _combined(sides: Iterable[Side], *, every: bool = False) -> Side:
    """The union of some sides, or their intersection if `every`."""
    distinct = set(sides)
    if len(distinct) == 1:
        return distinct.pop()
    return covered([ValueSet(side) for side in distinct], len(distinct) if every else 1).edges


def _both(a: _Box, b: _Box) -> _Box | None:
    """The intersection of two boxes, or None if it is empty."""
    box = a | b | {at: _combined([a[at], b[at]], every=True) for at in a.keys() & b.keys()}
    return box if all(box.values()) else None


def _hull(boxes: Sequence[_Box], axes: dict[int, Axis] | None = None) -> _Box:
    """The smallest box that contains all of these."""
    shared = set(boxes[0]).intersection(*boxes)
    hull = {at: _combined(box[at] for box in boxes) for at in shared}
    return {at: side for at, side in hull.items() if not axes or side != (0, axes[at].slots)}


def _boxes(condition: Condition) -> list[_Box]:
    """Boxes that cover a condition. They may overlap."""
    if isinstance(condition, Slots):
        return [{condition.axis: condition.bounds}]
    if not condition.every:
        found = [box for part in condition.parts for box in _boxes(part)]
        return found if len(found) <= _MOST_BOXES else [_hull(found)]
    found = [{}]
    for part in condition.parts:
        others = _boxes(part)
        if len(found) * len(others) > _MOST_BOXES:
            others = [_hull(others)]
        found = [box for a in found for b in others if (box := _both(a, b)) is not None]
    return found


def _merged(boxes: list[_Box], axes: dict[int, Axis]) -> list[_Box]:
    """Boxes that differ on one axis alone become one."""
    work = 0
    for at in sorted(axes, reverse=True):
        work += sum(map(len, boxes))
        if len(boxes) == 1 or work > _MERGING_WORK:
            break
        whole = (0, axes[at].slots)
        by_rest: dict[frozenset[tuple[int, Side]], list[Side]] = defaultdict(list)
        for box in boxes:
            by_rest[frozenset(x for x in box.items() if x[0] != at)].append(box.get(at, whole))
        boxes = [
            dict(rest) | ({} if (side := _combined(sides)) == whole else {at: side})
            for rest, sides in by_rest.items()
        ]
    return boxes


def _disjoint(boxes: list[_Box], axes: dict[int, Axis]) -> list[_Box]:
    """The same rows, each in one box. Empty if that takes too many."""
    done: list[_Box] = []
    for box in sorted(boxes, key=len):
        pieces = [box]
        for taken in done:
            pieces = [piece for each in pieces for piece in _without(each, taken, axes)]
            if len(done) + len(pieces) > _MOST_BOXES:
                return []
        done += pieces
    return done


def _without(box: _Box, taken: _Box, axes: dict[int, Axis]) -> list[_Box]:
    """The part of a box that lies outside `taken`, as disjoint boxes."""
    if _both(box, taken) is None:
        return [box]
    pieces = []
    for at, side in sorted(taken.items()):
        outside = tuple(sorted({0, axes[at].slots}.symmetric_difference(side)))
        pieces.append(_both(box, {at: outside}))
        box = _both(box, {at: side}) or box
    return [piece for piece in pieces if piece]


def _message(boxes: list[_Box], axes: dict[int, Axis]) -> workload_pb2.Workload:
    """The stored form. It keeps only the edges in use, so equal regions are mostly equal bytes."""
    message = workload_pb2.Workload()
    renumbered: dict[int, tuple[int, dict[int, int]]] = {}
    for at in sorted({at for box in boxes for at in box}):
        axis, added = axes[at], message.axes.add(column=axes[at].identity)
        used = sorted({0, 1, axis.slots}.union(*(box.get(at, ()) for box in boxes)))
        if axis.edge_field:
            getattr(added, axis.edge_field).extend(axis.edges[slot - 2] for slot in used[2:-1])
        renumbered[at] = len(renumbered), {slot: new for new, slot in enumerate(used)}
    for box in boxes:
        first = len(message.conditions)
        for at, side in sorted(box.items()):
            place, slots = renumbered[at]
            bounds = [slots[slot] for slot in side]
            message.conditions.add(
                kind=workload_pb2.CONDITION_KIND_SLOTS, axis=place, operands=bounds
            )
        message.bins.append(last := len(message.conditions))
        message.conditions.add(kind=workload_pb2.CONDITION_KIND_ALL, operands=range(first, last))
    return message
