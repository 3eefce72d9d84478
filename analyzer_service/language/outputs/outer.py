"""Binds an outer query: a SELECT whose FROM is the noisy result of another."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from itertools import chain, product
from math import prod

from analyzer_service.language import syntax
from analyzer_service.language.outputs import calls, limits
from analyzer_service.language.outputs.formulas import Formulas
from analyzer_service.language.outputs.selects import bind_clauses, position
from analyzer_service.language.syntax import Call, Fault, Item, Literal, Name, Node, Select, Star
from analyzer_service.query.stages import Column, Filter, Group, Stage, Summary
from apexdp._errors import excerpt, nearest

_MOST_SETS = 64
_MOST_ALIAS_DEPTH = 2  # aliases that stand for each other, as binding each one recurses


def bind_outer(
    select: Select, inner: Stage, *, spelling: Callable[[Node], str], rows: int
) -> Stage:
    """The steps of a query around `inner`, whose noisy table had at most `rows` rows."""
    if select.joins:
        raise Fault(
            select.joins[0].table.name.start,
            "A noisy result cannot be joined. Join the look-up table inside the subquery.",
        )
    for clause in (select.having, select.limit):
        if clause and clause.within:
            raise Fault(
                clause.within.start,
                "An outer query only reads noisy rows, so it cannot promise WITHIN. Move this "
                "clause into the query that aggregates, or leave out WITHIN.",
            )
    source = _Source(select, inner, limits.Work(max(rows, inner.rows), inner.work))
    select = select._replace(items=source.items)
    where = [("WHERE", select.where)] if select.where else []
    nodes = [*(item.value for item in select.items), *(key.by for key in select.ordering)]
    nodes += [select.qualify] if select.qualify else []
    if select.grouping or select.having or any(map(_has_aggregate, nodes)):
        return _Grouping(select, source).stage(spelling)
    return bind_clauses(
        select,
        source.formulas,
        filters=where,
        spelling=spelling,
        shown=inner.shown,
        depth=inner.depth + 1,
    )


def _has_aggregate(node: Node) -> bool:
    return any(map(calls.is_aggregate, syntax.walk(node)))


class _Source:
    """The subquery's columns, under the names that the outer query has for them."""

    def __init__(self, select: Select, inner: Stage, work: limits.Work) -> None:
        table = select.table
        if len(table.columns) > len(inner.names):
            raise Fault(
                table.name.start,
                f"This has {len(inner.names)} columns, but is given {len(table.columns)} names.",
            )
        self.inner, self._table = inner, table.alias
        self._names = [*table.columns, *inner.names[len(table.columns) :]]
        self._places: dict[str, list[int]] = {}
        for at, name in enumerate(self._names):
            self._places.setdefault(name.casefold(), []).append(at)
        self._starred: dict[int, Column] = {}  # by the `id` of a name that * stands for
        self.items: list[Item] = []
        for item in select.items:
            if len(self.items) <= limits.MOST_COLUMNS:  # any more are refused later
                self.items += self._expanded(item.value) if isinstance(item.value, Star) else [item]
        self.aliases = {x.alias.casefold(): x.value for x in reversed(self.items) if x.alias}
        self._alias_depth = 0
        self._inlined: dict[int, Column] = {}  # by the `id` of an alias's expression
        self.inline_aliases = False  # an alias stands for its expression, as in GROUP BY
        self.formulas = Formulas(
            self._given, work, prefix=f"{inner.depth + 1}:", shares=inner.shares
        )

    def find(self, node: Node) -> Column | None:
        """The column that a node names, if there is exactly one."""
        if id(node) in self._starred or not isinstance(node, Name):
            return self._starred.get(id(node))
        found = {self.inner.columns[at] for at in self._places.get(node.name.casefold(), [])}
        return found.pop() if len(found) == 1 and self._is_mine(node.table) else None

    def missing(self, node: Name) -> Fault:
        """The error for a name that `find` does not find."""
        if not self._is_mine(node.table):
            return self._other_table(node, node.table or "")
        if node.name.casefold() in self._places:
            problem = f"The subquery has two columns called {excerpt(node.name)}. Rename one."
            return Fault(node.start, problem)
        problem = f"The subquery has no column {excerpt(node.name)}."
        return Fault(node.start, f"{problem} {nearest(node.name, self._names)}")

    def _is_mine(self, table: str | None) -> bool:
        return table is None or table.casefold() == (self._table or "").casefold()

    def _other_table(self, node: Node, table: str) -> Fault:
        fix = f"Write {excerpt(self._table)}" if self._table else "Leave it out"
        return Fault(node.start, f"There is no table {excerpt(table)} in this query. {fix}.")

    def _expanded(self, star: Star) -> Iterator[Item]:
        if not self._is_mine(star.table):
            raise self._other_table(star, star.table or "")
        for name, column in zip(self._names, self.inner.columns, strict=True):
            node = Name(star.start, star.end, name)
            self._starred[id(node)] = column
            yield Item(node, None)

    def _given(self, node: Node) -> Column | None:
        if calls.is_aggregate(node):
            raise Fault(
                node.start,
                "An aggregate cannot be used in WHERE, in GROUP BY or in another aggregate. Use "
                "HAVING, or one more subquery.",
            )
        if (column := self.find(node)) or not isinstance(node, Name):
            return column
        meant = self.aliases.get(node.name.casefold()) if self.inline_aliases else None
        if meant is None or node.table or self._alias_depth >= _MOST_ALIAS_DEPTH:
            raise self.missing(node)
        self._alias_depth += 1
        if id(meant) not in self._inlined:
            self._inlined[id(meant)] = self.formulas.column(meant)
        self._alias_depth -= 1
        return self._inlined[id(meant)]


