"""Binds a whole query: checks its syntax tree against the schema, and builds a logical query."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from analyzer_service.language import syntax
from analyzer_service.language.binding.aggregates import Aggregate, aggregate_of
from analyzer_service.language.binding.goals import Accuracy, accuracy_of
from analyzer_service.language.binding.selects import bind_select, layout_of
from analyzer_service.language.groups.bins import expand, factors_of, single_bin
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import EVERY_ROW, RowSet, joined, within
from analyzer_service.query.formulas import Layout
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_BINS, MAX_QUANTILE_BINS
from apexdp._common.schema import declared_rows
from apexdp.v1 import schema_pb2, workload_pb2


@dataclass(frozen=True, kw_only=True)
class LogicalQuery:
    """What a query means: its bins, the aggregates to compute for them, and the accuracy."""

    text: str
    error_at: Node  # the position of ERROR's number in the text
    labels: list[str]  # one for each bin
    layout: Layout
    chosen_by: Aggregate | None  # the aggregate of HAVING, or of ORDER BY with LIMIT
    reported: Sequence[Aggregate]  # the aggregates whose values the answer shows
    accuracy: Accuracy
    # The bins, encoded as a workload message. COUNT(term) leaves out the rows where the term is
    # NULL, so it has its own workload under that term. All other aggregates use the key None.
    workloads: dict[Term | None, workload_pb2.Workload]
    only_bin: RowSet | None  # set if the query is a plain count of one bin
    declared_rows: int  # the table's public size, or else its declared bound, or else 0


class _Clauses(NamedTuple):
    """The form that a BIN query and a SELECT share once they are bound."""

    chosen_by: Aggregate | None
    reported: Aggregate | None
    accuracy: Accuracy
    labels: list[str]
    bins: list[RowSet]
    layout: Layout


def bind(
    query: syntax.BinQuery | syntax.Select, text: str, dataset: schema_pb2.Dataset
) -> LogicalQuery:
    """Resolve every name in a parsed query, and list its bins. A mistake raises `Fault`."""
    scope = Scope(dataset, text)
    found = _select(query, scope) if isinstance(query, syntax.Select) else _bin_query(query, scope)
    aggregates = [each for each in (found.chosen_by, found.reported) if each]
    plain_count = not found.chosen_by and found.reported == Aggregate("count", "", 0)
    assert query.accuracy is not None
    return LogicalQuery(
        text=text,
        error_at=query.accuracy.error,
        labels=found.labels,
        layout=found.layout,
        chosen_by=found.chosen_by,
        reported=[found.reported] if found.reported else [],
        accuracy=found.accuracy,
        workloads=_workloads(aggregates, found.bins, scope),
        only_bin=found.bins[0] if plain_count and len(found.bins) == 1 else None,
        declared_rows=declared_rows(dataset),
    )


def _bin_query(query: syntax.BinQuery, scope: Scope) -> _Clauses:
    aggregate = aggregate_of(query.aggregate, scope)
    by = [query.having.condition.left] if query.having else [key.by for key in query.ordering]
    chosen_by = aggregate_of(by[0], scope) if by else None
    reported = None if chosen_by == aggregate else aggregate
    accuracy = accuracy_of(query, chosen_by=chosen_by, reported=reported, dataset=scope.dataset)
    entries = [(entry.condition.start, factors_of(entry, scope)) for entry in query.bins]
    labels, bins = expand(entries, _most_bins(reported))
    return _Clauses(chosen_by, reported, accuracy, labels=labels, bins=bins, layout=Layout())


def _select(query: syntax.Select, scope: Scope) -> _Clauses:
    found = bind_select(query, scope)
    chosen_by, reported = found.chosen_by, found.reported
    accuracy = accuracy_of(query, chosen_by=chosen_by, reported=reported, dataset=scope.dataset)
    whole = single_bin(scope.spelling(query.where) if query.where else "all rows", EVERY_ROW)
    place = query.grouping[0].start if query.grouping else 0
    labels, bins = expand([(place, found.factors or [whole])], _most_bins(reported), found.where)
    layout = layout_of(found)
    return _Clauses(chosen_by, reported, accuracy, labels=labels, bins=bins, layout=layout)


def _most_bins(reported: Aggregate | None) -> int:
    return MAX_QUANTILE_BINS if reported and reported.kind == "quantile" else MAX_BINS


def _workloads(
    aggregates: Sequence[Aggregate], bins: Sequence[RowSet], scope: Scope
) -> dict[Term | None, workload_pb2.Workload]:
    """The workloads that the aggregates need, as `LogicalQuery.workloads` describes."""
    workloads = {}
    for aggregate in aggregates:
        if (term := aggregate.not_null) not in workloads:
            present = term and within(term, term.domain.span(None, None))
            if present:
                scope.spend(len(bins) * conditions.size(present), Node(aggregate.start, 0))
            counted = [joined(True, [rows, present]) for rows in bins] if present else bins
            workloads[term] = conditions.workload(counted)
    return workloads
