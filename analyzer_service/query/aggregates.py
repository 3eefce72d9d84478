"""Aggregates: what a query computes for each of its bins."""

from dataclasses import dataclass, field
from decimal import Decimal

from analyzer_service.query.conditions import EVERY_ROW, RowSet
from analyzer_service.query.terms import Term


@dataclass(frozen=True)
class Argument:
    """A value of one row that an aggregate reads, with public bounds to which it is clamped."""

    term: Term  # a column of the dataset, or an expression of them
    low: Decimal  # for a date, in days since 1970, and for a timestamp in microseconds
    high: Decimal
    whole: bool  # every value is a whole number, as booleans, dates and timestamps are too


@dataclass(frozen=True, kw_only=True)
class Aggregate:
    """A checked aggregate. Two are equal if they compute the same, whatever their names."""

    kind: str  # a value of the enum `AggregateKind` of analyzer.proto, in lower case
    name: str = field(default="", compare=False)  # its alias, or else its text in the query
    start: int = field(default=0, compare=False)  # its offset in the query's text
    arguments: tuple[Argument, ...] = ()  # none for a count. A slope has y, and then x
    counted: Term | None = None  # what COUNT(x) or COUNT(DISTINCT x) counts
    filter: RowSet = EVERY_ROW  # the rows that pass its FILTER
    distinct: bool = False  # a sum or an average of the different values
    sample: bool = False  # a variance, deviation or covariance divides by n - 1, and not by n
    share: Decimal = Decimal("0.5")  # which quantile: 0.5 is the median
    interpolated: bool = False  # a quantile lies between two values, as MEDIAN's may
    width: Decimal | None = None  # the spacing of the values that a quantile can return, if given
