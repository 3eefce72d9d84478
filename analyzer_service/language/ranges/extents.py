"""Extents: the values that an expression can have, as a finite set or as a range.

An extent may hold more than can occur, but never less. Values are keys, as in `ValueSet`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.tables import Flags
from apexdp._common.limits import MAX_BINS
from apexdp._common.schema import TYPES
from apexdp._services.expressions.batches import DTYPES, Cells
from apexdp._services.expressions.calendar import DAY, FIRST_DAY, LAST_DAY
from apexdp._services.values import DOMAINS, Domain, Key, ValueSet, covered
from apexdp.v1 import workload_pb2 as pb

Keys: TypeAlias = NDArray[Any]

# The least and the greatest key that a row can have, for each type that has an order and ends.
ENDS: dict[str, tuple[Key, Key]] = {
    "integer": (-(2**63), 2**63 - 1),
    "number": (-math.inf, math.inf),
    "boolean": (0, 1),
    "date": (FIRST_DAY, LAST_DAY),
    "timestamp": (FIRST_DAY * DAY, (LAST_DAY + 1) * DAY - 1),
}
EXACT = 2**53  # floats hold every whole number up to this


@dataclass(frozen=True, eq=False, kw_only=True)
class Extent:
    """The finite set `values`, or else all keys from `low` to `high`, and perhaps NULL."""

    kind: str  # the name of a type. A category is a text
    null: bool
    values: Keys | None = None  # rising
    # Both are included. An end that nothing bounds is infinite, whatever the type, as both are for
    # texts. With no value at all, `low` is above `high`.
    low: Key = -math.inf
    high: Key = math.inf
    whole: bool = False  # no value has a fraction
    cause: pb.Expression | None = None  # the innermost part to blame for an infinite end

    @staticmethod
    def of(kind: str, values: Keys | Sequence[Key], *, null: bool) -> "Extent":
        """A finite set. The values may repeat, and be in any order."""
        if DTYPES[kind] is object:
            keys = np.array(sorted(set(values)), object)
            return Extent(kind="text", null=null, values=keys)
        keys = np.unique(np.asarray(values, DTYPES[kind])) + 0  # which turns -0.0 into 0.0
        low, high = (keys[0].item(), keys[-1].item()) if len(keys) else (math.inf, -math.inf)
        whole = kind != "number" or bool((keys == np.floor(keys)).all())
        return Extent(kind=kind, null=null, values=keys, low=low, high=high, whole=whole)

    @staticmethod
    def found_in(cells: Cells) -> "Extent":
        """The values of a batch."""
        return Extent.of(cells.kind, cells.keys[~cells.null], null=bool(cells.null.any()))

    @staticmethod
    def between(kind: str, low: Key, high: Key, *, null: bool, whole: bool = False) -> "Extent":
        """A range of any type but text."""
        if whole := whole or kind != "number":
            low = math.ceil(low) if math.isfinite(low) else low
            high = math.floor(high) if math.isfinite(high) else high
        least, greatest = ENDS[kind]
        first, last = max(low, least), min(high, greatest)
        if first >= last or kind == "boolean":
            return Extent.of(kind, [first, last] if first <= last else [], null=null)
        if kind == "number":
            return Extent(kind=kind, null=null, low=float(low), high=float(high), whole=whole)
        low, high = -math.inf if low <= least else low, math.inf if high >= greatest else high
        return Extent(kind=kind, null=null, low=low, high=high, whole=True)

    @staticmethod
    def anything(kind: str, *, null: bool = True) -> "Extent":
        """Every value of a type."""
        if kind not in ENDS:
            return Extent(kind="text", null=null)
        return Extent.between(kind, -math.inf, math.inf, null=null)

    @property
    def domain(self) -> Domain:
        """The keys of its type."""
        return DOMAINS[TYPES[self.kind]]

    @property
    def has_values(self) -> bool:
        """Whether it holds anything but NULL."""
        return self.values is None or len(self.values) > 0

    @property
    def bounded(self) -> bool:
        """Whether neither end is infinite. Texts are never bounded."""
        return bool(self.low > -math.inf and self.high < math.inf)

    @property
    def size(self) -> float:
        """How many values it holds, or infinity if they cannot be listed."""
        if self.values is not None:
            return len(self.values)
        exact = self.kind != "number" or max(-self.low, self.high) <= EXACT
        return self.high - self.low + 1 if self.whole and self.bounded and exact else math.inf

    def listed(self) -> Keys:
        """All its values, rising. Check `size` first."""
        if self.values is not None:
            return self.values
        return (int(self.low) + np.arange(int(self.size))).astype(DTYPES[self.kind])

    def hull(self) -> ValueSet:
        """The range from its least to its greatest value, or all texts."""
        if self.kind == "text":
            return ValueSet(("",), self.null)
        stop = self.domain.after(self.high) if self.high < math.inf else None
        return self.domain.span(self.low, stop)._replace(null=self.null)

    def within(self, allowed: ValueSet) -> "Extent":
        """The part of it that is in a set."""
        null = self.null and allowed.null
        if self.values is not None:
            kept = Extent.of(self.kind, self.values[contains(allowed, self.values)], null=null)
            return replace(kept, cause=self.cause)
        ranges = list(spans(covered([allowed, self.hull()], 2), self.domain))
        if all(low == high for low, high in ranges):
            return Extent.of(self.kind, [low for low, _ in ranges], null=null)
        if self.kind == "text":
            return replace(self, null=null)
        pieces = [Extent.between(self.kind, *x, null=null, whole=self.whole) for x in ranges]
        return replace(union(self.kind, pieces), cause=self.cause)

    def cut(self, low: Key, high: Key) -> "Extent":
        """The part of it from `low` to `high`, without NULL. It is not for texts."""
        if self.values is not None:
            kept = self.values[(self.values >= low) & (self.values <= high)]
            return Extent.of(self.kind, kept, null=False)
        low, high = max(low, self.low), min(high, self.high)
        return Extent.between(self.kind, low, high, null=False, whole=self.whole)

    def shared_with(self, other: "Extent") -> "Extent":
        """What is in both this and another extent of its type."""
        a, b = (self, other) if self.values is not None else (other, self)
        null = a.null and b.null
        if a.values is not None and b.values is not None:
            return Extent.of(a.kind, [*{*a.values.tolist()} & {*b.values.tolist()}], null=null)
        kept = a if a.kind == "text" else a.cut(b.low, b.high)
        return replace(kept, null=null, cause=self.cause)

    def meets(self, values: ValueSet) -> bool:
        """Whether it shares a value, or NULL, with a set."""
        if self.null and values.null:
            return True
        if self.values is None:
            return self.within(values).has_values
        places = np.searchsorted(self.values, np.array(values.edges, self.values.dtype))
        places = np.append(places, len(self.values))
        return bool((places[1::2] > places[:-1:2]).any())

    def widened(self, kind: str) -> "Extent":
        """The same values in a type that holds more: integers as numbers, dates as timestamps."""
        if kind == self.kind or self.kind == "text":
            return self
        scale = DAY if kind == "timestamp" else 1
        if self.values is not None or (scale > 1 and self.size <= MAX_BINS):
            return Extent.of(kind, self.listed() * scale, null=self.null)
        return Extent.between(kind, self.low * scale, self.high * scale, null=self.null, whole=True)


def union(kind: str, extents: Sequence[Extent]) -> Extent:
    """An extent of the type `kind` that holds all of some others."""
    null = any(each.null for each in extents)
    filled = [each.widened(kind) for each in extents if each.has_values]
    if len(filled) == 1:
        return replace(filled[0], null=null)
    if sum(each.size for each in filled) <= 2 * MAX_BINS:
        return Extent.of(
            kind, np.concatenate([x.listed() for x in filled]) if filled else [], null=null
        )
    if kind not in ENDS:
        return Extent.anything(kind, null=null)
    low, high = min(each.low for each in filled), max(each.high for each in filled)
    return Extent.between(kind, low, high, null=null, whole=all(each.whole for each in filled))


def contains(values: ValueSet, keys: Keys) -> Flags:
    """Which of some keys are in a set."""
    found: Flags = np.searchsorted(np.array(values.edges, keys.dtype), keys, "right") % 2 == 1
    return found


def spans(values: ValueSet, domain: Domain) -> Iterator[tuple[Key, Key]]:
    """The first and the last key of each range in a set. For several texts, the last is None."""
    for start, stop in zip(values.edges[::2], (*values.edges[1::2], None), strict=False):
        yield start, last_key(start, stop, domain)


def last_key(start: Key, stop: Key | None, domain: Domain) -> Key:
    """The last key in [start, stop), where None is no end. It is None for several texts."""
    if stop is None:
        return domain.greatest
    if isinstance(stop, str):
        return start if stop == domain.after(start) else None
    return math.nextafter(stop, -math.inf) if isinstance(stop, float) else stop - 1
