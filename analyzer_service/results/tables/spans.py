"""The rows that each cell of an aggregate or a window function reads, and totals over them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.tables import Flags
from analyzer_service.results.tables.columns import Floats, Integers


@dataclass(frozen=True)
class Span:
    """For each cell, the rows `order[start:stop]`."""

    order: Integers
    start: Integers
    stop: Integers
    own: Flags | None = None  # cell i reads row i as well
    loose: Flags | None = None  # every cell reads these rows as well
    members: Flags | None = None  # of `order`, only these rows count

    def count(self, rows: Flags) -> Integers:
        """How many of these rows each cell reads."""
        inside = rows if self.members is None else rows & self.members
        before = np.concatenate([[0], np.cumsum(inside[self.order])])
        counts: Integers = np.maximum(before[self.stop] - before[self.start], 0)
        if self.own is not None:
            counts += self.own & rows
        return counts if self.loose is None else counts + (self.loose & rows).sum()

    def sum(self, values: Floats, rows: Flags) -> Floats:
        """For each cell, the sum of the values in those of these rows that it reads."""
        return self._reduced(np.add, np.where(rows, values, 0.0), 0.0)

    def least(self, values: NDArray[Any], rows: Flags) -> Floats:
        """Likewise the least value, or infinity if there is none."""
        return self._reduced(np.minimum, np.where(rows, values, np.inf), np.inf)

    def greatest(self, values: NDArray[Any], rows: Flags) -> Floats:
        """Likewise the greatest value."""
        return -self.least(-values, rows)

    def _reduced(self, combine: np.ufunc, values: Floats, empty: float) -> Floats:
        inside = values if self.members is None else np.where(self.members, values, empty)
        # Neighbouring cells often read the same rows, such as a whole partition.
        differs = (np.diff(self.start, prepend=-1) != 0) | (np.diff(self.stop, prepend=-1) != 0)
        at = self.start[differs]
        lengths = np.maximum(self.stop[differs] - at, 0)
        found: Floats = np.full(len(at), empty)
        # Each range is cut into blocks of 1, 2, 4, ... rows. A difference of running totals would
        # be quicker, but one huge or infinite value would spoil every later range.
        blocks, width = inside[self.order], 1
        while width <= lengths.max(initial=0):
            cells = np.flatnonzero(lengths & width)
            found[cells] = combine(found[cells], blocks[at[cells]])
            at[cells] += width
            blocks, width = combine(blocks[:-width], blocks[width:]), 2 * width
        found = found.take(np.cumsum(differs) - 1)
        if self.own is not None:
            found = combine(found, np.where(self.own, values, empty))
        if self.loose is not None:
            found = combine(found, combine.reduce(values[self.loose], initial=empty))
        return np.asarray(found)


class Reach(NamedTuple):
    """The rows that each cell reads in the noisy table, and what it would read in the true one."""

    noisy: Span
    sure: Span  # it reads at least these
    maybe: Span  # and at most these


def sorted_span(codes: Integers, members: Flags, wanted: Integers) -> Span:
    """For each wanted code, the members that have it. Codes count from 0."""
    rows = np.flatnonzero(members)
    sizes = np.bincount(codes[rows], minlength=wanted.max(initial=0) + 1)
    stop = np.cumsum(sizes)[wanted]
    return Span(rows[np.argsort(codes[rows], kind="stable")], stop - sizes[wanted], stop)
