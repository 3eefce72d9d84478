"""Answers, denials and history entries, as the client returns them."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Self

from apexdp._errors import ApexError
from apexdp._fields import Plain, Result, as_json, basis_name, plain
from apexdp._prices import Budget, guarantee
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
class Aggregate(Result):
    """The statistic that is computed for each bin, and its error bound."""

    kind: str  # "count", "sum", "average" or "quantile", whose error is in ranks
    name: str
    error: float
    min_count: int | None  # an average's bound holds for bins with at least this many values
    grid: float | None  # each value of a sum or an average was rounded to a multiple of this

    @classmethod
    def _read(cls, message: analyzer_pb2.Aggregate) -> Self | None:
        if not message.kind:
            return None
        kind = analyzer_pb2.AggregateKind.Name(message.kind).removeprefix("AGGREGATE_KIND_").lower()
        return cls(
            kind, message.name, message.error, message.min_count or None, message.grid or None
        )


@dataclass(frozen=True)
class Answer(Result):
    """A noisy answer that is within `error` with probability `confidence`."""

    mechanism: str
    epsilon: float
    error: float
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

    @classmethod
    def _read(cls, reply: analyzer_pb2.AskResponse) -> Self:
        answer, goal = reply.answer, reply.answer.goal
        return cls(
            answer.mechanism,
            answer.epsilon,
            goal.error,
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
        )

    def to_dict(self) -> dict[str, Any]:
        """The answer as JSON, with the `status` "answered"."""
        fields = {"status": "answered"} | super().to_dict()
        del fields["replayed"]  # so that a retry prints the same as the first attempt
        return fields

    def to_pandas(self) -> "DataFrame":
        """A data frame with a row for each bin.

        Its columns are the GROUP BY items or the label, then `value`, `low` and `high` if the
        answer has values.
        """
        from apexdp._notebook import frame

        return frame(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the values as bars with their error bounds, on these axes or on new ones."""
        from apexdp._notebook import plot

        return plot(self, ax)

    def _repr_html_(self) -> str:
        from apexdp._notebook import html

        return html(self)


class QueryDenied(ApexError):
    """The query was refused, because every mechanism could cost more than is left.

    Nothing was charged. `needed` is the ε that would have had to be left. `error` is the smallest
    ERROR at which the query would be answered now, or None.
    """

    reason = "QUERY_DENIED"

    def __init__(self, needed: float, budget: Budget, request_id: str, error: float | None) -> None:
        super().__init__(needed, budget, request_id, error)
        self.needed = needed
        self.budget = budget
        self.request_id = request_id
        self.error = error

    def __str__(self) -> str:
        fix = "No ERROR would be answered now."
        if self.error is not None:
            fix = f"ERROR {Decimal(repr(self.error)).normalize():f} would be answered now."
        return (
            f"Denied: this query needs ε = {self.needed:.6g}, and {self.budget.remaining:.6g} is "
            f"left. Nothing was charged. {fix}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The denial as JSON, with the `status` "denied"."""
        return {"status": "denied", **as_json(vars(self))}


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

    @classmethod
    def _read(cls, entry: analyzer_pb2.HistoryEntry) -> Self:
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
        )

    def _answer(self, budget: Budget) -> Answer:
        """The full `Answer` of an answered entry, rebuilt without a call to the server."""
        reply = analyzer_pb2.AskResponse(request_id=self.request_id, answer=self._stored)
        return replace(Answer._read(reply), budget=budget, replayed=True)
