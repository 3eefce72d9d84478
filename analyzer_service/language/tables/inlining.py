"""Flattens FROM and WHERE, with all subqueries in FROM, to tables, conditions and columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

from analyzer_service.language import syntax
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Join, Literal, Name, Node, Star, Table
from analyzer_service.language.tables import trees
from analyzer_service.language.tables.joins import JoinedTable, linked
from analyzer_service.language.tables.names import Column, Namespace, Relation, Resolver
from analyzer_service.language.tables.nesting import Nesting, Query
from apexdp._common.limits import MAX_COLUMNS
from apexdp._common.lookups import joined_on
from apexdp._errors import excerpt
from apexdp.v1 import schema_pb2

_MOST_COLUMNS = 2 * MAX_COLUMNS  # of one SELECT list, with each * written out


@dataclass
class Rows:
    """Rows that come from joining tables and keeping those that pass some conditions."""

    tables: list[JoinedTable] = field(default_factory=list)  # the look-up tables
    conditions: list[Node] = field(default_factory=list)  # of WHERE and the inner joins
    # Each SELECT DISTINCT of the private rows: the place of that word, and its columns.
    distinct: list[tuple[Node, list[Column]]] = field(default_factory=list)
    where: Node | None = None  # the place of the outermost WHERE


class Inliner:
    """Flattens the queries of one statement."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.nesting, self.resolver = scope, Nesting(), Resolver(scope)
        self.computed: list[Column] = []  # by subqueries. Those that go unused must be checked
        self._labels: list[str] = []

    @cached_property
    def implied(self) -> list[Relation]:
        """The look-up tables, as a query can name them without joining them."""
        return [_relation(each, each.name, private=False) for each in self.scope.dataset.lookups]

    @property
    def declared(self) -> set[str]:
        """The labels of the dataset and of the look-up tables as the owner joined them."""
        return {self.scope.dataset.name, *(each.name for each in self.scope.dataset.lookups)}

    def from_clause(self, query: Query, rows: Rows, outer: Namespace | None = None) -> Namespace:
        """Add a query's FROM clause to `rows`, and return the names that it gives."""
        names = self._listing(query.select.table, Namespace(query, outer=outer), rows)
        for join in query.select.joins:
            names = self._join(join, names, rows)
        return names

    def where(self, names: Namespace, aliases: Mapping[str, Column], rows: Rows) -> None:
        """Add a query's WHERE clause to `rows`."""
        if where := names.query.select.where:
            rows.conditions += trees.conjuncts(self.resolver.resolved(where, names, aliases))
            rows.where = Node(where.start, where.end)

    def subquery(self, query: Query, rows: Rows, outer: Namespace | None = None) -> Relation:
        """Add a subquery that only filters and projects to `rows`, and return its columns."""
        select, names = query.select, self.from_clause(query, rows, outer)
        _require_plain(select)
        columns: list[Column] = []
        aliases: dict[str, Column] = {}
        for node, alias in select.items:
            if isinstance(node, Star):
                columns += names.starred(node)
            else:
                name = alias or (node.name if isinstance(node, Name) else self.scope.spelling(node))
                columns.append(self._computed(name, self.resolver.resolved(node, names, aliases)))
                aliases.setdefault(name.casefold(), columns[-1])
            require_few(columns, node)
        self.where(names, aliases, rows)
        for key in select.ordering:  # no aggregate depends on the order of the rows
            match key.by:
                case Literal(value=Decimal() as at) if at not in range(1, len(columns) + 1):
                    raise Fault(key.by.start, f"A position must be from 1 to {len(columns)}.")
                case Name(table=None, name=name) if name.casefold() in aliases:
                    pass
                case node if not isinstance(node, Star):
                    self._computed("", self.resolver.resolved(node, names, aliases))
        private = any(each.private for each in names.listed)
        if select.distinct:
            rows.distinct.append((select.distinct, columns))
        place = select.items[0].value
        return Relation(query.alias, _renamed(columns, query.columns, place), private)

    def _computed(self, name: str, value: Node) -> Column:
        self.computed.append(Column(name, value))
        return self.computed[-1]

    def _listing(self, table: Table, names: Namespace, rows: Rows) -> Namespace:
        """Add one entry of FROM to `rows`, and return `names` with its columns."""
        found = self.nesting.open(table, names.query)
        if isinstance(found, Query):
            before = len(rows.distinct)
            relation = self.subquery(found, rows)
            if not relation.private and rows.distinct[before:]:
                raise Fault(
                    rows.distinct[-1][0].start,
                    "A look-up table is joined by its key, which is unique. Remove DISTINCT.",
                )
        else:
            lookup, called = self.scope.table(found), table.alias or found.name
            label = self.scope.dataset.name
            if lookup is None:
                names = names._replace(implied=self.implied)
            else:
                label = f"{lookup.name}\n{len(self._labels)}"  # no declared name has a line break
                self._labels.append(label)
                use = JoinedTable(lookup=lookup, label=label, called=called, place=found)
                rows.tables.append(use)
            relation = _relation(lookup or self.scope.dataset, label, private=lookup is None)
            relation.called = called
            relation.columns = _renamed(relation.columns, table.columns, found)
        taken = {each.called.casefold() for each in names.listed if each.called}
        if relation.called and relation.called.casefold() in taken:
            raise Fault(
                table.name.start,
                "This table, or its alias, is listed twice. Give each an alias of its own.",
            )
        return names._replace(listed=[*names.listed, relation])

    def _join(self, join: Join, before: Namespace, rows: Rows) -> Namespace:
        """Add a join to `rows`, and return the names with the joined table's."""
        added = rows if join.inner else Rows()
        count = len(added.tables)
        names = self._listing(join.table, before, added)
        right, tables = names.listed[-1], added.tables[count:]
        if join.on:
            added.conditions += trees.conjuncts(self.resolver.resolved(join.on, names, {}))
            for table in tables if right.table else ():
                table.place = join.on
        elif join.using:
            added.conditions += self._using(join.using, before, right)
        elif not join.comma and right.table and not right.private:
            tables[0].on = self._declared_on(tables[0])
        if not join.inner:
            if right.private:
                raise Fault(
                    join.table.name.start,
                    "This would add a row for each key that no private row has, and which keys "
                    "those are is private. Write JOIN: groups that may be empty are listed anyway.",
                )
            return names._replace(listed=[*before.listed, self._left_join(right, added, rows)])
        return names

    def _using(self, using: Sequence[Name], before: Namespace, right: Relation) -> Iterator[Node]:
        """The equalities that USING stands for."""
        for name in using:
            sides = [before._replace(implied=(), outer=None), Namespace(before.query, [right])]
            a, b = (self.resolver.resolved(name, side, {}) for side in sides)
            right.merged.add(right.by_name[name.name.casefold()])
            yield syntax.Comparison(name.start, name.end, a, "=", [b])

    def _declared_on(self, table: JoinedTable) -> Name:
        """The column on which the owner declared that a look-up table is joined."""
        ((parent, at),) = joined_on(self.scope.dataset, table.lookup.name, table.lookup.on)
        owner = parent or self.scope.dataset
        return Name(table.place.start, table.place.end, owner.columns[at].name, owner.name)

    def _left_join(self, right: Relation, added: Rows, rows: Rows) -> Relation:
        """Add the right side of a LEFT JOIN to `rows`, so that it drops no row, and return it.

        A look-up column is NULL where the key has no match. If there is more to a match than that,
        or a column is computed, it becomes CASE WHEN the row matches THEN column END.
        """
        known = {*self.declared, *self._labels} - {table.label for table in added.tables}
        tables, others = linked(added.tables, added.conditions, known=known, scope=self.scope)
        tests = [*(trees.is_not_null(table.key) for table in tables if table.inner), *others]
        place = tables[0].place
        matches = self._computed("", syntax.Junction(place.start, place.end, True, tests))
        null, changed = Literal(place.start, place.end, None), {}
        for column in right.columns:
            if tests[1:] or not isinstance(column.value, Name):
                value = Call(place.start, place.end, "CASE", [matches.value, column.value, null])
                changed[column] = Column(column.name, value, [matches, column])
        matches.used = not others
        for table in tables:
            table.inner = False
        rows.tables += tables
        columns = [changed.get(each, each) for each in right.columns]
        return replace(right, columns=columns, merged={changed.get(x, x) for x in right.merged})


