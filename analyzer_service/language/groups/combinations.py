"""Finds which groups of several GROUP BY items a row that passes WHERE could be in at once.

It builds a table of cases, a variable at a time. A case has a piece of each variable, and a group
of each item. It is dropped only if its pieces prove that no row fits it. So the result may hold
combinations that are impossible, but it never lacks a possible one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from analyzer_service.language.groups.factors import Factor
from analyzer_service.language.groups.limits import edges_in, tests_in
from analyzer_service.language.groups.pieces import Calendar, View
from analyzer_service.language.groups.products import conjuncts
from analyzer_service.language.groups.variables import Variables
from analyzer_service.language.ranges.extents import Extent, Keys
from analyzer_service.language.ranges.inference import Inference
from analyzer_service.query.conditions import NO_ROW, Joined, RowSet, Within
from analyzer_service.query.tables import Flags
from analyzer_service.query.terms import Term
from apexdp._services.cells import Ints
from apexdp._services.expressions.batches import DTYPES

_MOST_CELLS = 6_000_000  # of the table of cases
_TEST_WORK = 500  # of one test, besides one for each case


class _TooManyCases(Exception):
    """The table of cases would pass its limit."""


@dataclass(frozen=True)
class _Cases:
    """A table with a piece for each variable, by its name, and a group for each item, by number."""

    size: int
    pieces: dict[str, Ints]
    groups: dict[int, Ints]

    def at(self, places: Ints) -> "_Cases":
        pieces = {name: each[places] for name, each in self.pieces.items()}
        return _Cases(len(places), pieces, {at: each[places] for at, each in self.groups.items()})

    def check_room(self, size: int) -> None:
        if size * (len(self.pieces) + len(self.groups) + 1) > _MOST_CELLS:
            raise _TooManyCases

    def crossed(self, other: "_Cases") -> "_Cases":
        both = _Cases(0, self.pieces | other.pieces, self.groups | other.groups)
        both.check_room(self.size * other.size)
        mine, theirs = np.indices((self.size, other.size)).reshape(2, -1)
        a, b = self.at(mine), other.at(theirs)
        return _Cases(a.size, a.pieces | b.pieces, a.groups | b.groups)

    def distinct(self) -> "_Cases":
        """The different combinations of groups, sorted, without the pieces."""
        if not (self.groups and self.size):
            return _Cases(min(self.size, 1), {}, self.groups)
        columns = [self.groups[at] for at in sorted(self.groups)]
        order = np.lexsort(columns[::-1])
        changes = reduce(np.logical_or, (np.diff(each[order]) != 0 for each in columns))
        return _Cases(self.size, {}, self.groups).at(order[np.append(True, changes)])


class _Item:
    """A factor's groups, numbered in order. NULL comes next, and then the outside."""

    def __init__(self, factor: Factor) -> None:
        self.sets = [*factor.rows, factor.null, factor.outside]
        self.disjoint = factor.disjoint
        self.edges = edges_in(self.sets)
        # The term, if the groups are sets of its values.
        simple = all(isinstance(each, Within) or each == NO_ROW for each in self.sets)
        self.term = next(iter(self.edges)) if simple and len(self.edges) == 1 else None

    @cached_property
    def _ranges(self) -> tuple[Keys, Ints, int]:
        """The edges of `term`, the group below and from each edge, and NULL's group. -1 is none."""
        assert self.term is not None
        edges = sorted(self.edges[self.term])
        slots = {edge: slot for slot, edge in enumerate(edges, 1)}
        steps, null = [0] * (len(edges) + 1), -1
        for number, rows in enumerate(self.sets, 1):
            if isinstance(rows, Within):
                null = number - 1 if rows.values.null else null
                for at, edge in enumerate(rows.values.edges):
                    steps[slots[edge]] += -number if at % 2 else number
        return np.array(edges, DTYPES[self.term.kind]), np.cumsum(steps) - 1, null

    def group_of(self, keys: Keys, null: Flags) -> Ints:
        """The group of each value of `term`, or -1."""
        edges, groups, null_group = self._ranges
        return np.where(null, null_group, groups[np.searchsorted(edges, keys, "right")])

    def groups_in(self, extent: Extent) -> Ints:
        """The groups that the values of an extent can be in. It may include -1."""
        edges, groups, null_group = self._ranges
        if extent.values is not None:
            groups = groups[np.searchsorted(edges, extent.values, "right")]
        elif extent.kind != "text":
            first, last = (np.count_nonzero(edges <= end) for end in (extent.low, extent.high))
            groups = groups[first : last + 1]
        return np.unique(np.append(groups, null_group if extent.null else -1))


