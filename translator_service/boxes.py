"""Recognizing bins that are boxes, as in a GROUP BY of several columns.

A box is an AND of tests that each involve one column. A group of boxes is part of the product of
one workload for each column. Its sensitivity and its strategy can then be found column by column,
even if it has too many points to list.
"""

import math
from dataclasses import dataclass

from apexdp._services.workload import Group, Slots, conjuncts


@dataclass(frozen=True)
class Product:
    """One workload for each column, such that every bin is the AND of one bin from each."""

    factors: list[Group]
    repeats: int  # the largest number of bins that are the same box
    boxes: int  # the number of distinct boxes among the bins

    @property
    def size(self) -> int:
        """The number of boxes in the full product. The group's bins may be only some of them."""
        return math.prod(len(factor.bins) for factor in self.factors)


def as_product(group: Group) -> Product | None:
    """A group as part of a product, or None if any of its bins is not a box."""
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
