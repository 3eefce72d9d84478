"""What SQL does with a table of groups once it is aggregated, as a list of steps.

A step reads columns by name, and may add one. Column i of the noisy `Table` is called `str(i)`. No
name is used twice in a query, so an outer query simply goes on where its subquery stopped.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from apexdp.v1 import workload_pb2


class Column(NamedTuple):
    """What is known about a column before any value is."""

    name: str
    kind: str  # integer, number, text, boolean, date or timestamp
    noisy: bool  # its values may depend on the noise
    seconds: int | None = None  # in its unit, if it is a length of time
    width: int = 0  # the most bytes of a text

    @property
    def is_given(self) -> bool:
        """Whether it is a column of the noisy table, which no step adds."""
        return self.name.isdigit()


class Key(NamedTuple):
    """A column to sort by."""

    column: str
    descending: bool = False
    nulls_first: bool = False


class Extent(NamedTuple):
    """A window's frame, as offsets from the current row. None is unbounded."""

    by_rows: bool  # the offsets count rows, and are not differences of the sort key
    first: int | None
    last: int | None

    @property
    def holds_current(self) -> bool:
        """Whether every row is in its own frame."""
        return (self.first or 0) <= 0 <= (self.last or 0)


WHOLE_PARTITION = Extent(by_rows=False, first=None, last=None)
# The kinds of `Summary` that work on any frame. The others read whole partitions.
FRAMED = ("count", "sum", "average", "minimum", "maximum")


class Summary(NamedTuple):
    """An aggregate over noisy rows."""

    kind: str  # count, sum, average, minimum, maximum, variance, deviation or quantile
    argument: str | None  # None for COUNT(*)
    filter: str | None = None
    distinct: bool = False
    sample: bool = False  # a variance or deviation divides by n - 1
    share: float = 0.5  # which quantile
    interpolated: bool = False  # a quantile may lie between two values


class Rank(NamedTuple):
    """A window function of a row's place in its partition."""

    kind: str  # row_number, rank, dense_rank, percent_rank, cume_dist or ntile
    tiles: int = 1


class Pick(NamedTuple):
    """The value in the first or last row of a frame. LAG and LEAD have frames of one row."""

    argument: str
    last: bool = False
    default: str | None = None  # the column that stands in if the frame is empty


class Compute(NamedTuple):
    """Adds a function of each row's columns."""

    result: Column
    expression: workload_pb2.Expression
    # Pairs of a column and a total that includes it. Their ratio has a narrower interval.
    shares: frozenset[tuple[str, str]] = frozenset()


class Over(NamedTuple):
    """Adds a window function."""

    result: Column
    function: Summary | Rank | Pick
    partition: tuple[str, ...]
    ordering: tuple[Key, ...]
    extent: Extent


class Filter(NamedTuple):
    """Keeps the rows in which a column is true."""

    condition: str
    clause: str  # WHERE, HAVING or QUALIFY


class Group(NamedTuple):
    """Replaces the rows by their groups. Only the keys and the added columns remain."""

    keys: tuple[str, ...]
    sets: tuple[tuple[str, ...], ...]  # of keys. There is one, except for ROLLUP and the like
    summaries: Mapping[str, Summary]  # by the name of the added column
    groupings: Mapping[str, tuple[str, ...]]  # likewise, the arguments of each GROUPING(...)


class Distinct(NamedTuple):
    """Keeps the first of the rows that agree in these columns."""

    columns: tuple[str, ...]


class Sort(NamedTuple):
    """Sorts the rows. Those that tie keep their order."""

    keys: tuple[Key, ...]


class Slice(NamedTuple):
    """LIMIT and OFFSET."""

    offset: int
    limit: int | None


Step: TypeAlias = Compute | Over | Filter | Group | Distinct | Sort | Slice


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One SELECT's steps, and the columns that it returns."""

    steps: tuple[Step, ...]
    names: list[str]  # as SQL calls the columns
    columns: list[Column]
    depth: int  # how many stages come before this one
    rows: int  # the most rows that it can hold, with those that are not shown
    shown: int  # the most rows that it can return
    shares: frozenset[tuple[str, str]]  # as in `Compute`
    work: int  # of this stage and all before it, in the units of `outputs.limits`
