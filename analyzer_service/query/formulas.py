"""Public formulas: how a query's noisy cells become its answer.

They are only descriptions. `results` applies them, which costs no budget and reads no row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from analyzer_service.query.layouts import BinListing, Grouping, Layout
from analyzer_service.query.quantiles import Quantiles
from analyzer_service.query.stages import Stage
from apexdp.v1 import analyzer_pb2, query_pb2


@dataclass(frozen=True)
class Count:
    """A bin's value is its noisy cell. Several counts can share a measurement, as lists."""

    at: int = 0  # which of them this is
    of: int = 1  # how many there are


@dataclass(frozen=True)
class Sum:
    """A bin's value is its noisy cell times `step`, because sums are added in whole steps."""

    step: Fraction
    whole: bool  # the values are integers


class Factor(NamedTuple):
    """One value that splits a row's weight, as the message `Moment` describes."""

    low: float
    high: float
    degree: int
    whole: bool


@dataclass(frozen=True, kw_only=True)
class Histogram:
    """A few cells for each bin, among which each row splits the same total weight."""

    total: int
    factors: tuple[Factor, ...]
    exact: bool  # no weight is rounded
    # Set if the cells are the two sums of a paired measure: the step to which values are rounded.
    step: Fraction | None = None
    least: int = 0  # their lower bound, in steps
    rounding: float = 0  # the most that this moves a value

    @property
    def cells(self) -> int:
        """How many cells a bin has."""
        return math.prod(factor.degree + 1 for factor in self.factors)


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """A bin's value is a statistic of its histogram: a count, a sum, an average, a variance..."""

    histogram: Histogram
    kind: str  # as in `Aggregate`
    sample: bool = False
    whole: bool = False  # its values are integers
    swapped: bool = False  # the aggregate's two arguments are the factors in the other order
    min_count: int = 0  # a bin that may have this many values is never NULL for being small


@dataclass(frozen=True)
class Rank:
    """A bin's value is one of the quantiles that its measurement found."""

    quantiles: Quantiles
    at: int


Formula: TypeAlias = Count | Sum | Statistic | Rank


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """One aggregate's value for each bin."""

    measurement: int  # the index of the measurement whose cells it reads
    formula: Formula
    # Its name and its accuracy, for the answer. Under SPEND, the error is not known yet, and is 0.
    description: analyzer_pb2.Aggregate
    counts_all: bool = False  # it is COUNT(*), so it shows which bins are empty
    rounding: float = 0  # for a sum under SPEND: the most that its grid moves one row's value
    hidden: bool = False  # the query does not name it


@dataclass(frozen=True, eq=False)
class Selection:
    """Which bins a HAVING, or an ORDER BY with a LIMIT, chooses."""

    column: Column
    # Set if the column's values are compared afterwards, by this goal's threshold or limit.
    # Otherwise the mechanism chooses the bins itself, and the column has no values.
    compared: query_pb2.Goal | None = None


class SingleValue(NamedTuple):
    """What the field `bins` of an answer holds. Only a query with one aggregate has that field."""

    listing: BinListing
    column: Column | None  # whose values it has
    selection: Selection | None


@dataclass(frozen=True, kw_only=True)
class Formulas:
    """All that a query does with its noisy cells."""

    goal: query_pb2.Goal  # as the analyst stated it
    layout: Layout  # the rows of the table that the stages read, and its first columns
    columns: list[Column | Grouping]  # its further columns
    selection: Selection | None  # if set, the table has only the rows that this chooses
    stages: Sequence[Stage]  # the SELECT, and each query around it
    single_value: SingleValue | None
    notes: Sequence[str]  # that do not depend on the noise
