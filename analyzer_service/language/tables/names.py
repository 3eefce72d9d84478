"""What each name means at one place in a query, and expressions with their names resolved.

A resolved expression names only columns of real tables, each with a `table` that the `Scope` knows.
An alias or a subquery's column is replaced by the expression that it stands for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from analyzer_service.language.rows.builders.catalog import WORDS, left_out
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Literal, Name, Node, Star, Subquery
from analyzer_service.language.tables.nesting import Query
from analyzer_service.language.tables.trees import mapped, size_and_depth
from apexdp._common.limits import MAX_INLINED, MAX_NESTING, MAX_TERM_NESTING
from apexdp._common.spelling import name_text
from apexdp._errors import excerpt, nearest

_DEEPEST = 2 * MAX_NESTING + MAX_TERM_NESTING  # no valid expression has more levels


@dataclass(eq=False)
class Column:
    """A column of a table or of a subquery, or an alias, with its resolved expression."""

    name: str
    value: Node
    sources: Sequence["Column"] = ()  # those that `value` contains, and that are used if it is
    used: bool = False  # whether any expression names it

    def use(self) -> None:
        """Record that an expression names the column."""
        if not self.used:
            self.used = True
            for source in self.sources:
                source.use()


@dataclass(eq=False)
class Relation:
    """An entry of FROM, as the columns that it gives to the query around it."""

    called: str | None  # its alias, or else its name
    columns: Sequence[Column]
    private: bool  # it reads the dataset's rows
    table: str | None = None  # the declared name, unless it is a subquery
    merged: set[Column] = field(default_factory=set)  # by USING. They need their table's name

    @cached_property
    def by_name(self) -> dict[str, Column]:
        """The columns by their names in lower case. Of two with one name, the first counts."""
        return {column.name.casefold(): column for column in reversed(self.columns)}


class Namespace(NamedTuple):
    """The tables whose columns can be named at one place in a query."""

    query: Query
    listed: Sequence[Relation] = ()  # in FROM
    implied: Sequence[Relation] = ()  # the look-up tables, wherever FROM lists the dataset itself
    outer: "Namespace | None" = None  # that of the condition around an IN or EXISTS subquery

    def find(self, node: Name) -> Column | None:
        """The column that a name means, if any. A name that could mean several is refused.

        The dataset's columns hide those of the joined look-up tables, which hide the others'.
        """
        private = [each for each in self.listed if each.private]
        tiers = [self.tables(node.table)] if node.table else [private, self.listed, self.implied]
        for relations in tiers:
            found = [
                (relation, column)
                for relation in relations
                if (column := relation.by_name.get(node.name.casefold()))
                and (node.table or column not in relation.merged)
            ]
            if len(found) > 1:
                both = " or ".join(
                    f"{name_text(each.called or 'alias')}.{name_text(node.name)}"
                    for each, _ in found
                )
                raise Fault(node.start, f"More than one table has this column. Write {both}.")
            if found:
                return found[0][1]
        if node.table and tiers[0]:
            return None
        return self.outer and self.outer.find(node)

    def tables(self, name: str) -> list[Relation]:
        """The tables of a name: those with that alias, or else those that are declared with it."""
        wanted = name.casefold()
        return (
            [each for each in self.listed if (each.called or "").casefold() == wanted]
            or [each for each in self.listed if (each.table or "").casefold() == wanted]
            or [each for each in self.implied if (each.table or "").casefold() == wanted]
        )

    def starred(self, star: Star) -> list[Column]:
        """The columns that * or table.* stands for."""
        if star.table is None:
            return [x for each in self.listed for x in each.columns if x not in each.merged]
        if len(found := self.tables(star.table)) != 1:
            raise self._no_table(star.table, star)
        return list(found[0].columns)

    def unknown(self, node: Name, scope: Scope) -> Fault:
        """The error for a name that `find` does not know."""
        word = node.name.upper()
        if word.startswith(("CURRENT_", "LOCALTIME")) and (reason := left_out(word)):
            return Fault(node.start, reason)
        relations = self.tables(node.table) if node.table else [*self.listed, *self.implied]
        if node.table and not relations:
            if self.outer and self.outer.tables(node.table):
                return self.outer.unknown(node, scope)
            return self._no_table(node.table, node)
        first = max(relations, key=lambda each: each.private)
        table = node.table or first.table or first.called or "The subquery"
        if first.private and not first.table and scope.is_column(replace(node, table=None)):
            return Fault(
                node.start, f"{table} has no column {excerpt(node.name)}. Add it to its SELECT."
            )
        return scope.no_column(node, table, (x.name for each in relations for x in each.columns))

    def _no_table(self, name: str, node: Node) -> Fault:
        known = [each.called for each in (*self.listed, *self.implied) if each.called]
        return Fault(node.start, f"There is no table {excerpt(name)}. {nearest(name, known)}")


@dataclass(slots=True)
class PlacedSubquery(Subquery):
    """A subquery in an expression, with the names around it, until `subqueries` answers it."""

    names: Namespace


class Resolver:
    """Resolves the expressions of one statement, and limits how large they may grow."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self._inlined = 0

    def resolved(
        self, node: Node, names: Namespace, aliases: Mapping[str, Column], depth: int = 0
    ) -> Node:
        """An expression with its names resolved. Columns hide the `aliases`."""
        match node:
            case Literal():
                return node
            case Name():
                if column := names.find(node):
                    return self.value(column, node, depth)
                if not node.table and (column := aliases.get(node.name.casefold())):
                    return self.aliased(column, node, depth)
                raise names.unknown(node, self.scope)
            case Subquery():
                return PlacedSubquery(node.start, node.end, node.select, names)
            case Call(function="COUNT", arguments=[Star(table=str(table)) as star], distinct=False):
                names.starred(star)  # raises if there is no such table
                if not names.tables(table)[0].private:
                    raise Fault(star.start, "To count the rows that it matches, count its key.")
                node = replace(node, arguments=[])
        word = word_in(node, depth)
        return mapped(
            node, lambda x: x if x is word else self.resolved(x, names, aliases, depth=depth + 1)
        )

    def value(self, column: Column, use: Node, depth: int = 0) -> Node:
        """A column's expression, moved to the place where it is used."""
        value = replace(self.aliased(column, use, depth), start=use.start, end=use.end)
        if isinstance(value, Name) and isinstance(use, Name):
            same = value.name.casefold() == use.name.casefold()
            value.name = use.name if same else value.name  # the query's spelling names the result
        return value

    def aliased(self, column: Column, use: Node, depth: int = 0) -> Node:
        """A column's expression, in its own place. `depth` is the number of levels above `use`."""
        column.use()
        size, below = size_and_depth(column.value)
        self._inlined += size - 1
        deepest = MAX_NESTING if depth else _DEEPEST
        if self._inlined > MAX_INLINED or (below and depth + below > deepest):
            raise Fault(
                use.start,
                "With its aliases and the columns of its subqueries written out, the query is too "
                "large or too deep. Use fewer.",
            )
        return column.value


def word_in(node: Node, depth: int) -> Node | None:
    """The argument of a call that is a word and not a column, if any. Refuses a node too deep."""
    if depth > _DEEPEST:
        raise Fault(node.start, f"This nests more than {MAX_TERM_NESTING} operations. Use fewer.")
    if isinstance(node, Call) and (key := (node.function, len(node.arguments))) in WORDS:
        word = node.arguments[WORDS[key]]
        return word if isinstance(word, Name) and not word.table else None
    return None
