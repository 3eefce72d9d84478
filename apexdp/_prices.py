"""Budgets, quotes, advice and denials, as the client returns them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import ROUND_DOWN, Context, Decimal
from typing import Any, Self

from apexdp._errors import ApexError
from apexdp._fields import Result, as_json, basis_name
from apexdp.v1 import analyzer_pb2


def guarantee(delta: float) -> str:
    """The name of the privacy guarantee: "pure" for ε alone, or "approximate" for (ε, δ)."""
    return "approximate" if delta else "pure"


@dataclass(frozen=True)
class Budget(Result):
    """A privacy budget, in ε. `spent` includes what running queries have reserved."""

    total: float
    spent: float
    remaining: float
    plain_sum: float  # what would have been spent without reuse and regions
    saved: float  # plain_sum minus spent, which is negative if reuse has cost more than it saved
    guarantee: str  # "pure" for ε, or "approximate" for (ε, δ)
    delta: float | None
    rho_total: float | None  # under (ε, δ), charges are added up in the unit ρ, not in ε
    rho_spent: float | None

    @classmethod
    def _read(cls, budget: analyzer_pb2.Budget) -> Self:
        return cls(
            budget.total,
            budget.spent,
            budget.remaining,
            budget.plain_sum,
            round(budget.plain_sum - budget.spent, 15),
            guarantee(budget.delta),
            budget.delta or None,
            budget.rho_total if budget.delta else None,
            budget.rho_spent if budget.delta else None,
        )


@dataclass(frozen=True)
class Aggregate(Result):
    """A statistic that is computed for each group, and its error bound."""

    kind: str  # such as "count", "sum", "average", "variance" or "quantile"
    name: str
    # None if only its intervals say how accurate it is. It is in ranks for a quantile, a minimum
    # and a maximum.
    error: float | None
    min_count: int | None  # an average's bound holds for bins with at least this many values
    grid: float | None  # each value of a sum or an average was rounded to a multiple of this

    @classmethod
    def _read(cls, message: analyzer_pb2.Aggregate) -> Self | None:
        if not message.kind:
            return None
        kind = analyzer_pb2.AggregateKind.Name(message.kind).removeprefix("AGGREGATE_KIND_").lower()
        error = message.error or None
        return cls(kind, message.name, error, message.min_count or None, message.grid or None)

    @classmethod
    def _read_all(cls, messages: Iterable[analyzer_pb2.Aggregate]) -> list[Self]:
        return [found for each in messages if (found := cls._read(each))]


@dataclass(frozen=True)
class MechanismQuote(Result):
    """The least and the most that a query would cost now, if this mechanism answered it.

    `basis` says where the noise would come from. "fresh" is new noise, and "stored" is a stored
    answer. "tightened" is a stored answer made more accurate, for the difference in price. "family"
    is one run that answers all ranges of a column, so that later ranges are free.
    """

    mechanism: str
    epsilon_lower: float
    epsilon_upper: float
    basis: str

    @classmethod
    def _read(cls, quote: analyzer_pb2.MechanismQuote) -> Self:
        return cls(
            quote.mechanism, quote.epsilon_lower, quote.epsilon_upper, basis_name(quote.basis)
        )


@dataclass(frozen=True)
class Quote(Result):
    """A query's price under each mechanism. `chosen` is None if it would be denied."""

    chosen: str | None
    quotes: list[MechanismQuote]
    bins: int
    sensitivity: int  # the most bins that one row can fall in, or an upper bound on that
    budget: Budget
    aggregates: list[Aggregate] = field(default_factory=list)  # with the accuracy of each

    @classmethod
    def _read(cls, reply: analyzer_pb2.QuoteResponse) -> Self:
        quotes, budget = list(map(MechanismQuote._read, reply.quotes)), Budget._read(reply.budget)
        aggregates = Aggregate._read_all(reply.aggregates)
        return cls(reply.chosen or None, quotes, reply.bins, reply.sensitivity, budget, aggregates)

    def to_dict(self) -> dict[str, Any]:
        """The quote as JSON. `chosen` is present even if it is None."""
        return {"chosen": None} | super().to_dict()


