"""The logical query: what a query means, once its names are resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from analyzer_service.language.binding.goals import Accuracy
from analyzer_service.language.syntax import Node
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.conditions import RowSet
from analyzer_service.query.layouts import BinListing, Grouping, Layout
from analyzer_service.query.stages import Stage
from apexdp.v1 import query_pb2, schema_pb2, workload_pb2


class Bins(NamedTuple):
    """The sets of rows that are measured, and the rows of the result that they make."""

    sets: list[RowSet]
    leftovers: int  # how many of the last ones are leftover bins
    most_a_row: int  # the most that one row can be in, or 0 if that is not known
    layout: Layout
    complete: bool  # no row that passes WHERE is missing from the groups without a word


class Outputs(NamedTuple):
    """The public steps from a table of keys and aggregates to a query's result."""

    inputs: list[Aggregate | Grouping]  # the table's columns, after the keys
    stages: list[Stage]


class Choice(NamedTuple):
    """A HAVING or a LIMIT that a mechanism can decide without giving any values."""

    by: Aggregate
    goal: query_pb2.Goal  # with only its threshold or its limit
    outputs: Outputs  # for a table of just the chosen groups


class SimpleForm(NamedTuple):
    """A query that shows at most one aggregate, with no formula. Its answer also has `bins`."""

    listing: BinListing
    reported: Aggregate | None
    choice: Choice | None


@dataclass(frozen=True, kw_only=True)
class LogicalQuery:
    """A query's bins, the aggregates to compute for them, its formulas and its accuracy."""

    text: str
    dataset: schema_pb2.Dataset
    error_at: Node | None  # the position of ERROR's number in the text, if it has just one
    bins: Bins
    outputs: Outputs | None  # None if only a mechanism can decide its HAVING or LIMIT
    simple: SimpleForm | None
    accuracy: Accuracy
    shown: Sequence[Aggregate]  # the aggregates to which ERROR applies
    chosen_by: Aggregate | None  # the one to which WITHIN applies
    declared: Mapping[Argument, Argument]  # with the declared bounds, where WHERE narrowed them
    notes: Sequence[str]
    # The workload messages that were built so far. They do not depend on the accuracy.
    workloads: dict[object, workload_pb2.Workload] = field(default_factory=dict)
