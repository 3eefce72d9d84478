"""Aggregates: what a query computes for each of its bins."""

from dataclasses import dataclass, field
from decimal import Decimal

from analyzer_service.query.conditions import EVERY_ROW, RowSet
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_UNITS

# The SQL functions that read many rows, with the kind of aggregate that each one is.
AGGREGATE_KINDS = {
    name: kind
    for kind, names in {
        "count": "COUNT COUNT_IF COUNTIF REGR_COUNT",
        "distinct": "APPROX_COUNT_DISTINCT",
        "sum": "SUM",
        "average": "AVG MEAN",
        "variance": "VARIANCE VAR_SAMP VAR_POP",
        "deviation": "STDDEV STDDEV_SAMP STDDEV_POP",
        "covariance": "COVAR COVAR_SAMP COVAR_POP",
        "correlation": "CORR",
        "slope": "REGR_SLOPE",
        "intercept": "REGR_INTERCEPT",
        "quantile": "MEDIAN QUANTILE QUANTILE_CONT QUANTILE_DISC PERCENTILE_CONT PERCENTILE_DISC "
        "APPROX_QUANTILE",
        "minimum": "MIN",
        "maximum": "MAX",
    }.items()
    for name in names.split()
}
# Aggregates of other databases that are refused, with the reason.
REFUSED_AGGREGATES = {
    name: reason
    for names, reason in {
        "ANY_VALUE ARBITRARY FIRST LAST ARG_MIN ARG_MAX MIN_BY MAX_BY ARRAY_AGG LIST STRING_AGG "
        "GROUP_CONCAT LISTAGG": "would show the values of private rows. GROUP BY the column",
        "BOOL_AND BOOL_OR EVERY BIT_AND BIT_OR BIT_XOR PRODUCT": "can be decided by one private "
        "row. Count the rows with COUNT(*) FILTER (WHERE ...)",
        "MODE": "is not implemented. GROUP BY the column, with ORDER BY COUNT(*) DESC LIMIT 1",
        "REGR_R2": "is not implemented. Write POWER(CORR(y, x), 2)",
        "SKEWNESS KURTOSIS MAD ENTROPY REGR_AVGX REGR_AVGY REGR_SXX REGR_SXY REGR_SYY": "is not "
        "implemented. Work it out from averages, or from the counts of a HISTOGRAM",
    }.items()
    for name in names.split()
}
AGGREGATE_NAMES = frozenset({*AGGREGATE_KINDS, *REFUSED_AGGREGATES})
# The functions that are used only with OVER.
WINDOW_NAMES = frozenset(
    {"ROW_NUMBER", "RANK", "DENSE_RANK", "PERCENT_RANK", "CUME_DIST", "NTILE"}
    | {"LAG", "LEAD", "FIRST_VALUE", "LAST_VALUE"}
)


@dataclass(frozen=True)
class Argument:
    """A value of one row that an aggregate reads, with public bounds to which it is clamped."""

    term: Term  # a column of the dataset, or an expression of them
    low: Decimal  # for a date, in days since 1970, and for a timestamp in microseconds
    high: Decimal
    whole: bool  # every value is a whole number, as booleans, dates and timestamps are too

    @property
    def has_integer_sums(self) -> bool:
        """Whether its values are whole, and small enough for any sum to fit 64 bits."""
        return self.whole and max(abs(self.low), abs(self.high)) <= MAX_UNITS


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
