"""The compiler: parse a query, bind it to a schema, and split it into measurements and formulas."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from analyzer_service.language import syntax
from analyzer_service.language.binding.binder import LogicalQuery, bind
from analyzer_service.language.measuring.split import split
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.parsing.printer import number_text
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query.formulas import Formulas
from analyzer_service.query.measurements import Measurement
from apexdp._errors import InvalidQuery
from apexdp.v1 import query_pb2, schema_pb2


class CompiledQuery(NamedTuple):
    """A query's private part and its public part, with the logical query that they came from."""

    logical: LogicalQuery
    measurements: list[Measurement]
    formulas: Formulas


def compile_query(text: str, describe: Callable[[str], schema_pb2.Dataset]) -> CompiledQuery:
    """Compile a query, or raise `InvalidQuery`. `describe` finds a dataset by its name."""
    with _pointing_into(text):
        query = parse(text)
        name = query.table.name if isinstance(query, syntax.Select) else query.dataset
        logical = bind(query, text, describe(name.name))
        return CompiledQuery(logical, *split(logical))


def with_error(query: LogicalQuery, error: float) -> CompiledQuery:
    """The same query at another ERROR, without parsing or binding it again."""
    goal = query_pb2.Goal()
    goal.CopyFrom(query.accuracy.goal)
    goal.error = error
    start, number = query.error_at.start, number_text(error, "error")
    changed = replace(
        query,
        text=query.text[:start] + number + query.text[query.error_at.end :],
        error_at=Node(start, start + len(number)),
        accuracy=replace(query.accuracy, goal=goal),
    )
    with _pointing_into(query.text):
        return CompiledQuery(changed, *split(changed))


@contextmanager
def _pointing_into(text: str) -> Iterator[None]:
    """Turn a `Fault` into an error that shows its place in the text."""
    try:
        yield
    except Fault as fault:
        raise InvalidQuery(fault.shown_in(text)) from None
