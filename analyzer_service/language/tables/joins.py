"""Finds the column that each look-up table is joined on.

A join is allowed only if its conditions say that the table's key equals a column of the tables
before it. The key is unique, so such a join adds columns to a row, and never makes a second row.
"""

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace

from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import OTHER_JOIN, Comparison, Fault, Name, Node, walk
from analyzer_service.language.tables.names import PlacedSubquery
from analyzer_service.language.tables.trees import tables_in
from apexdp._common.schema import TYPE_NAMES
from apexdp._common.spelling import name_text
from apexdp._services.expressions import TEXTS
from apexdp.v1 import schema_pb2


@dataclass(eq=False, kw_only=True)
class JoinedTable:
    """One use of a look-up table in a query."""

    lookup: schema_pb2.Lookup
    label: str  # the `table` of its columns' names. It is unique in the statement
    called: str  # its alias, or else its name
    place: Node  # where an error about its join points
    inner: bool = True  # rows without a match are dropped
    on: Node | None = None  # what its key equals, once that is known

    @property
    def key(self) -> Name:
        """The name of its key."""
        return Name(self.place.start, self.place.end, self.lookup.columns[0].name, self.label)


def key_equalities(table: JoinedTable, conditions: Sequence[Node]) -> Iterator[tuple[int, Node]]:
    """What the conditions say that a table's key equals, each with its condition's index."""
    key = table.key.name.casefold()
    for at, condition in enumerate(conditions):
        if isinstance(condition, Comparison) and condition.operator == "=":
            sides = (condition.left, condition.right[0])
            for one, other in (sides, sides[::-1]):
                if isinstance(one, Name) and (one.table, one.name.casefold()) == (table.label, key):
                    yield at, other


def linked(
    tables: Sequence[JoinedTable], conditions: Sequence[Node], *, known: Set[str], scope: Scope
) -> tuple[list[JoinedTable], list[Node]]:
    """The tables with `on` set, in an order in which they can be joined, and the other conditions.

    `known` has the labels of the tables that are there from the start.
    """
    choices = {}
    for table in tables:
        found = [(-1, table.on)] if table.on else key_equalities(table, conditions)
        usable = [(at, on, needs) for at, on in found if (needs := tables_in(on))]
        choices[table] = sorted(usable, key=lambda choice: not isinstance(choice[1], Name))
    reached, order, taken = set(known), [], set()
    while choices:
        before = len(choices)
        for table, options in list(choices.items()):
            for at, on, needs in options:
                if needs <= reached:
                    reached.add(table.label)
                    order.append(replace(table, on=on))
                    taken.add(at)
                    del choices[table]
                    break
        if len(choices) == before:
            raise _not_joined(next(iter(choices)), scope)
    return order, [each for at, each in enumerate(conditions) if at not in taken]


def attach(table: JoinedTable, scope: Scope) -> None:
    """Make a linked table's columns known to the scope, if its key fits what it is joined on."""
    assert table.on is not None
    if any(isinstance(each, PlacedSubquery) for each in walk(table.on)):
        raise _not_joined(table, scope, "Its key must equal a column, without a subquery. ")
    on, kind = term_of(table.on, scope), TYPE_NAMES[table.lookup.columns[0].type]
    if on.expression is not None or (on.looked_up and on.looked_up.missing is not None):
        raise _not_joined(table, scope, "Its key must equal a column, and not a function of one. ")
    if on.kind != kind and not (on.kind in TEXTS and kind in TEXTS):
        cause = f"Its key is of type {kind}, and {on.text} of type {on.kind}. "
        raise _not_joined(table, scope, cause)
    scope.join(table.label, table.lookup, on=on, called=table.called)


def _not_joined(table: JoinedTable, scope: Scope, cause: str = "") -> Fault:
    key = f"{name_text(table.called)}.{name_text(table.key.name)}"
    declared = scope.declared_on(table.lookup, table.place).text
    return Fault(table.place.start, f"{OTHER_JOIN} {cause}Write ON {declared} = {key}.")
