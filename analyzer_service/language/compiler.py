"""Query text and a public schema, compiled to what the other services work on."""

from collections.abc import Callable
from dataclasses import dataclass

from analyzer_service.language import conditions
from analyzer_service.language.bins import expanded, factors_of
from analyzer_service.language.goals import goal_of
from analyzer_service.language.parser import parse
from analyzer_service.language.syntax import Fault
from analyzer_service.language.terms import Scope
from apexdp._cells import effort
from apexdp._errors import InvalidQuery
from apexdp._limits import MAX_EFFORT
from apexdp._workload import MalformedWorkload, Workload
from apexdp.v1 import query_pb2, schema_pb2, workload_pb2


@dataclass(frozen=True)
class Compiled:
    labels: list[str]
    workload: workload_pb2.Workload
    goal: query_pb2.Goal


def compile_query(text: str, describe: Callable[[str], schema_pb2.Dataset]) -> Compiled:
    """`describe` finds a dataset by name."""
    try:
        query = parse(text)
        scope = Scope(describe(query.dataset.name))
        goal = goal_of(query, scope.dataset)
        labels, bins = expanded(
            [(entry.condition.start, factors_of(entry, scope, text)) for entry in query.bins]
        )
    except Fault as fault:
        raise InvalidQuery(fault.shown_in(text)) from None
    workload = conditions.workload(bins)
    _check_effort(workload)
    return Compiled(labels, workload, goal)


def _check_effort(workload: workload_pb2.Workload) -> None:
    """Refuse now what the data service would refuse after a reservation."""
    try:
        bearable = sum(map(effort, Workload.from_message(workload).groups)) <= MAX_EFFORT
    except MalformedWorkload:
        bearable = False
    if not bearable:
        raise InvalidQuery(
            "The bins are too intricate to count in bounded time. Use fewer bins, or fewer "
            "levels of AND and OR across columns."
        )
