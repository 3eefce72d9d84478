"""Answers and history entries, as the client returns them."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Self

from apexdp import _exports
from apexdp._fields import Cell, Interval, Plain, Result, as_json, basis_name, plain, table_of
from apexdp._prices import Aggregate, Budget, guarantee
from apexdp.v1 import analyzer_pb2

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


def _whole(number: float) -> int | float:
    return int(number) if number.is_integer() and abs(number) < 2**63 else number


@dataclass(frozen=True)
class Bin(Result):
    """One bin of an answer: a group of rows, with its noisy value.

    `value` is None if the query only chooses bins, by a threshold or as the top k.
    """

    index: int
    label: str
    value: int | float | None
    low: int | float | None  # the interval of an average, or of a quantile on a coarse grid
    high: int | float | None
    keys: dict[str, Plain | None] | None  # for a SELECT, its value in each GROUP BY item

    @classmethod
    def _read_all(cls, answer: analyzer_pb2.Answer) -> list[Self]:
        names = list(answer.key_names)
        return [
            cls(
                each.index,
                each.label,
                _whole(each.value) if each.HasField("value") else None,
                _whole(each.low) if each.HasField("low") else None,
                _whole(each.high) if each.HasField("high") else None,
                dict(zip(names, map(plain, each.keys), strict=True)) if names else None,
            )
            for each in answer.bins
        ]


@dataclass(frozen=True)
class Answer(Result):
    """A noisy result. With probability `confidence`, all its `intervals` hold the true values.

    `rows` is what SQL would return. A query for one aggregate by group also has `bins`.
    """

    mechanism: str
    epsilon: float
    error: float | None  # None if no single error applies, as for an average under SPEND
    confidence: float
    threshold: float | None
    limit: int | None
    max_rows: int | None  # if set, the answer describes at most this many rows of each person
    reused: bool  # whether it came from a stored answer, tightened or not
    basis: str  # "fresh", "stored", "tightened" or "family": see `MechanismQuote`
    guarantee: str  # "pure" for ε, or "approximate" for (ε, δ)
    delta: float | None
    rho: float | None  # under (ε, δ), the charge in ρ, the unit that the ledger adds up
    aggregate: Aggregate | None  # what the bins' values are
    chosen_by: Aggregate | None  # what the threshold or the limit was applied to
    bins: list[Bin]
    budget: Budget
    request_id: str
    replayed: bool  # whether this repeats the answer to an earlier request with the same id
    notes: list[str] = field(default_factory=list)  # sentences to show with it
    columns: list[str] = field(default_factory=list)
    rows: list[list[Cell]] = field(default_factory=list)
    intervals: list[list[Interval]] = field(default_factory=list)  # one for each cell of `rows`
    aggregates: list[Aggregate] = field(default_factory=list)  # all that were measured
    spend: float | None = None  # the ε that the query's SPEND allowed
    _kinds: list[str] = field(default_factory=list, repr=False, compare=False)  # as in `Table`

    @classmethod
    def _read(cls, reply: analyzer_pb2.AskResponse) -> Self:
        answer, goal = reply.answer, reply.answer.goal
        table = table_of(answer)
        return cls(
            answer.mechanism,
            answer.epsilon,
            goal.error or None,
            goal.confidence,
            goal.threshold if goal.HasField("threshold") else None,
            goal.limit if goal.HasField("limit") else None,
            answer.max_rows or None,
            answer.basis in (analyzer_pb2.BASIS_STORED, analyzer_pb2.BASIS_TIGHTENED),
            basis_name(answer.basis),
            guarantee(answer.delta),
            answer.delta or None,
            answer.rho if answer.delta else None,
            Aggregate._read(answer.values),
            Aggregate._read(answer.chosen_by),
            Bin._read_all(answer),
            Budget._read(reply.budget),
            reply.request_id,
            reply.replayed,
            list(answer.notes),
            columns=table.columns,
            rows=table.rows,
            intervals=table.intervals,
            aggregates=Aggregate._read_all(answer.aggregates),
            spend=answer.spend or None,
            _kinds=table.kinds,
        )

    def to_dict(self) -> dict[str, Any]:
        """The answer as JSON, with the `status` "answered". `error` is there even if it is None."""
        return self._json()

    def _json(self, *without: str) -> dict[str, Any]:
        # Without `replayed`, a retry prints the same as the first attempt.
        fields: dict[str, Any] = as_json(self, without={"replayed", *without})
        return {"status": "answered"} | fields | {"error": self.error}

    def to_pandas(self) -> "DataFrame":
        """A data frame with a row for each bin, or `rows_to_pandas()` if the query has no bins.

        The columns for bins are the GROUP BY items or the label, then `value`, `low` and `high` if
        the answer has values.
        """
        if not (self.aggregate or self.chosen_by):
            return self.rows_to_pandas()
        return self._described(_exports.frame_of_bins(self))

    def rows_to_pandas(self, *, intervals: bool = False) -> "DataFrame":
        """`rows` as a data frame. `intervals` adds NAME_low and NAME_high to each noisy column."""
        return self._described(_exports.frame_of_rows(self, intervals=intervals))

    def rows_to_csv(self, *, intervals: bool = False) -> str:
        """The same table as CSV that is safe to open in a spreadsheet. NULL is an empty field."""
        return _exports.csv_of_rows(self, intervals=intervals)

    def _described(self, frame: "DataFrame") -> "DataFrame":
        frame.attrs = dict(self._json("bins", "rows", "intervals").items())
        return frame

    def plot(self, ax: "Axes | None" = None, *, column: str | None = None) -> "Axes":
        """Draw noisy numbers as bars with their intervals, and return the first chart's axes.

        A new figure gets a chart for each noisy column, and `ax` gets that of the first one.
        `column` names the only one to draw.
        """
        from apexdp._notebook import plot

        return plot(self, ax, column)

    def _repr_html_(self) -> str:
        from apexdp._notebook import html

        return html(self)


@dataclass(frozen=True)
class HistoryEntry(Result):
    """One past request and its outcome. `epsilon` is what it counts as in the caller's budget."""

    request_id: str
    asked_at: datetime
    query: str
    state: str  # "settled" (answered), "denied", "reserved", "released", "forfeited" or "declared"
    mechanism: str
    epsilon: float
    epsilon_upper: float  # the most that the mechanism could have cost
    bins: list[Bin] | None
    analyst: str | None  # None for the owner
    spent: float | None  # the total spent from the caller's budget when this request ended
    basis: str | None
    _stored: analyzer_pb2.Answer = field(repr=False, compare=False)
    # These are as in `Answer`. Like `bins`, they are None unless the request was answered.
    columns: list[str] | None = None
    rows: list[list[Cell]] | None = None
    intervals: list[list[Interval]] | None = None
    notes: list[str] | None = None

    @classmethod
    def _read(cls, entry: analyzer_pb2.HistoryEntry) -> Self:
        table = table_of(entry.answer) if entry.HasField("answer") else None
        return cls(
            entry.request_id,
            entry.asked_at.ToDatetime(UTC),
            entry.query,
            analyzer_pb2.EntryState.Name(entry.state).removeprefix("ENTRY_STATE_").lower(),
            entry.mechanism,
            entry.epsilon,
            entry.epsilon_upper,
            Bin._read_all(entry.answer) if entry.HasField("answer") else None,
            entry.analyst or None,
            entry.spent if entry.HasField("spent") else None,
            basis_name(entry.answer.basis) if entry.HasField("answer") else None,
            entry.answer,
            columns=table.columns if table else None,
            rows=table.rows if table else None,
            intervals=table.intervals if table else None,
            notes=list(entry.answer.notes) if table else None,
        )

    def _answer(self, budget: Budget) -> Answer:
        """The full `Answer` of an answered entry, rebuilt without a call to the server."""
        reply = analyzer_pb2.AskResponse(request_id=self.request_id, answer=self._stored)
        return replace(Answer._read(reply), budget=budget, replayed=True)