@dataclass(frozen=True)
class Price(Result):
    """A query's price at one ERROR."""

    error: float
    query: str  # the query's text with that ERROR, ready to pass to `ask`
    quote: MechanismQuote
    fits: bool  # whether enough budget is left for it
    times: int  # how many such queries fit, if each draws new noise about the same rows

    @classmethod
    def _read(cls, price: analyzer_pb2.Price) -> Self:
        quote = MechanismQuote._read(price.quote)
        return cls(price.error, price.text, quote, price.fits, price.times)


@dataclass(frozen=True)
class Advice(Result):
    """A query's price at several values of ERROR.

    `best` is the price at the smallest ERROR that the given spend can pay for, or None.
    """

    error: float  # the ERROR that the query itself states
    prices: list[Price]
    best: Price | None
    budget: Budget

    @classmethod
    def _read(cls, reply: analyzer_pb2.AdviseResponse) -> Self:
        best = Price._read(reply.best) if reply.HasField("best") else None
        return cls(
            reply.error, list(map(Price._read, reply.prices)), best, Budget._read(reply.budget)
        )

    def to_dict(self) -> dict[str, Any]:
        """The advice as JSON. `best` is present even if it is None."""
        return {"best": None} | super().to_dict()


class QueryDenied(ApexError):
    """The query was not run, because it could cost more than is left, or than its SPEND allows.

    Nothing was charged. `needed` is the ε that would have had to be left. `error` is the smallest
    ERROR at which the query would be answered now, or None. `cap` is the ε of the query's SPEND if
    that is why it was denied, and otherwise None.
    """

    reason = "QUERY_DENIED"

    def __init__(
        self,
        needed: float,
        budget: Budget,
        request_id: str,
        error: float | None,
        cap: float | None = None,
    ) -> None:
        super().__init__(needed, budget, request_id, error, cap)
        self.needed = needed
        self.budget = budget
        self.request_id = request_id
        self.error = error
        self.cap = cap
        self._clause = "ERROR"  # or "SPEND" or "ERROR by alias": what sets the query's accuracy

    def __str__(self) -> str:
        limit = f"{self.budget.remaining:.6g} is left"
        if self.cap is not None:
            limit = f"its SPEND allows {self.cap:.6g}"
        return (
            f"Denied: this query needs ε = {self.needed:.6g}, and {limit}. Nothing was charged. "
            f"{self._fix()}"
        )

    def _fix(self) -> str:
        """A sentence on what to ask instead."""
        left = self.budget.remaining
        if self.error is not None:
            return f"ERROR {Decimal(repr(self.error)).normalize():f} would be answered now."
        if self.cap is not None and self.needed <= left:
            return "Raise its SPEND, or accept a larger error."
        if self._clause == "SPEND" and left:
            return f"Lower its SPEND to {rounded_down(left, 3)} or less."
        if self._clause == "ERROR by alias" and left:
            return "Accept larger errors, or replace them with a SPEND that fits."
        if self._clause == "ERROR" and self.cap is None:
            return "No ERROR would be answered now."
        return "Accept a larger error." if left else "Only the owner can raise the budget."

    def to_dict(self) -> dict[str, Any]:
        """The denial as JSON, with the `status` "denied". It has a `cap` only if that is set."""
        fields = {name: value for name, value in vars(self).items() if name[0] != "_"}
        if self.cap is None:
            del fields["cap"]
        return {"status": "denied", **as_json(fields)}


def rounded_down(epsilon: float, digits: int) -> str:
    """An ε as it is written after SPEND, rounded down to so many significant digits."""
    return f"{Context(digits, ROUND_DOWN).create_decimal(repr(epsilon)).normalize():f}"