class Combinations:
    """The combinations of some factors' groups that are possible under a WHERE."""

    def __init__(self, factors: Sequence[Factor], where: RowSet, inference: Inference) -> None:
        self._items = [*map(_Item, factors)]
        self._where, self._inference = where, inference
        self.edges = edges_in([where])  # of all the terms that WHERE and the groups test
        for item in self._items:
            for term, edges in item.edges.items():
                self.edges[term] |= edges
        self.cells = 0  # about how many its tables have had, as a measure of its work
        self._made: dict[bool, Variables] = {}
        # The state of the search under way.
        self._variables: Variables
        self._extras = 0
        self._calendar: Calendar | None = None

    def possible(self, extras: int) -> Ints | None:
        """A row for each item, with its group in each combination. None if they are too many.

        With 1 for `extras` an item's group may also be NULL, and with 2 the outside too. If the
        most precise search is too large, simpler ones are tried, which rule out less.
        """
        for related, linked in ((True, True), (True, False), (False, False)):
            if related not in self._made:
                keys = {term: None for x in self._items if x.disjoint for term in x.edges}
                self._made[related] = Variables(keys, self.edges, self._inference, related=related)
            self._variables, self._extras = self._made[related], extras
            try:
                cases = self._search(linked)
            except _TooManyCases:
                self.cells += _MOST_CELLS
                continue
            self.cells += cases.size * len(self._items)
            groups = cases.distinct().groups
            return np.array([groups[at] for at in range(len(self._items))], np.int64)
        return None

    def _search(self, linked: bool) -> _Cases:
        """The table of all cases. Unless `linked`, no test sees two variables at once."""
        needs = [self._needed(x.edges) if x.disjoint else set() for x in self._items]
        tested = [self._needed(x.term for x in tests_in(part)) for part in conjuncts(self._where)]
        shared = {name for names in needs + tested if linked and len(names) > 1 for name in names}
        cases = _Cases(1, {}, {})
        for name in self._variables.pieces:
            own = [at for at, names in enumerate(needs) if names == {name}]
            part = self._in_calendar(name, own, self._cases_of(name, own))
            cases = cases.crossed(part if name in shared else part.distinct())
            cases = self._filtered(cases) if name in shared else cases
        for at, names in enumerate(needs):
            cases = cases if len(names) == 1 else self._with_item(cases, at)
        return cases

    def _needed(self, terms: Iterable[Term]) -> set[str]:
        functions = self._variables.functions
        return {name for term in terms if term in functions for name in functions[term].variables}

    def _cases_of(self, name: str, items: list[int]) -> _Cases:
        """The cases of one variable, with the groups of the items that depend only on it."""
        size = len(self._calendar or self._variables.pieces[name])
        cases = self._filtered(_Cases(size, {name: np.arange(size)}, {}))
        # The items that test the variable itself go first, since they add no cases.
        for at in sorted(items, key=lambda at: [x.name for x in self._items[at].edges] != [name]):
            cases = self._with_item(cases, at)
        return cases

    def _in_calendar(self, name: str, items: list[int], cases: _Cases) -> _Cases:
        """The cases of a time, without those whose month, weekday and so on fit no day."""
        terms = {term for term in self.edges if self._variables.repeats(term, name)}
        items = [at for at in items if terms.issuperset(self._items[at].edges)]
        if len(terms) < 2 or not items:
            return cases
        self._calendar = Calendar(self._variables.pieces[name], self._inference)
        try:
            days = self._cases_of(name, items).distinct()
        finally:
            self._calendar = None
        real = set(zip(*(days.groups[at].tolist() for at in items), strict=True))
        found = zip(*(cases.groups[at].tolist() for at in items), strict=True)
        return cases.at(np.flatnonzero([each in real for each in found]))

    def _filtered(self, cases: _Cases) -> _Cases:
        return cases.at(np.flatnonzero(self._may_hold(self._where, cases)))

    def _may_hold(self, rows: RowSet, cases: _Cases) -> Flags:
        """The cases that can have a row in a set."""

        def may_hold(rows: RowSet) -> Flags | np.bool_:
            if isinstance(rows, Joined):
                join: Any = np.logical_and if rows.every else np.logical_or
                return reduce(join, map(may_hold, rows.parts), np.bool_(rows.every))
            work = _TEST_WORK + cases.size + len(rows.values.edges)
            if rows.term not in self._variables.functions or not self._inference.work.allows(work):
                return np.True_
            if view := self._variables.view(rows.term, cases.pieces, self._calendar):
                return view.may_be_in(rows.values)
            return np.bool_(self._variables.extent(rows.term).meets(rows.values))

        return np.broadcast_to(may_hold(rows), cases.size)

    def _with_item(self, cases: _Cases, at: int) -> _Cases:
        """The cases, each repeated for every group of an item that it can be in."""
        item = self._items[at]
        count = len(item.sets) - 2 + self._extras
        # Pairs of some cases and the groups that each of them can be in.
        blocks: list[tuple[Ints, Ints]] = []
        places, groups = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        if not item.disjoint:
            blocks.append((np.arange(cases.size), np.arange(len(item.sets) - 2)))
        elif item.term is None:
            for group, rows in enumerate(item.sets[:count]):
                blocks.append((np.flatnonzero(self._may_hold(rows, cases)), np.array([group])))
        else:
            view = self._variables.view(item.term, cases.pieces, self._calendar)
            view = view or View.blind(self._variables.extent(item.term), cases.size)
            found = item.group_of(view.cells.keys, view.cells.null)
            places.append(np.flatnonzero((view.unknown < 0) & (found >= 0) & (found < count)))
            groups.append(found[places[-1]])
            for number, extent in enumerate(view.extents):
                found = item.groups_in(extent)
                blocks.append(
                    (np.flatnonzero(view.unknown == number), found[(found >= 0) & (found < count)])
                )
        cases.check_room(len(places[-1]) + sum(len(a) * len(b) for a, b in blocks))
        places += [a.repeat(len(b)) for a, b in blocks]
        groups += [np.tile(b, len(a)) for a, b in blocks]
        grown = cases.at(np.concatenate(places))
        return _Cases(grown.size, grown.pieces, grown.groups | {at: np.concatenate(groups)})
