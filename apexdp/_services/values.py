"""Sets of one column's values.

Every column type is an ordered, discrete domain of keys, plus NULL. So `x <= v` is `x < next(v)`,
and any set is a union of half-open ranges whose edges involve no arithmetic on floats.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from apexdp.v1 import schema_pb2

# An int, a float or a str. The keys of one column are all of one type.
Key: TypeAlias = Any


class ValueSet(NamedTuple):
    """The keys in [e0, e1), [e2, e3) and so on. An odd last edge leaves its range open."""

    edges: tuple[Key, ...]
    null: bool = False


def covered(sets: Sequence[ValueSet], times: int) -> ValueSet:
    """The values in at least so many of the sets: 1 is their union, all their intersection."""
    steps: Counter[Key] = Counter()
    for member in sets:
        for place, edge in enumerate(member.edges):
            steps[edge] += -1 if place % 2 else 1
    edges: list[Key] = []
    depth = 0
    for edge in sorted(steps):
        depth += steps[edge]
        if (depth >= times) != (len(edges) % 2 == 1):
            edges.append(edge)
    return ValueSet(tuple(edges), sum(member.null for member in sets) >= times)


@dataclass(frozen=True)
class Domain:
    """Every key that a column can hold, whatever bounds or values its schema declares."""

    least: Key
    greatest: Key | None
    edge_field: str  # the field of an `Axis` message that holds such keys

    def after(self, key: Key) -> Key:
        """The next key."""
        if isinstance(key, str):
            return key + "\0"
        return math.nextafter(key, math.inf) if isinstance(key, float) else key + 1

    def span(self, start: Key | None, stop: Key | None) -> ValueSet:
        """The keys in [start, stop). None leaves an end open."""
        start = self.least if start is None else max(start, self.least)
        if self.greatest is not None and start > self.greatest:
            return ValueSet(())
        if stop is None or (self.greatest is not None and stop > self.greatest):
            return ValueSet((start,))
        return ValueSet((start, stop) if start < stop else ())

    def others(self, values: ValueSet) -> ValueSet:
        """The keys outside a set. NULL is not a key, so it is in neither."""
        if values.edges[:1] == (self.least,):
            return ValueSet(values.edges[1:])
        return ValueSet((self.least, *values.edges))


_INTEGERS = Domain(-(2**63), 2**63 - 1, "integer_edges")
_TEXTS = Domain("", None, "text_edges")

DOMAINS = {
    schema_pb2.COLUMN_TYPE_INTEGER: _INTEGERS,
    schema_pb2.COLUMN_TYPE_NUMBER: Domain(-math.inf, math.inf, "number_edges"),
    schema_pb2.COLUMN_TYPE_CATEGORY: _TEXTS,
    schema_pb2.COLUMN_TYPE_BOOLEAN: Domain(0, 1, "integer_edges"),
    schema_pb2.COLUMN_TYPE_DATE: _INTEGERS,
    schema_pb2.COLUMN_TYPE_TIMESTAMP: _INTEGERS,
    schema_pb2.COLUMN_TYPE_TEXT: _TEXTS,
}
