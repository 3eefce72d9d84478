"""Sets of one column's values, held as sorted ranges.

A key is a value in the form in which it is compared: an integer, a float or a text. The keys of
every column type are ordered and discrete, and NULL is kept apart from them. So `x <= v` is the
same as `x < next(v)`, and any set is a union of half-open ranges whose edges need no arithmetic on
floats.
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
    """A set of values: the keys in [e0, e1), [e2, e3) and so on, and NULL if `null` is set.

    If the number of edges is odd, the last range has no upper end.
    """

    edges: tuple[Key, ...]
    null: bool = False


def covered(sets: Sequence[ValueSet], times: int) -> ValueSet:
    """The values that are in at least `times` of the sets.

    With 1 that is their union, and with `len(sets)` it is their intersection.
    """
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
        """The smallest key that is greater than this one."""
        if isinstance(key, str):
            return key + "\0"
        return math.nextafter(key, math.inf) if isinstance(key, float) else key + 1

    def span(self, start: Key | None, stop: Key | None) -> ValueSet:
        """The keys in [start, stop). None leaves that end unbounded."""
        start = self.least if start is None else max(start, self.least)
        if self.greatest is not None and start > self.greatest:
            return ValueSet(())
        if stop is None or (self.greatest is not None and stop > self.greatest):
            return ValueSet((start,))
        return ValueSet((start, stop) if start < stop else ())

    def others(self, values: ValueSet) -> ValueSet:
        """The keys that are not in a set. The result never contains NULL, which is not a key."""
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
