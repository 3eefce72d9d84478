"""Budgets, quotes and advice, as the client returns them."""

from dataclasses import dataclass
from typing import Any, Self

from apexdp._fields import Result, basis_name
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

    @classmethod
    def _read(cls, reply: analyzer_pb2.QuoteResponse) -> Self:
        quotes, budget = list(map(MechanismQuote._read, reply.quotes)), Budget._read(reply.budget)
        return cls(reply.chosen or None, quotes, reply.bins, reply.sensitivity, budget)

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