class _Grouping:
    """Binds an outer query that aggregates the noisy rows."""

    def __init__(self, select: Select, source: _Source) -> None:
        self._select, self._source = select, source
        self._work = source.formulas.work
        self._keys: dict[Hashable, Column] = {}  # by the identity of their expressions
        self._summaries: dict[Summary, Column] = {}
        self._groupings: dict[str, tuple[str, ...]] = {}
        self._prefix = f"{source.inner.depth + 1}:group:"
        source.inline_aliases = True
        self._sets = self._grouping_sets()

    def stage(self, spelling: Callable[[Node], str]) -> Stage:
        """The whole query's steps."""
        select, rows, inner = self._select, self._source.formulas, self._source.inner
        filters = []
        if select.where:
            column = rows.plain_column(select.where, "WHERE")
            filters.append(Filter(calls.condition(column, select.where, "WHERE"), "WHERE"))
        # A row whose key is noisy adds a hidden group, for the one that its true key may form.
        noisy = any(key.noisy for key in self._keys.values())
        size = self._work.rows + inner.shown * noisy
        self._work.rows = max(self._work.rows, sum(size if keys else 1 for keys in self._sets))
        groups = bind_clauses(
            select,
            Formulas(self._given, self._work, prefix=f"{self._prefix}formula:"),
            filters=[("HAVING", select.having.condition)] if select.having else [],
            spelling=spelling,
            shown=sum(inner.shown if keys else 1 for keys in self._sets),
            depth=inner.depth + 1,
        )
        group = Group(
            keys=tuple(dict.fromkeys(key.name for key in self._keys.values())),
            sets=self._sets,
            summaries={column.name: summary for summary, column in self._summaries.items()},
            groupings=self._groupings,
        )
        return replace(groups, steps=(*rows.steps, *filters, group, *groups.steps))

    def _grouping_sets(self) -> tuple[tuple[str, ...], ...]:
        nodes = self._select.grouping
        if nodes and isinstance(nodes[0], Star):
            items = [item.value for item in self._select.items]
            nodes = [node for node in items if self._reads_rows_only(node)]
        choices = [x.sets if isinstance(x, syntax.GroupingSets) else [[x]] for x in nodes]
        if prod(map(len, choices)) > _MOST_SETS:
            raise Fault(nodes[0].start, f"This makes over {_MOST_SETS} grouping sets. Use fewer.")
        bound = [[[self._key(node) for node in each] for each in sets] for sets in choices]
        sets = tuple(tuple(dict.fromkeys(chain(*chosen))) for chosen in product(*bound))
        if nodes:
            self._work.add(len(sets) * limits.key_work(list(self._keys.values())), nodes[0])
        return sets

    def _reads_rows_only(self, node: Node) -> bool:
        """Whether GROUP BY ALL groups by an item."""
        inside = list(syntax.walk(node))
        return any(map(self._source.find, inside)) and not any(
            isinstance(x, Call) and (x.window or calls.is_aggregate(x) or x.function == "GROUPING")
            for x in inside
        )

    def _key(self, node: Node) -> str:
        source = self._source
        if (at := position(node, source.items)) is not None:
            node = source.items[at].value
        elif isinstance(node, Name) and not node.table and not source.find(node):
            node = source.aliases.get(node.name.casefold(), node)
        if (identity := self._identity(node)) not in self._keys:
            self._keys[identity] = source.formulas.plain_column(node, "GROUP BY")
        return self._keys[identity].name

    def _identity(self, node: Node) -> Hashable:
        """A key that is equal for two spellings of one expression, such as `N` and `t.n`."""
        found: list[object] = []
        for part in syntax.walk(node):
            match part:
                case Name():
                    found.append(self._source.find(part) or (part.table, part.name.casefold()))
                case Literal():
                    found.append(repr(part.value))
                case _:
                    fields = ("function", "operator", "every", "distinct")
                    found.append((type(part), *(getattr(part, name, None) for name in fields)))
                    found.append(len(syntax.children(part)))
        self._work.spend(len(found), node)
        return tuple(found)

    def _given(self, node: Node) -> Column | None:
        if isinstance(node, Call) and node.function == "GROUPING":
            return self._grouping(node)
        if isinstance(node, Call) and calls.is_aggregate(node):
            rows = self._source.formulas
            summary, result = calls.summary_of(node, lambda x: rows.plain_column(x, "an aggregate"))
            if summary not in self._summaries:
                self._work.add(limits.SUMMARY * (1 + summary.distinct) + result.width // 10, node)
                name = f"{self._prefix}{len(self._summaries)}"
                self._summaries[summary] = result._replace(name=name)
            return self._summaries[summary]
        if (key := self._keys.get(self._identity(node))) or not isinstance(node, Name):
            return key
        if self._source.find(node) is None:
            raise self._source.missing(node)
        raise Fault(
            node.start,
            f"{excerpt(node.name)} can differ within a group. Add it to GROUP BY, or use an "
            "aggregate of it.",
        )

    def _grouping(self, call: Call) -> Column:
        keys = [self._keys.get(self._identity(node)) for node in call.arguments]
        if not (0 < len(keys) < 32 and all(keys)) or call.distinct or call.filter:
            raise Fault(call.start, "GROUPING takes up to 31 items of GROUP BY, and nothing else.")
        self._work.add(limits.COLUMN, call)
        name = f"{self._prefix}grouping:{len(self._groupings)}"
        self._groupings[name] = tuple(key.name for key in keys if key)
        return Column(name, "integer", noisy=False)
