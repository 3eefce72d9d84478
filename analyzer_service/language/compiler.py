"""Query text and a public schema, compiled to what the other services work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from analyzer_service.language import syntax
from analyzer_service.language.binding.aggregates import Aggregate, aggregate_of
from analyzer_service.language.binding.bins import expanded, factors_of, single
from analyzer_service.language.binding.goals import Demands, demands_of
from analyzer_service.language.binding.scope import Scope
from analyzer_service.language.binding.selects import Layout, layout_of, selected
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.parsing.printer import number_text
from analyzer_service.language.split import Step, steps_of
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import EVERY_ROW, Rows, joined, within
from apexdp._common.limits import MAX_EFFORT
from apexdp._errors import InvalidQuery
from apexdp._services.cells import effort
from apexdp._services.workload import MalformedWorkload, Workload
from apexdp.v1 import query_pb2, schema_pb2, workload_pb2


@dataclass(frozen=True)
class Compiled:
    text: str
    error_at: Node  # where the text gives its ERROR
    labels: list[str]
    layout: Layout
    demands: Demands
    workloads: dict[Aggregate, workload_pb2.Workload]
    steps: list[Step]
    only_bin: Rows | None  # if it is a plain count of one bin

    @property
    def goal(self) -> query_pb2.Goal:
        return self.demands.goal

    @property
    def workload(self) -> workload_pb2.Workload:
        return self.steps[0].request.workload

    def with_error(self, error: float) -> "Compiled":
        """The same query at another ERROR, without reading its bins again."""
        goal = query_pb2.Goal()
        goal.CopyFrom(self.goal)
        goal.error = error
        demands, start, number = (
            replace(self.demands, goal=goal),
            self.error_at.start,
            number_text(error, "error"),
        )
        try:
            steps = steps_of(demands, self.workloads)
        except Fault as fault:
            raise InvalidQuery(fault.shown_in(self.text)) from None
        text = self.text[:start] + number + self.text[self.error_at.end :]
        place = Node(start, start + len(number))
        return replace(self, text=text, error_at=place, demands=demands, steps=steps)


def compile_query(text: str, describe: Callable[[str], schema_pb2.Dataset]) -> Compiled:
    """`describe` finds a dataset by name."""
    try:
        query = parse(text)
        name = query.table.name if isinstance(query, syntax.Select) else query.dataset
        scope = Scope(describe(name.name), text)
        if isinstance(query, syntax.Select):
            demands, labels, bins, layout = _select(query, scope)
        else:
            demands, labels, bins, layout = _bin_query(query, scope)
        workloads = _workloads(demands, bins, scope)
        steps = steps_of(demands, workloads)
    except Fault as fault:
        raise InvalidQuery(fault.shown_in(text)) from None
    assert query.accuracy is not None
    plain = (
        len(bins) == 1 and not demands.chosen_by and demands.reported == Aggregate("count", "", 0)
    )
    only_bin = bins[0] if plain else None
    return Compiled(
        text,
        error_at=query.accuracy.error,
        labels=labels,
        layout=layout,
        demands=demands,
        workloads=workloads,
        steps=steps,
        only_bin=only_bin,
    )


def _bin_query(
    query: syntax.BinQuery, scope: Scope
) -> tuple[Demands, list[str], list[Rows], Layout]:
    reported = aggregate_of(query.aggregate, scope)
    by = [query.having.aggregate] if query.having else [key.by for key in query.ordering]
    chosen_by = aggregate_of(by[0], scope) if by else None
    demands = demands_of(
        query,
        chosen_by,
        reported=None if chosen_by == reported else reported,
        dataset=scope.dataset,
    )
    entries = [(entry.condition.start, factors_of(entry, scope)) for entry in query.bins]
    return demands, *expanded(entries, demands.most_bins), Layout()


def _select(query: syntax.Select, scope: Scope) -> tuple[Demands, list[str], list[Rows], Layout]:
    found = selected(query, scope)
    demands = demands_of(query, found.chosen_by, found.reported, dataset=scope.dataset)
    whole = single(scope.spelling(query.where) if query.where else "all rows", EVERY_ROW)
    place = query.grouping[0].start if query.grouping else 0
    labels, bins = expanded([(place, found.factors or [whole])], demands.most_bins, found.where)
    return demands, labels, bins, layout_of(found)


def _workloads(
    demands: Demands, bins: Sequence[Rows], scope: Scope
) -> dict[Aggregate, workload_pb2.Workload]:
    by_term, workloads = {}, {}
    for aggregate in filter(None, (demands.chosen_by, demands.reported)):
        term = aggregate.term if aggregate.kind == "count" else None
        if term not in by_term:
            present = term and within(term, term.domain.span(None, None))
            if present:
                scope.spend(len(bins) * conditions.size(present), Node(aggregate.start, 0))
            counted = [joined(True, [rows, present]) for rows in bins] if present else bins
            by_term[term] = _bearable(conditions.workload(counted))
        workloads[aggregate] = by_term[term]
    return workloads


def _bearable(workload: workload_pb2.Workload) -> workload_pb2.Workload:
    """Refuse now what the data service would refuse after a reservation."""
    try:
        if sum(map(effort, Workload.from_message(workload).groups)) <= MAX_EFFORT:
            return workload
    except MalformedWorkload:
        pass
    raise InvalidQuery(
        "The bins are too intricate to count in bounded time. Use fewer bins, or fewer "
        "levels of AND and OR across columns."
    )
