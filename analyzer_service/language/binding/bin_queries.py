"""Binds a BIN query, which lists its bins. Its result has a row for each: a label and a value."""

import numpy as np

from analyzer_service.language import syntax
from analyzer_service.language.binding import choices
from analyzer_service.language.binding.aggregates import RANK_KINDS, AggregateBinder
from analyzer_service.language.binding.goals import Uses, accuracy_of
from analyzer_service.language.binding.logical import (
    Bins,
    Choice,
    LogicalQuery,
    Outputs,
    SimpleForm,
)
from analyzer_service.language.binding.results import aggregate_input, key_input
from analyzer_service.language.groups.bins import expand, factors_of
from analyzer_service.language.outputs import bind_stage
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Comparison, Fault, Item, Name
from analyzer_service.query.aggregates import Aggregate
from analyzer_service.query.conditions import EVERY_ROW
from analyzer_service.query.layouts import BinListing, Layout, flags
from analyzer_service.query.tables import Values
from apexdp._common.limits import MAX_BINS, MAX_QUANTILE_BINS
from apexdp._services.expressions import TIMES
from apexdp.v1 import query_pb2


def bind_bin_query(query: syntax.BinQuery, text: str, scope: Scope) -> LogicalQuery:
    """Resolve and check every clause of a BIN query."""
    binder = AggregateBinder(scope, EVERY_ROW)
    aggregate = binder.bind(query.aggregate)
    by, goal = _choice(query, binder, scope) or (None, None)
    reported = None if by == aggregate else aggregate
    clause = query.having or query.limit
    within = clause.within if clause else None
    choices.check_within(within, by, reported)
    uses = Uses([aggregate], {}, chosen_by=by, within=within)
    accuracy = accuracy_of(query.accuracy, uses, scope.dataset)
    entries = [(entry.condition.start, factors_of(entry, scope)) for entry in query.bins]
    labels, sets = expand(entries, MAX_QUANTILE_BINS if aggregate.kind in RANK_KINDS else MAX_BINS)
    size = len(sets)
    layout = Layout(
        keys=[Values("text", np.array(labels, object), flags(size))],
        rolled_up=[flags(size)],
        leftover=flags(size),
        outside=flags(size),
        fixed=flags(size, True),
    )
    outputs = _outputs(query, reported, layout, scope=scope)
    listing = BinListing(labels=labels, places=np.arange(size), names=[], keys=[], order=[])
    choice = Choice(by, goal, outputs) if by and goal else None
    # The field `bins` holds numbers, so a quantile of dates is only in the rows.
    timed = any(each.term.kind in (*TIMES, "boolean") for each in aggregate.arguments)
    if timed and aggregate.kind in RANK_KINDS and choice:
        raise Fault(aggregate.start, "To choose bins and find their dates, write a SELECT.")
    return LogicalQuery(
        text=text,
        dataset=scope.dataset,
        error_at=query.accuracy.error,
        bins=Bins(sets, leftovers=0, most_a_row=0, layout=layout, complete=True),
        outputs=None if choice else outputs,
        simple=None
        if timed and aggregate.kind in RANK_KINDS
        else SimpleForm(listing, reported, choice),
        accuracy=accuracy,
        shown=[aggregate],
        chosen_by=by,
        declared=binder.declared,
        notes=list(binder.notes),
    )


def _choice(
    query: syntax.BinQuery, binder: AggregateBinder, scope: Scope
) -> tuple[Aggregate, query_pb2.Goal] | None:
    """The aggregate that chooses bins, with its threshold or its k."""
    if query.having and query.limit:
        raise Fault(
            query.ordering[0].by.start,
            "No accuracy is defined for HAVING with LIMIT. Ask for one of them, or write a SELECT.",
        )
    if query.having:
        condition = query.having.condition
        left = condition.left if isinstance(condition, Comparison) else condition
        by = binder.bind(left)
        if by.kind in RANK_KINDS:
            raise Fault(
                by.start,
                "A quantile's error is in ranks, so no threshold on it has an accuracy. Ask for it "
                "in every bin.",
            )
        if goal := choices.threshold_of(query.having, by, scope.dataset):
            return by, goal
        raise Fault(
            left.end,
            "In BIN, HAVING takes > or >= on a count, a sum or an average, as in "
            "HAVING COUNT(*) > 100.",
        )
    if query.limit:
        by = binder.bind(query.ordering[0].by)
        if goal := choices.top_k_of(query, by):
            return by, goal
        if by.kind not in ("count", "sum"):
            raise Fault(by.start, "In BIN, LIMIT ranks by COUNT or SUM only. Leave LIMIT out.")
        raise Fault(by.start, "Only the highest can be chosen. Write DESC, and no OFFSET.")
    return None


def _outputs(
    query: syntax.BinQuery, reported: Aggregate | None, layout: Layout, scope: Scope
) -> Outputs:
    """The stage that lists each bin's label, and its value if it has one."""
    label = Name(0, 0, "bin")
    items, inputs = [Item(label, "bin")], {id(label): key_input(0, layout.keys[0])}
    if reported:
        items.append(Item(query.aggregate, reported.name))
        inputs[id(query.aggregate)] = aggregate_input(1, reported)
    select = syntax.Select(
        items,
        syntax.Table(query.dataset, None),
        joins=[],
        where=None,
        grouping=[label],
        having=None,
        ordering=[],
        limit=None,
        accuracy=None,
    )
    stage = bind_stage(
        select, lambda node: inputs.get(id(node)), spelling=scope.spelling, rows=layout.size
    )
    return Outputs([reported] if reported else [], [stage])
