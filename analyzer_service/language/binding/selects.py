"""Binds a SELECT: turns its clauses into the bins and aggregates that a BIN query would list."""

from collections.abc import Hashable
from dataclasses import fields
from decimal import Decimal
from typing import Any, NamedTuple

from analyzer_service.language import syntax
from analyzer_service.language.binding.aggregates import Aggregate, aggregate_of, is_aggregate
from analyzer_service.language.groups.generators import (
    Bins,
    each_period,
    each_value,
    generated_bins,
    is_generator,
)
from analyzer_service.language.rows.arithmetic import require_shallow
from analyzer_service.language.rows.functions import one_of, term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Item, Literal, Name, Node, Select
from analyzer_service.query.conditions import RowSet, joined, within
from analyzer_service.query.formulas import Layout
from apexdp._services.expressions import UNITS

_UNRANKED = "LIMIT needs ORDER BY COUNT(*) DESC, or a SUM, before it."


class BoundSelect(NamedTuple):
    """A SELECT whose names are resolved, before its groups are expanded into bins."""

    factors: list[Bins]  # the groups of each GROUP BY item
    names: list[str]  # of the GROUP BY items
    where: RowSet  # the rows that pass WHERE and the inner joins
    chosen_by: Aggregate | None  # the aggregate of HAVING, or of ORDER BY with LIMIT
    reported: Aggregate | None  # the aggregate in the SELECT list
    # For each ORDER BY key: a factor's index, or None for the aggregate, and whether it descends.
    order: list[tuple[int | None, bool]]


def bind_select(query: Select, scope: Scope) -> BoundSelect:
    """Resolve and check every clause of a SELECT, except for its accuracy."""
    scope.add_table(query.table)
    filters = [rows for join in query.joins for rows in _join(join, scope)]
    filters += [rows_where(query.where, scope)] if query.where else []
    groups: dict[Hashable, Item] = {}
    for node in query.grouping:
        item = _resolved(node, query, scope)
        groups.setdefault(_identity(item.value, scope), item)
    factors = [_groups(item.value, scope) for item in groups.values()]
    reported = _reported(query, groups, scope)

    chosen_by, ordering = None, query.ordering
    if query.limit and not ordering:
        raise Fault(query.limit.rows.start, _UNRANKED)
    if query.having or query.limit:
        chosen_by = _chosen_by(query, scope)
        if query.limit and chosen_by != reported:
            ordering = ordering[1:]  # the chosen groups are a set: their order is not released
    if not (reported or chosen_by):
        raise Fault(
            query.items[0].value.start,
            "The groups are public, so this asks nothing of the rows. Add COUNT(*), or HAVING.",
        )
    order = [
        (
            _sorted_by(node=key.by, query=query, groups=groups, reported=reported, scope=scope),
            key.descending,
        )
        for key in ordering
    ]
    names = [item.alias or _name(item.value, scope) for item in groups.values()]
    if len(set(names)) < len(names):
        raise Fault(query.grouping[0].start, "Two groups have one name. Give one an alias with AS.")
    return BoundSelect(
        factors,
        names,
        where=joined(True, filters),
        chosen_by=chosen_by,
        reported=reported,
        order=order,
    )


def _chosen_by(query: Select, scope: Scope) -> Aggregate:
    """The aggregate by which HAVING, or ORDER BY with LIMIT, chooses groups."""
    if query.having is None:
        node, alias = _resolved(query.ordering[0].by, query, scope, aliases_first=True)
    elif isinstance(node := query.having.condition.left, Name):  # a number here is not a position
        node, alias = _resolved(node, query, scope)
    else:
        alias = None
    if isinstance(node, Name):
        scope.column(node)  # raises a more helpful error if the name is unknown
        if query.having is None:
            raise Fault(query.ordering[0].by.start, _UNRANKED)
    return aggregate_of(node, scope, alias)


def layout_of(found: BoundSelect) -> Layout:
    """The keys and the order of the answer's groups.

    This lists every group, so call it only after their number has been checked.
    """
    keys = [
        [each.value(at) if each.value else each.at(at)[0] for at in range(each.size)]
        for each in found.factors
    ]
    return Layout(
        found.names, keys, ranges=[each.value is None for each in found.factors], order=found.order
    )


def _name(node: Node, scope: Scope) -> str:
    return node.name if isinstance(node, Name) else scope.spelling(node)


