"""The parts of an answer that are read to show it or to export it.

`Answer` calls the modules that do so, and they describe their input with these protocols instead of
importing `_results`. The members are properties because the real classes are frozen.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

from apexdp._fields import Cell, Interval


class BinLike(Protocol):
    """What is displayed of a `Bin`."""

    @property
    def index(self) -> int:
        """The bin's position in the query's list of bins."""

    @property
    def label(self) -> str:
        """The bin's condition or name."""

    @property
    def value(self) -> float | None:
        """The noisy value, if the answer has values."""

    @property
    def low(self) -> float | None:
        """The lower end of the value's interval, if the server sent one."""

    @property
    def high(self) -> float | None:
        """The upper end of that interval."""

    @property
    def keys(self) -> Mapping[str, object] | None:
        """The bin's value for each GROUP BY item."""


class AggregateLike(Protocol):
    """What is displayed of an `Aggregate`."""

    @property
    def kind(self) -> str:
        """Such as "count", "sum", "average" or "quantile"."""

    @property
    def name(self) -> str:
        """The heading for its values."""

    @property
    def error(self) -> float | None:
        """The error bound, if it has one. For a quantile it is in ranks."""

    @property
    def min_count(self) -> int | None:
        """The fewest values that a bin needs for an average's error bound to hold."""


class AnswerLike(Protocol):
    """What is displayed of an `Answer`."""

    @property
    def epsilon(self) -> float:
        """The privacy loss that was charged."""

    @property
    def confidence(self) -> float:
        """The probability that the error bounds hold."""

    @property
    def threshold(self) -> float | None:
        """The threshold of a HAVING clause."""

    @property
    def limit(self) -> int | None:
        """The k of a top-k query."""

    @property
    def max_rows(self) -> int | None:
        """The most rows that the dataset keeps for one person."""

    @property
    def basis(self) -> str:
        """Where the noise came from: "fresh", "stored", "tightened" or "family"."""

    @property
    def aggregate(self) -> AggregateLike | None:
        """What the bins' values are."""

    @property
    def chosen_by(self) -> AggregateLike | None:
        """What the threshold or the limit was applied to."""

    @property
    def bins(self) -> Sequence[BinLike]:
        """The bins that are reported."""

    @property
    def notes(self) -> list[str]:
        """Sentences to show with the answer."""

    @property
    def columns(self) -> list[str]:
        """The names of the result's columns."""

    @property
    def rows(self) -> list[list[Cell]]:
        """The result, as SQL would return it."""

    @property
    def intervals(self) -> list[list[Interval]]:
        """The interval of each cell of `rows`, or None."""

    @property
    def aggregates(self) -> Sequence[AggregateLike]:
        """Every aggregate that was measured."""

    @property
    def _kinds(self) -> list[str]:
        """The type of each column."""
