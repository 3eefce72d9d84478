"""Budgets, quotes and advice, as the client returns them."""

from dataclasses import dataclass
from typing import Any, Self

from apexdp._fields import Result, basis_name
from apexdp.v1 import analyzer_pb2


def guarantee(delta: float) -> str:
    return "approximate" if delta else "pure"


@dataclass(frozen=True)
class Budget(Result):
    """A privacy budget. `spent` includes what running queries have reserved."""

    total: float
    spent: float
    remaining: float
    plain_sum: float  # what would have been spent without reuse and regions
    saved: float  # plain_sum less spent. Negative while reuse has cost more than it has saved
    guarantee: str  # "pure" for ε, or "approximate" for (ε, δ)
    delta: float | None
    rho_total: float | None  # under (ε, δ), the ledger adds up ρ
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
    """The least and the most that one mechanism would be charged now."""

    mechanism: str
    epsilon_lower: float
    epsilon_upper: float
    basis: str  # "fresh", "stored", "tightened" or "family"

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
    sensitivity: int
    budget: Budget

    @classmethod
    def _read(cls, reply: analyzer_pb2.QuoteResponse) -> Self:
        quotes, budget = list(map(MechanismQuote._read, reply.quotes)), Budget._read(reply.budget)
        return cls(reply.chosen or None, quotes, reply.bins, reply.sensitivity, budget)

    def to_dict(self) -> dict[str, Any]:
        return {"chosen": None} | super().to_dict()


@dataclass(frozen=True)
class Price(Result):
    """A query's price at one ERROR."""

    error: float
    query: str  # with that ERROR, ready to ask
    quote: MechanismQuote
    fits: bool  # it would be answered now
    times: int  # how many such queries fit, if each draws new noise about the same rows

    @classmethod
    def _read(cls, price: analyzer_pb2.Price) -> Self:
        quote = MechanismQuote._read(price.quote)
        return cls(price.error, price.text, quote, price.fits, price.times)


@dataclass(frozen=True)
class Advice(Result):
    """What accuracy costs. `best` is the least ERROR that the spend buys, or None."""

    error: float  # the query's own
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
        return {"best": None} | super().to_dict()