def _join(join: syntax.Join, scope: Scope) -> list[RowSet]:
    """Check a join, and return the filter that it adds: an inner join drops unmatched rows."""
    lookup, place = scope.add_table(join.table), join.table.name
    if lookup is None:
        raise Fault(place.start, syntax.OTHER_JOIN)
    key = scope.lookup_column(lookup, 0, place)
    assert key.looked_up is not None
    match join.on:
        case None:
            pass
        case syntax.Comparison(left=Name() as a, operator="=", right=[Name() as b]) if {
            scope.column(a),
            scope.column(b),
        } == {key, key.looked_up.on}:
            pass
        case other:
            on = f"{key.looked_up.on.text} = {key.text}"
            raise Fault(other.start, f"{syntax.OTHER_JOIN} Write ON {on}.")
    return [within(key, key.domain.span(None, None))] if join.inner else []


def _resolved(node: Node, query: Select, scope: Scope, *, aliases_first: bool = False) -> Item:
    """The SELECT item that a position or an alias refers to. Any other node stands for itself.

    A column hides an alias of the same name, unless `aliases_first` is set, as it is for ORDER BY.
    """
    if isinstance(node, Literal) and isinstance(at := node.value, Decimal):
        if not (1 <= at <= len(query.items) and at == int(at)):
            raise Fault(node.start, f"A position must be from 1 to {len(query.items)}.")
        return query.items[int(at) - 1]
    if isinstance(node, Name) and not node.table and (aliases_first or not scope.is_column(node)):
        for item in query.items:
            if item.alias and item.alias.casefold() == node.name.casefold():
                return item
    return Item(node, None)


def _identity(node: Any, scope: Scope, depth: int = 0) -> Hashable:
    """A key that is equal for two spellings of one expression, such as `Age` and `t.age`."""
    if isinstance(node, list):
        return tuple(_identity(each, scope, depth) for each in node)
    if not isinstance(node, Node):
        return repr(node)
    require_shallow(node, depth // 4)
    match node:
        case Name():
            return scope.column(node)
        case Call(function="EXTRACT" | "DATE_PART" | "DATE_TRUNC"):
            return term_of(node, scope)
        # The third argument of a similarity, such as words, is not a column.
        case Call(arguments=[_, _, Name()]) if not is_generator(node):
            return term_of(node, scope)
    return type(node), *(
        _identity(getattr(node, f.name), scope, depth + 1) for f in fields(node)[2:]
    )


def _groups(node: Node, scope: Scope) -> Bins:
    """The groups of one GROUP BY item. A condition has two: false and true."""
    if is_generator(node):
        return generated_bins(node, scope)
    text = scope.spelling(node)
    match node:
        case Call(function="DATE_TRUNC", arguments=[unit, column]):
            term_of(node, scope)
            return each_period(
                term=term_of(column, scope), unit=one_of(unit, UNITS), text=text, node=node
            )
        case Name() | Call() if not (isinstance(node, Call) and node.function.endswith("LIKE")):
            return each_value(term_of(node, scope), node)
    sides = [(f"NOT ({text})", rows_where(node, scope, False)), (text, rows_where(node, scope))]
    return Bins(2, sides.__getitem__, bool)


def _reported(query: Select, groups: dict[Hashable, Item], scope: Scope) -> Aggregate | None:
    """The one aggregate in the SELECT list, if there is one.

    Every other item must be in GROUP BY, and its alias is copied into `groups`.
    """
    reported = None
    for node, alias in query.items:
        if is_aggregate(node):
            aggregate = aggregate_of(node, scope, alias)
            if reported:
                raise Fault(
                    node.start, "ERROR is about one aggregate. Ask for this one in another query."
                )
            reported = aggregate
        elif (identity := _identity(node, scope)) in groups:
            groups[identity] = Item(node, alias or groups[identity].alias)
        else:
            if isinstance(node, Call) and not is_generator(node):
                term_of(node, scope)  # raises a more helpful error if the call itself is wrong
            raise Fault(
                node.start,
                "This would show the values of private rows. GROUP BY it, and ask for COUNT(*).",
            )
    return reported


def _sorted_by(
    node: Node,
    query: Select,
    groups: dict[Hashable, Item],
    reported: Aggregate | None,
    scope: Scope,
) -> int | None:
    """The index of the GROUP BY item that an ORDER BY key names, or None for the aggregate."""
    value = _resolved(node, query, scope, aliases_first=True).value
    if is_aggregate(value):
        if aggregate_of(value, scope) == reported:
            return None
    elif (identity := _identity(value, scope)) in groups:
        return list(groups).index(identity)
    raise Fault(
        node.start, "The answer does not hold this, so it cannot be sorted by it. SELECT it."
    )
