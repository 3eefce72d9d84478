"""Follows a query's subqueries and WITH queries down to the dataset that it reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from analyzer_service.language.syntax import OTHER_JOIN, Fault, Name, Select, Subquery, Table, walk
from analyzer_service.language.tables.trees import clause_nodes, makes_groups
from apexdp._common.limits import MAX_NESTING, MAX_TABLES
from apexdp._errors import excerpt

SHARE_OF_TOTAL = "For a share of the total, write COUNT(*) / SUM(COUNT(*)) OVER ()."

Ctes: TypeAlias = Mapping[str, "Cte"]  # the WITH queries that can be named, in lower case


@dataclass(eq=False)
class Cte:
    """A WITH query (a common table expression), and the earlier ones that it can name."""

    table: Table
    visible: Ctes
    used: bool = False


class Query(NamedTuple):
    """A SELECT in its place: with the WITH queries that it can name, and the names it is given."""

    select: Select
    ctes: Ctes
    depth: int = 0  # the number of queries around it
    alias: str | None = None
    columns: Sequence[str] = ()


class Nesting:
    """Opens the subqueries of one statement, and limits their number and depth."""

    def __init__(self) -> None:
        self.ctes: dict[int, Cte] = {}  # all that were met, by their place in the text
        self._opened = 0

    def enter(self, select: Select, ctes: Ctes, depth: int = 0) -> Query:
        """A SELECT, with its own WITH queries added to those around it."""
        if depth > MAX_NESTING:
            raise Fault(
                select.table.name.start,
                f"This nests more than {MAX_NESTING} subqueries. Use fewer.",
            )
        own = set()
        for table in select.ctes:
            self._count(table)
            if (name := (table.alias or "").casefold()) in own:
                raise Fault(table.name.start, f"WITH names {excerpt(name)} twice. Rename one.")
            own.add(name)
            ctes = {**ctes, name: self.ctes.setdefault(table.name.start, Cte(table, ctes))}
        return Query(select, ctes, depth)

    def open(self, table: Table, around: Query) -> Query | Name:
        """The query that an entry of FROM stands for, or its name if it is a real table."""
        self._count(table)
        if isinstance(table.name, Subquery):
            found = self.enter(table.name.select, around.ctes, around.depth + 1)
            return found._replace(alias=table.alias, columns=table.columns)
        if (cte := around.ctes.get(table.name.name.casefold())) is None:
            return table.name
        found = self.open_cte(cte, around.depth)
        columns = [*table.columns, *found.columns[len(table.columns) :]]
        return found._replace(alias=table.alias or found.alias, columns=columns)

    def open_cte(self, cte: Cte, depth: int = 0) -> Query:
        """The query of a WITH query, which counts as used from then on."""
        cte.used = True
        assert isinstance(cte.table.name, Subquery)
        found = self.enter(cte.table.name.select, cte.visible, depth + 1)
        return found._replace(alias=cte.table.alias, columns=cte.table.columns)

    def count_again(self) -> None:
        """Start the count of tables from 0, before a second pass over them."""
        self._opened = 0

    def _count(self, table: Table) -> None:
        self._opened += 1
        if self._opened > MAX_TABLES:
            raise Fault(
                table.name.start,
                f"A query may have {MAX_TABLES} tables and subqueries, counting those of a WITH "
                "query at each use. Use fewer.",
            )


def entries(select: Select) -> list[Table]:
    """The tables and subqueries in the FROM clause of a SELECT."""
    return [select.table, *(join.table for join in select.joins)]


def real_tables(query: Query, nesting: Nesting) -> Iterator[Name]:
    """The real tables that a query takes its rows from, in order."""
    for table in entries(query.select):
        found = nesting.open(table, query)
        yield from real_tables(found, nesting) if isinstance(found, Query) else [found]


def dataset_named(select: Select, is_dataset: Callable[[str], bool]) -> Name:
    """The name of the dataset that a query reads: the first of its tables that is one.

    If none is, this is the first table's name, so that the caller's error can name it.
    """
    nesting, missed = Nesting(), []
    for name in real_tables(nesting.enter(select, {}), nesting):
        if is_dataset(name.name):
            return name
        missed.append(name)
    return missed[0]


def path_to_rows(query: Query, is_private: Callable[[Name], bool], nesting: Nesting) -> list[Query]:
    """A query and those below it that read the private rows, outermost first.

    It is empty if the query reads only look-up tables. Reading the rows twice is refused.
    """
    paths = []
    for table in entries(query.select):
        found = nesting.open(table, query)
        below = path_to_rows(found, is_private, nesting) if isinstance(found, Query) else []
        if below or (isinstance(found, Name) and is_private(found)):
            paths.append(below)
        if len(paths) > 1:
            totals = any(makes_groups(each.select) for path in paths for each in path)
            fix = f" Put all aggregates in one SELECT, with FILTER if need be. {SHARE_OF_TOTAL}"
            raise Fault(
                table.name.start, f"This joins the dataset to itself. {OTHER_JOIN}{fix * totals}"
            )
    return [query, *paths[0]] if paths else []


def outer_select(query: Query, inner: Query) -> Select:
    """A SELECT over the noisy result of `inner`, with FROM giving that result its names."""
    select = query.select
    if select.joins:
        raise Fault(
            select.joins[0].table.name.start,
            "A noisy result cannot be joined. Join in the SELECT that aggregates, and add the "
            "columns that you need to its GROUP BY.",
        )
    for node in [*clause_nodes(select), *(walk(select.where) if select.where else ())]:
        if isinstance(node, Subquery):
            raise Fault(
                node.start,
                "A query over a noisy result cannot have a subquery. To use all of its rows, write "
                "a window, as in n / SUM(n) OVER () or n > AVG(n) OVER ().",
            )
    place = select.table.name
    table = Table(Subquery(place.start, place.end, inner.select), inner.alias, inner.columns)
    return select._replace(table=table, ctes=())
