"""Splits a query at the SELECT that aggregates, and binds everything below that SELECT."""

from typing import NamedTuple

from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Literal, Name, Select, Table
from analyzer_service.language.tables import trees
from analyzer_service.language.tables.distinct import DISTINCT_ROWS, counting_distinct
from analyzer_service.language.tables.grouping import GroupedNames
from analyzer_service.language.tables.inlining import Inliner, Rows
from analyzer_service.language.tables.joins import attach, linked
from analyzer_service.language.tables.nesting import Cte, Nesting, Query, outer_select, path_to_rows
from analyzer_service.language.tables.subqueries import answered, public_rows
from analyzer_service.query.conditions import RowSet, joined
from apexdp._errors import excerpt


class Source(NamedTuple):
    """A query as one SELECT over the dataset's rows, and the queries over that SELECT's result."""

    # The innermost SELECT that aggregates, or the outermost if none does. The scope knows each of
    # its names, except that a whole ORDER BY key may be an alias. It has no joins or subqueries,
    # and the accuracy of the whole query. Its `where` only marks a place in the text.
    select: Select
    where: RowSet  # the rows that pass every WHERE and inner join, in it and below it
    outer: list[Select]  # the queries around it, innermost first


def bind_from(select: Select, scope: Scope) -> Source:
    """Bind the FROM and WHERE clauses of a query, with its subqueries. A mistake raises `Fault`."""
    inliner, rows = Inliner(scope), Rows()
    path = _path(inliner.nesting.enter(select, {}), scope, inliner.nesting)
    if not path:
        raise Fault(select.table.name.start, "This reads no dataset. Name one in FROM.")
    at = _aggregating(path)
    outer = [outer_select(path[above], path[above + 1]) for above in reversed(range(at))]

    inliner.nesting.count_again()
    names = inliner.from_clause(path[at], rows)
    grouped = GroupedNames(names, inliner.resolver)
    inliner.where(names, grouped.aliases, rows)
    where = _private_rows(rows, inliner)
    bound = trees.mapped_clauses(grouped.resolved(), lambda node: answered(node, inliner))
    if rows.distinct:
        (place, columns), *others = rows.distinct
        if others:
            raise Fault(others[0][0].start, DISTINCT_ROWS)
        values = [answered(inliner.resolver.aliased(each, place), inliner) for each in columns]
        bound = counting_distinct(bound, values, place=place, where=where, scope=scope)
    _check_unused(inliner)

    start = path[-1].select.table.name.start
    table = Table(Name(start, start, scope.dataset.name), None)
    bound = bound._replace(table=table, joins=[], where=rows.where, ctes=())
    return Source(bound._replace(accuracy=select.accuracy), where, outer)


def _path(query: Query, scope: Scope, nesting: Nesting) -> list[Query]:
    return path_to_rows(query, lambda name: scope.table(name) is None, nesting)


def _aggregating(path: list[Query]) -> int:
    """The index of the innermost query with groups, or else with DISTINCT, or else 0."""
    grouped = [at for at, each in enumerate(path) if trees.makes_groups(each.select)]
    distinct = [at for at, each in enumerate(path) if each.select.distinct]
    return (grouped or distinct or [0])[-1]


def _private_rows(rows: Rows, inliner: Inliner) -> RowSet:
    """Attach the look-up tables to the dataset, and return its rows that pass the conditions."""
    scope = inliner.scope
    tables, conditions = linked(rows.tables, rows.conditions, known=inliner.declared, scope=scope)
    for table in tables:
        attach(table, scope)
    matched = [trees.is_not_null(table.key) for table in tables if table.inner]
    return joined(True, [rows_where(answered(x, inliner), scope) for x in (*matched, *conditions)])


def _check_unused(inliner: Inliner) -> None:
    """Check the columns and the WITH queries that nothing names, so that no mistake is ignored."""
    while True:
        if inliner.computed:
            if not (column := inliner.computed.pop()).used:
                value = folded(answered(column.value, inliner))
                if isinstance(value, Call):
                    term_of(value, inliner.scope)
                elif not isinstance(value, Name | Literal):
                    rows_where(value, inliner.scope)
        elif unused := [cte for cte in inliner.nesting.ctes.values() if not cte.used]:
            _check_cte(unused[-1], inliner)
        else:
            return


def _check_cte(cte: Cte, inliner: Inliner) -> None:
    query, rows = inliner.nesting.open_cte(cte), Rows()
    path = _path(query, inliner.scope, inliner.nesting)
    if any(trees.makes_groups(each.select) or each.select.distinct for each in path):
        name = excerpt(cte.table.alias or "")
        raise Fault(cte.table.name.start, f"{name} aggregates, but is never used. Remove it.")
    inliner.subquery(query, rows)
    if path:
        _private_rows(rows, inliner)
    else:
        for condition in public_rows(rows, inliner)[1]:
            rows_where(condition, inliner.scope)