def require_few(columns: Sequence[object], node: Node) -> None:
    """Raise `Fault` at `node` if a SELECT list has grown too long."""
    if len(columns) > _MOST_COLUMNS:
        raise Fault(node.start, f"This SELECT has over {_MOST_COLUMNS:,} columns. List fewer.")


def _relation(
    table: schema_pb2.Dataset | schema_pb2.Lookup, label: str, *, private: bool
) -> Relation:
    columns = [Column(each.name, Name(0, 0, each.name, label)) for each in table.columns]
    return Relation(table.name, columns, private, table=table.name)


def _renamed(columns: Sequence[Column], names: Sequence[str], place: Node) -> list[Column]:
    """Columns under the names in `AS alias(a, b)`. Those beyond the list keep their own."""
    if len(names) > len(columns):
        raise Fault(
            place.start,
            f"This has no column left for the name {excerpt(names[len(columns)])}. List fewer.",
        )
    renamed = [Column(name, each.value, [each]) for name, each in zip(names, columns, strict=False)]
    return [*renamed, *columns[len(names) :]]


def _require_plain(select: syntax.Select) -> None:
    """Refuse a subquery that does more with its rows than to filter and project each one."""
    if trees.makes_groups(select):
        raise Fault(
            select.items[0].value.start,
            "A subquery on a look-up table may only filter it and select from it. Remove its "
            "aggregates and groups.",
        )
    if limit := select.limit and (select.limit.rows or select.limit.offset):
        raise Fault(
            limit.start,
            "LIMIT or OFFSET before aggregating lets one row decide whether another counts. Choose "
            "rows with WHERE, or move this to the SELECT that aggregates.",
        )
    windows = (x for x in trees.clause_nodes(select) if isinstance(x, Call) and x.window)
    if window := next(windows, select.qualify):
        raise Fault(
            window.start,
            "A window before aggregating lets one row change the values of many others. Use it "
            "in the SELECT that aggregates, as in SUM(COUNT(*)) OVER (ORDER BY ...).",
        )
