"""What the client returns. `to_dict()` gives the JSON that the `apex` command prints."""

from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any, Self

from apexdp._errors import ApexError
from apexdp._schema import TYPE_NAMES, constant
from apexdp.v1 import analyzer_pb2, schema_pb2


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _plain(number: float) -> int | float:
    return int(number) if number.is_integer() else number


@dataclass(frozen=True)
class Budget:
    """A privacy budget. `spent` includes what running queries have reserved."""

    total: float
    spent: float
    remaining: float

    @classmethod
    def _read(cls, message: analyzer_pb2.Budget) -> Self:
        return cls(message.total, message.spent, message.remaining)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Bin:
    """One bin of an answer. Iceberg and top-k answers have no `value`."""

    index: int
    label: str
    value: int | float | None

    @classmethod
    def _read_all(cls, answer: analyzer_pb2.Answer) -> list[Self]:
        return [
            cls(each.index, each.label, _plain(each.value) if each.HasField("value") else None)
            for each in answer.bins
        ]

    def to_dict(self) -> dict[str, Any]:
        return _present({"index": self.index, "label": self.label, "value": self.value})


@dataclass(frozen=True)
class Answer:
    """A noisy answer that is within `error` with probability `confidence`."""

    mechanism: str
    epsilon: float
    error: float
    confidence: float
    threshold: float | None
    limit: int | None
    bins: list[Bin]
    budget: Budget
    request_id: str
    replayed: bool  # it is the stored answer to an earlier request with this id
    max_rows: int | None  # the accuracy is about the kept rows: at most so many of each person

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
            Bin._read_all(answer),
            Budget._read(reply.budget),
            reply.request_id,
            reply.replayed,
            answer.max_rows or None,
        )

    def to_dict(self) -> dict[str, Any]:
        return _present(
            {
                "status": "answered",
                "mechanism": self.mechanism,
                "epsilon": self.epsilon,
                "error": self.error,
                "confidence": self.confidence,
                "threshold": self.threshold,
                "limit": self.limit,
                "max_rows": self.max_rows,
                "bins": [each.to_dict() for each in self.bins],
                "budget": self.budget.to_dict(),
                "request_id": self.request_id,
            }
        )


class QueryDenied(ApexError):
    """No mechanism's worst case fits what is left. Nothing was charged."""

    reason = "QUERY_DENIED"

    def __init__(self, needed: float, budget: Budget, request_id: str) -> None:
        super().__init__(needed, budget, request_id)
        self.needed = needed
        self.budget = budget
        self.request_id = request_id

    def __str__(self) -> str:
        left = self.budget.remaining
        mend = "Allow a larger ERROR or a lower CONFIDENCE." if left else "The budget is used up."
        return (
            f"Denied: this query needs ε = {self.needed:.6g}, and {left:.6g} is left. "
            f"Nothing was charged. {mend}"
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "status": "denied",
            "needed": self.needed,
            "budget": self.budget.to_dict(),
            "request_id": self.request_id,
        }


@dataclass(frozen=True)
class MechanismQuote:
    """The least and the most that one mechanism can cost."""

    mechanism: str
    epsilon_lower: float
    epsilon_upper: float


@dataclass(frozen=True)
class Quote:
    """A query's price under each mechanism. `chosen` is None if it would be denied."""

    chosen: str | None
    quotes: list[MechanismQuote]
    bins: int
    sensitivity: int
    budget: Budget

    @classmethod
    def _read(cls, reply: analyzer_pb2.QuoteResponse) -> Self:
        quotes = [
            MechanismQuote(each.mechanism, each.epsilon_lower, each.epsilon_upper)
            for each in reply.quotes
        ]
        budget = Budget._read(reply.budget)
        return cls(reply.chosen or None, quotes, reply.bins, reply.sensitivity, budget)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Column:
    """One column of a public schema."""

    name: str
    type: str
    min: int | float | date | None
    max: int | float | date | None
    values: list[str] | None

    @classmethod
    def _read(cls, column: schema_pb2.Column) -> Self:
        def bound(value: schema_pb2.Value) -> Any:
            found = constant(value) if value.WhichOneof("kind") else None
            if isinstance(found, Decimal):
                return int(found) if value.HasField("integer") else value.number
            return found

        kind, values = TYPE_NAMES[column.type], list(column.values) or None
        return cls(column.name, kind, bound(column.min), bound(column.max), values)

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value.isoformat() if isinstance(value, date) else value
            for name, value in _present(asdict(self)).items()
        }


@dataclass(frozen=True)
class Dataset:
    """A public schema. `rows` is None unless the owner declared it."""

    name: str
    rows: int | None
    mode: str
    response_seconds: float | None
    max_rows: int | None  # if set, ε covers a person, of whom so many rows are kept
    columns: list[Column]

    @classmethod
    def _read(cls, dataset: schema_pb2.Dataset) -> Self:
        return cls(
            dataset.name,
            dataset.rows if dataset.HasField("rows") else None,
            "pessimistic" if dataset.mode == schema_pb2.MODE_PESSIMISTIC else "optimistic",
            dataset.response_seconds or None,
            dataset.person.max_rows or None,
            [Column._read(column) for column in dataset.columns],
        )

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "columns": [column.to_dict() for column in self.columns]}


@dataclass(frozen=True)
class HistoryEntry:
    """One request in the ledger. `epsilon` is what it counts as."""

    request_id: str
    asked_at: datetime
    query: str
    state: str
    mechanism: str
    epsilon: float
    epsilon_upper: float
    bins: list[Bin] | None
    analyst: str | None  # None for the owner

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
        )

    def to_dict(self) -> dict[str, Any]:
        bins = None if self.bins is None else [each.to_dict() for each in self.bins]
        return _present({**vars(self), "asked_at": self.asked_at.isoformat(), "bins": bins})
