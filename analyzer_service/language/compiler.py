"""The compiler: parse a query, bind it to a schema, and split it into measurements and formulas."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from analyzer_service.language import syntax
from analyzer_service.language.binding.bin_queries import bind_bin_query
from analyzer_service.language.binding.logical import LogicalQuery
from analyzer_service.language.binding.selects import bind_select
from analyzer_service.language.measuring.split import splits_of
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.parsing.printer import number_text
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.language.tables import dataset_named
from analyzer_service.query.measurements import Split
from apexdp._errors import InvalidQuery, UnknownDataset
from apexdp.v1 import schema_pb2


def bind_query(text: str, describe: Callable[[str], schema_pb2.Dataset]) -> LogicalQuery:
    """Parse and bind a query, or raise `InvalidQuery`. `describe` finds a dataset by its name."""

    def is_dataset(name: str) -> bool:
        try:
            return bool(describe(name))
        except UnknownDataset:
            return False

    with _pointing_into(text):
        query = parse(text)
        if isinstance(query, syntax.BinQuery):
            return bind_bin_query(query, text, Scope(describe(query.dataset.name), text))
        dataset = describe(dataset_named(query, is_dataset).name)
        return bind_select(query, text, Scope(dataset, text))


def split_query(query: LogicalQuery, spend: float = 0) -> list[Split]:
    """The ways to answer a query. `spend` is its SPEND as an ε, if that decides its errors."""
    with _pointing_into(query.text):
        return splits_of(query, spend)


def with_error(query: LogicalQuery, error: float) -> LogicalQuery:
    """The same query at another ERROR, without parsing or binding it again."""
    place = query.error_at
    assert place is not None, "Only a query with a single ERROR can be given another."
    number = number_text(error, "error")
    return replace(
        query,
        text=query.text[: place.start] + number + query.text[place.end :],
        error_at=Node(place.start, place.start + len(number)),
        accuracy=replace(query.accuracy, error=error),
    )


@contextmanager
def _pointing_into(text: str) -> Iterator[None]:
    """Turn a `Fault` into an error that shows its place in the text."""
    try:
        yield
    except Fault as fault:
        raise InvalidQuery(fault.shown_in(text)) from None
