"""The table that the steps work on, and the steps that only drop or reorder its rows."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.stages import Distinct, Filter, Key, Slice, Sort
from analyzer_service.query.tables import Flags, Table, taken
from analyzer_service.results.tables import ordering
from analyzer_service.results.tables.columns import Integers, normalized, truth
from analyzer_service.results.tables.ordering import Codes, count_below


class Sheet:
    """A `Table` whose columns have names. Each step changes it in place.

    Its rows are always in their noisy order.
    """

    def __init__(self, table: Table) -> None:
        self.columns = {
            str(index): normalized(values) for index, values in enumerate(table.columns)
        }
        possible = table.possible | table.certain
        self.start_rows(shown=table.shown, certain=table.certain, possible=possible)
        self.unsure_clauses: dict[str, None] = {}  # those whose rows the noise could change
        self.overflowed = False  # a whole number did not fit 64 bits
        # For a column, the cells that are NULL because a divisor could be 0.
        self.undefined: dict[str, Flags] = {}
        # How many rows had such a cell in a column that a step used up, by what the step does.
        self.undefined_uses: Counter[str] = Counter()

    def start_rows(self, *, shown: Flags, certain: Flags, possible: Flags) -> None:
        """Start over with these rows, in an order that does not depend on the noise."""
        self.shown, self.certain, self.possible = shown, certain, possible
        places = np.arange(len(shown))
        self.order = Codes(places, places, places)

    @property
    def size(self) -> int:
        """The number of rows, with those that are not shown."""
        return len(self.shown)

    def keep(self, rows: NDArray[Any]) -> None:
        """Keep the rows at these indices, or where these flags are true."""
        if rows.dtype == bool and rows.all():
            return
        self.columns = {name: taken(values, rows) for name, values in self.columns.items()}
        self.undefined = {name: flags[rows] for name, flags in self.undefined.items()}
        self.shown, self.certain = self.shown[rows], self.certain[rows]
        self.possible = self.possible[rows]
        self.order = Codes(*(codes[rows] for codes in self.order))

    def select(self, names: Sequence[str]) -> None:
        """Keep only these columns."""
        self.columns = {name: self.columns[name] for name in names}
        self.undefined = {name: self.undefined[name] for name in names if name in self.undefined}

    def drop_impossible(self) -> None:
        """Drop the rows that SQL would not have, before a step in which rows affect each other."""
        self.keep(self.possible)

    def codes(self, keys: Sequence[Key], groups: Integers | None = None) -> Codes:
        """The codes that sort the rows by their groups, and then by the keys."""
        start = np.zeros(self.size, np.int64) if groups is None else groups
        codes = Codes(start, start, start)
        for name, descending, nulls_first in keys:
            key = ordering.codes_of(
                self.columns[name], descending=descending, nulls_first=nulls_first
            )
            codes = ordering.then(codes, key)
        return codes

    def note_undefined(self, names: Sequence[str | None], use: str) -> None:
        """Count the shown rows in which one of these columns is NULL for want of a divisor."""
        if flags := [self.undefined[name] for name in names if name in self.undefined]:
            self.undefined_uses[use] += int((np.any(flags, axis=0) & self.shown).sum())

    def filter(self, step: Filter) -> None:
        """Apply WHERE, HAVING or QUALIFY."""
        self.note_undefined([step.condition], step.clause)
        self._pass(*truth(self.columns[step.condition]), clause=step.clause)

    def sort(self, step: Sort) -> None:
        """Apply ORDER BY."""
        self.order = ordering.then(self.codes(step.keys), self.order)
        self.keep(np.argsort(self.order.noisy))

    def slice(self, step: Slice) -> None:
        """Apply LIMIT and OFFSET."""
        self.drop_impossible()
        place = np.cumsum(self.shown) - 1
        least, most = self.rows_before(self.order)
        start = step.offset
        stop = self.size if step.limit is None else start + step.limit
        self._pass(
            (start <= place) & (place < stop),
            (start <= least) & (most < stop),
            (start <= most) & (least < stop),
            clause="OFFSET" if step.limit is None else "LIMIT",
        )

    def rows_before(self, codes: Codes) -> tuple[Integers, Integers]:
        """The fewest and the most true rows that can sort strictly before each row."""
        most = count_below(codes.early, codes.late) - (codes.early < codes.late)
        return count_below(codes.late[self.certain], codes.early), most

    def distinct(self, step: Distinct) -> None:
        """Apply SELECT DISTINCT."""
        self.drop_impossible()
        keys = [self.columns[name] for name in step.columns]
        public = ordering.group_codes([key for key in keys if key.low is None], self.size)
        alone = np.bincount(public)[public] == 1
        known = ordering.all_settled(keys, self.size) | alone
        self.shown, self.certain, self.possible = deduplicated(
            ordering.group_codes(keys, self.size), known, (self.shown, self.certain, self.possible)
        )
        if (self.shown & ~known).any():
            self.unsure_clauses["DISTINCT"] = None
        self.keep(self.shown | self.possible)

    def _pass(self, noisy: Flags, surely: Flags, maybe: Flags, *, clause: str) -> None:
        if (self.shown & self.possible & maybe & ~surely).any():
            self.unsure_clauses[clause] = None
        self.shown, self.certain = self.shown & noisy, self.certain & surely
        self.possible = self.possible & maybe
        self.keep(self.shown | self.possible)


def deduplicated(
    codes: Integers, known: Flags, rows: tuple[Flags, Flags, Flags]
) -> tuple[Flags, Flags, Flags]:
    """The shown, certain and possible rows, with one standing for all that have the same code.

    A row whose true code is not `known` may or may not repeat another, so it stays possible.
    """
    shown, certain, possible = rows

    def first_of(candidates: Integers) -> Flags:
        flags = np.zeros(len(codes), bool)
        flags[candidates[np.unique(codes[candidates], return_index=True)[1]]] = True
        return flags

    exact = known & possible
    chosen = first_of(np.concatenate([np.flatnonzero(exact & each) for each in (shown, ~shown)]))
    return (
        first_of(np.flatnonzero(shown)),
        chosen & np.isin(codes, codes[known & certain]),
        chosen | (possible & ~known),
    )
