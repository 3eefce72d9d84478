"""Resolves a SELECT's GROUP BY into its keys, and recognizes them where the query repeats them."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import fields
from decimal import Decimal
from itertools import product
from typing import Any

from analyzer_service.language.binding.aggregates import is_aggregate
from analyzer_service.language.groups.generators import is_generator
from analyzer_service.language.rows.arithmetic import require_shallow
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import (
    Call,
    Fault,
    GroupingSets,
    Item,
    Literal,
    Name,
    Node,
    Select,
    Star,
    walk,
)
from apexdp._common.limits import MAX_GROUPING_SETS

# These have several spellings, such as EXTRACT(hour FROM x) and DATE_PART('hour', x).
_TIME_FUNCTIONS = ("EXTRACT", "DATE_PART", "DATE_TRUNC")


class Keys:
    """The different expressions that a SELECT groups by."""

    def __init__(self, query: Select, scope: Scope) -> None:
        self._query, self._scope = query, scope
        self._indexes: dict[Hashable, int] = {}
        self._identities: dict[int, tuple[Node, Hashable]] = {}  # by a node's id, which it keeps
        self.items: list[Item] = []
        # The keys of each grouping set. A plain GROUP BY has one set.
        self.sets: list[tuple[int, ...]] = [()]
        for node in self._grouping():
            members = node.sets if isinstance(node, GroupingSets) else [[node]]
            if len(self.sets) * len(members) > MAX_GROUPING_SETS:
                raise Fault(node.start, f"This makes over {MAX_GROUPING_SETS} grouping sets.")
            added = [[self._add(each) for each in member] for member in members]
            self.sets = [tuple(sorted({*a, *b})) for a, b in product(self.sets, added)]
        for item in query.items:
            if item.alias and (at := self.index_of(item.value)) is not None:
                self.items[at] = self.items[at]._replace(alias=item.alias)

    @property
    def names(self) -> list[str]:
        """Each key's alias, or else its column's name, or else its text."""
        return [
            alias or (node.name if isinstance(node, Name) else self._scope.spelling(node))
            for node, alias in self.items
        ]

    def index_of(self, node: Node) -> int | None:
        """Which key a node is, however it is spelt. None if it is no key."""
        return self._indexes.get(self._identity(node)) if self.items else None

    def resolved(self, node: Node, *, aliases_first: bool = False) -> Item:
        """The SELECT item that a position or an alias refers to. Any other node stands for itself.

        A column hides an alias of the same name, unless `aliases_first` is set, as for ORDER BY.
        """
        items = self._query.items
        if isinstance(node, Literal) and isinstance(at := node.value, Decimal):
            if not (1 <= at <= len(items) and at == int(at)):
                raise Fault(node.start, f"A position must be from 1 to {len(items)}.")
            return items[int(at) - 1]
        if isinstance(node, Name) and not node.table:
            for item in items if aliases_first or not self._scope.is_column(node) else ():
                if item.alias and item.alias.casefold() == node.name.casefold():
                    return item
        return Item(node, None)

    def _grouping(self) -> Iterator[Node]:
        """The entries of GROUP BY. ALL stands for each item with a column and no aggregate."""
        for node in self._query.grouping:
            if not isinstance(node, Star):
                yield node
                continue
            for at, item in enumerate(self._query.items, 1):
                parts = list(walk(item.value))
                over_rows = any(is_aggregate(x) or getattr(x, "window", None) for x in parts)
                if not over_rows and any(isinstance(part, Name) for part in parts):
                    yield Literal(node.start, node.end, Decimal(at))

    def _add(self, node: Node) -> int:
        item = self.resolved(node)
        if aggregate := next(filter(is_aggregate, walk(item.value)), None):
            raise Fault(
                node.start,
                f"A group cannot depend on {aggregate.function}, which is computed for each group. "
                "To group the results again, put this query in the FROM of another.",
            )
        at = self._indexes.setdefault(self._identity(item.value), len(self.items))
        if at == len(self.items):
            self.items.append(item)
        return at

    def _identity(self, node: Any, depth: int = 0) -> Hashable:
        """A value that is equal for two spellings of one expression, such as `Age` and `t.age`."""
        if isinstance(node, list):
            return tuple(self._identity(each, depth) for each in node)
        if not isinstance(node, Node):
            return repr(node)
        require_shallow(node, depth // 4)
        if id(node) not in self._identities:
            self._identities[id(node)] = node, self._term(node) or self._structure(node, depth)
        return self._identities[id(node)][1]

    def _term(self, node: Node) -> Hashable:
        """The term of a node whose structure would not identify it, or else None."""
        with suppress(Fault):  # a name may be an alias or a unit, and a call may have an aggregate
            if isinstance(node, Name):
                return self._scope.column(node)
            if isinstance(node, Call) and not is_generator(node) and not is_aggregate(node):
                words = len(node.arguments) == 3 and isinstance(node.arguments[2], Name)
                plain = node.function in _TIME_FUNCTIONS or words
                if plain and not isinstance(folded(node), Literal):
                    return term_of(node, self._scope)
        return None

    def _structure(self, node: Node, depth: int) -> Hashable:
        if isinstance(node, Name):
            return node.table, node.name.casefold()
        parts = (self._identity(getattr(node, f.name), depth + 1) for f in fields(node)[2:])
        return type(node), *parts
