"""Bins that test each column on its own, seen as part of a product of one-column workloads."""

import math
from dataclasses import dataclass

from apexdp._services.workload import Group, Slots, conjuncts


@dataclass(frozen=True)
class Product:
    """Every bin is the AND of one bin from each factor."""

    factors: list[Group]
    repeats: int  # the most bins that are the same box
    boxes: int  # how many different boxes the bins are

    @property
    def size(self) -> int:
        return math.prod(len(factor.bins) for factor in self.factors)


def as_product(group: Group) -> Product | None:
    whole = {at: Slots(at, (0, axis.slots)) for at, axis in group.axes.items()}
    boxes: dict[tuple[Slots, ...], int] = {}
    for condition in group.conditions:
        parts = conjuncts(condition)
        sides = {part.axis: part for part in parts if isinstance(part, Slots)}
        if len(sides) < len(parts):
            return None
        box = tuple((whole | sides).values())
        boxes[box] = boxes.get(box, 0) + 1
    factors = []
    for (at, axis), column in zip(group.axes.items(), zip(*boxes, strict=True), strict=True):
        distinct = list(dict.fromkeys(column))
        factors.append(Group({at: axis}, list(range(len(distinct))), distinct))
    return Product(factors, max(boxes.values()), len(boxes))
