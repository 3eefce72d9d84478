"""Binds a SELECT: its tables, groups, aggregates, formulas and accuracy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer_service.language.binding import choices, layouts
from analyzer_service.language.binding.aggregates import RANK_KINDS, AggregateBinder
from analyzer_service.language.binding.dependents import with_dependent_keys
from analyzer_service.language.binding.goals import Uses, accuracy_of
from analyzer_service.language.binding.keys import Keys
from analyzer_service.language.binding.logical import Choice, LogicalQuery, Outputs, SimpleForm
from analyzer_service.language.binding.results import Aggregates, outputs_of
from analyzer_service.language.groups.grouping import Groups, groups_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import (
    Amount,
    Call,
    Comparison,
    Fault,
    Name,
    Node,
    Select,
    walk,
)
from analyzer_service.language.tables import bind_from
from analyzer_service.query.aggregates import Aggregate
from analyzer_service.query.conditions import NO_ROW, RowSet
from analyzer_service.query.layouts import BinListing
from apexdp._common.limits import MAX_BINS, MAX_QUANTILE_BINS
from apexdp._services.expressions import TIMES
from apexdp.v1 import query_pb2, schema_pb2

# `bins` lists even the groups that are ruled out, which can take seconds. Scripts rely on that
# under ERROR. Otherwise it does so only up to this length.
_MOST_LISTED = 1000
_ONLY_LEFTOVERS = (
    "WHERE leaves only rows whose key is NULL or outside the schema, and no group shows them. To "
    "measure them, drop GROUP BY."
)


class _Parts(NamedTuple):
    """The aggregating SELECT, with its keys and its aggregates."""

    query: Select
    keys: Keys
    aggregates: Aggregates

    def aggregate_at(self, node: Node, *, ordering: bool = False) -> Aggregate | None:
        """The aggregate that a node is or names. Only in ORDER BY is a number a position."""
        if ordering or isinstance(node, Name):
            node = self.keys.resolved(node, aliases_first=ordering).value
        return self.aggregates.called_by(node)


def bind_select(statement: Select, text: str, scope: Scope) -> LogicalQuery:
    """Resolve and check every clause of a SELECT."""
    written, where, outer = bind_from(statement, scope)
    query = with_dependent_keys(written, scope)
    keys, binder = Keys(query, scope), AggregateBinder(scope, where)
    parts = _Parts(query, keys, aggregates := Aggregates(query, binder))
    if query.distinct and not aggregates.all:
        raise Fault(
            query.distinct.start,
            "DISTINCT is not answered: which values occur is private. GROUP BY the column, with "
            "HAVING COUNT(*) > 100, to see which of its declared values are common.",
        )
    groups = None
    if len(keys.sets) == 1:
        ranked = any(each.kind in RANK_KINDS for each in aggregates.all)
        most = MAX_QUANTILE_BINS if ranked else MAX_BINS
        fixed_shape = query is written and bool(statement.accuracy and statement.accuracy.error)
        listed = most if fixed_shape else _MOST_LISTED
        groups = _groups(keys, scope, where, most=most, listed=listed, inner=bool(outer))
        bins = layouts.plain_bins(groups)
    else:
        additive = not any(
            x.distinct or x.kind in ("distinct", *RANK_KINDS) for x in aggregates.all
        )
        bins = layouts.bins_of_sets(keys, scope, where, additive=additive)

    def outputs_for(select: Select) -> Outputs:
        return outputs_of(
            select, outer, keys=keys, aggregates=aggregates, layout=bins.layout, scope=scope
        )

    outputs = outputs_for(query)
    if not aggregates.all:
        raise Fault(
            query.items[0].value.start,
            "The groups are public, so this asks nothing of the rows. Add COUNT(*), or HAVING.",
        )
    simple = (
        _simple_form(parts, groups, scope, outputs_for=outputs_for)
        if groups and not outer
        else None
    )
    uses = _uses(parts, simple)
    accuracy = accuracy_of(statement.accuracy, uses, scope.dataset)
    notes = list(binder.notes)
    # Leftover bins may add only a little to an ERROR's price, and here they would be all of it.
    if simple and groups and groups.bins and not groups.declared and not accuracy.follows_spend:
        bins = bins._replace(sets=[NO_ROW], layout=bins.layout.only(np.arange(0)))
        notes.append(_ONLY_LEFTOVERS)
    return LogicalQuery(
        text=text,
        dataset=scope.dataset,
        error_at=statement.accuracy.error if statement.accuracy else None,
        bins=bins,
        outputs=outputs,
        simple=simple,
        accuracy=accuracy,
        shown=uses.shown,
        chosen_by=uses.chosen_by,
        declared=binder.declared,
        notes=notes,
    )


def _groups(
    keys: Keys, scope: Scope, where: RowSet, *, most: int, listed: int, inner: bool
) -> Groups:
    """The groups of a plain GROUP BY. With `inner`, another query reads its result."""
    try:
        return groups_of(
            [item.value for item in keys.items], scope, where, most=most, most_listed=listed
        )
    except Fault as fault:
        if not inner:
            raise
        raise Fault(
            fault.place,
            "The groups of an inner query get noise one by one, so they must come from the schema "
            "too, and cannot be people or other ids. If the outer query only adds them up, drop "
            f"the inner one, and take the SUM or COUNT of the rows. {fault}",
        ) from None


def _uses(parts: _Parts, simple: SimpleForm | None) -> Uses:
    """Which aggregates ERROR applies to, and which one WITHIN does."""
    query, _, aggregates = parts
    withins = [x.within for x in (query.having, query.limit) if x and x.within]
    if len(withins) > 1:
        raise Fault(withins[1].start, "WITHIN is given twice. Keep one.")
    within, chosen_by = withins[0] if withins else None, None
    if simple and simple.choice:
        chosen_by = simple.choice.by
        choices.check_within(within, chosen_by, simple.reported)
        shown = [simple.reported or chosen_by]
    else:
        shown = aggregates.all
        if within:
            chosen_by = _chosen_by(parts, within)
            selected = aggregates.inside(*(item.value for item in query.items))
            shown = [x for x in shown if x != chosen_by or x in selected]
            if not shown:
                choices.check_within(within, chosen_by, None)
    aliases = {x.alias: aggregates.called_by(_unrounded(x.value)) for x in query.items if x.alias}
    return Uses(shown, aliases, chosen_by=chosen_by, within=within)


def _chosen_by(parts: _Parts, within: Amount) -> Aggregate:
    """The one aggregate in the clause that has a WITHIN."""
    query = parts.query
    if query.having and query.having.within:
        found = {parts.aggregate_at(node) for node in walk(query.having.condition)}
    else:
        found = {parts.aggregate_at(key.by, ordering=True) for key in query.ordering[:1]}
    if len(different := [each for each in found if each]) != 1:
        raise Fault(
            within.start,
            "WITHIN is the error of the one aggregate that chooses the groups, and this clause "
            "does not have exactly one. Give each its error by alias, as in ERROR (n = 100, ...).",
        )
    return different[0]


def _unrounded(node: Node) -> Node:
    """The number inside ROUND, or else the node itself."""
    match node:
        case Call(function="ROUND", arguments=[number, *_]):
            return number
    return node


def _simple_form(
    parts: _Parts, groups: Groups, scope: Scope, *, outputs_for: Callable[[Select], Outputs]
) -> SimpleForm | None:
    """The query as keys and at most one aggregate, with no formula. None if it is more."""
    query, keys, aggregates = parts
    values = [aggregates.called_by(x.value) for x in query.items if keys.index_of(x.value) is None]
    reported, names = values[0] if values else None, keys.names
    if len(values) > 1 or None in values or len(set(names)) < len(names):
        return None
    if query.distinct or query.qualify or not all(map(_is_simple, aggregates.all)):
        return None
    by, goal = _choice(parts, scope.dataset)
    if (query.having or query.limit) and goal is None:
        return None
    # The chosen groups are a set, so their order is known only if the aggregate is shown.
    ordering = query.ordering[1:] if query.limit and by != reported else query.ordering
    order: list[tuple[int | None, bool]] = []
    for key in ordering:
        item = keys.index_of(keys.resolved(key.by, aliases_first=True).value)
        if item is None and not (
            reported and parts.aggregate_at(key.by, ordering=True) == reported
        ):
            return None
        order.append((item, key.descending))
    listed = groups.listing()
    labels = listed.labels if names or not query.where else [scope.spelling(query.where)]
    listing = BinListing(
        labels=labels,
        places=np.array(listed.places, np.int64),
        names=names,
        keys=listed.keys,
        order=order,
    )
    if not (by and goal):
        return SimpleForm(listing, reported, None)
    bare = query._replace(having=None, limit=None, ordering=ordering)
    return SimpleForm(listing, reported, Choice(by, goal, outputs_for(bare)))


def _is_simple(aggregate: Aggregate) -> bool:
    """Whether one number of a bin, with its error, describes an aggregate."""
    kinds = [argument.term.kind for argument in aggregate.arguments]
    timed = any(kind in (*TIMES, "boolean") for kind in kinds) and aggregate.kind == "quantile"
    return aggregate.kind in ("count", "sum", "average", "quantile") and not timed


def _choice(
    parts: _Parts, dataset: schema_pb2.Dataset
) -> tuple[Aggregate | None, query_pb2.Goal | None]:
    """The aggregate that chooses the groups, with its threshold or its k if it has just that."""
    query = parts.query
    if query.having and not query.limit and isinstance(query.having.condition, Comparison):
        by = parts.aggregate_at(query.having.condition.left)
        return by, choices.threshold_of(query.having, by, dataset)
    if query.limit and query.ordering and not query.having:
        by = parts.aggregate_at(query.ordering[0].by, ordering=True)
        return by, choices.top_k_of(query, by)
    return None, None
