"""How a query's bins are arranged as the rows of its result."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer_service.query.tables import Flags, Values, taken
from apexdp._services.cells import Ints


class Totals(NamedTuple):
    """Which bins are added up to make each row, as for ROLLUP: `bins[i]` adds to `rows[i]`."""

    rows: Ints
    bins: Ints


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The rows that a query's groups make. Each array has an entry for each row."""

    keys: list[Values]  # one for each GROUP BY item
    rolled_up: list[Flags]  # for each item: the row is a total over all its values
    leftover: Flags  # a key is NULL, so the row is shown only if it is known not to be empty
    outside: Flags  # a key is outside the schema, so the row is never shown
    fixed: Flags  # SQL has the row even if it is empty, as for an aggregate without GROUP BY
    totals: Totals | None = None  # None if each row is the bin with the same index

    @property
    def size(self) -> int:
        """How many rows there are."""
        return len(self.fixed)

    def only(self, rows: Ints) -> "Layout":
        """Some of the rows. It must have no totals."""
        return Layout(
            keys=[taken(each, rows) for each in self.keys],
            rolled_up=[each[rows] for each in self.rolled_up],
            leftover=self.leftover[rows],
            outside=self.outside[rows],
            fixed=self.fixed[rows],
        )


class Grouping(NamedTuple):
    """SQL's GROUPING(...): a bit for each of these GROUP BY items, set where it is rolled up."""

    items: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class BinListing:
    """The entries of an answer's field `bins`. It also has the groups that WHERE rules out."""

    labels: list[str]
    places: Ints  # for each measured bin that is not a leftover, its index in `labels`
    names: list[str]  # of the GROUP BY items
    keys: list[Values]
    # ORDER BY: an item's index, or None for the value, and whether it descends.
    order: list[tuple[int | None, bool]]


def flags(size: int, value: bool = False) -> Flags:
    """So many flags, all with one value."""
    return np.full(size, value, np.bool_)
