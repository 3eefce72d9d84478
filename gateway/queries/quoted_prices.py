"""Prices from quotes, for the queries that advice does not cover: those without a single ERROR."""

from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from apexdp import Client, InvalidQuery, Price, Quote
from apexdp._common.query_text import stated
from apexdp._common.spelling import constant_text

_MOST_TIMES = 10**15
_AROUND = ("0.1", "0.2", "0.5", "1", "2", "5", "10")  # times a query's own SPEND


class Quoted(NamedTuple):
    """A query's quote, and the same as a `Price`, whose `error` is 0 and means nothing."""

    quote: Quote
    price: Price

    @property
    def spend(self) -> str | None:
        """The amount after the query's SPEND, if that alone sets its accuracy."""
        clauses = stated(self.price.query)
        return self.price.query[clauses.spend] if clauses.spend and not clauses.error else None


def of_quote(query: str, quote: Quote) -> Quoted:
    """The price of the mechanism that would run, or else of the one that needs the least."""
    shown = min(quote.quotes, key=lambda each: (each.mechanism != quote.chosen, each.epsilon_upper))
    cost, budget = shown.epsilon_upper, quote.budget
    # Under (ε, δ), charges add up in ρ, which is about proportional to the square of ε.
    ratio = min(budget.remaining / cost, _MOST_TIMES) if cost else _MOST_TIMES
    times = int(min(ratio**2 if budget.delta else ratio, _MOST_TIMES))
    price = Price(error=0, query=query, quote=shown, fits=bool(quote.chosen), times=times)
    return Quoted(quote, price)


def quoted(client: Client, query: str) -> Quoted:
    """A query's price as it is written."""
    return of_quote(query, client.quote(query))


def around(client: Client, query: str) -> list[Quoted]:
    """A query's price, among its prices at other amounts if SPEND sets its accuracy, by amount."""
    own, place = quoted(client, query), stated(query).spend
    if own.spend is None or place is None:
        return [own]
    amount, unit = Decimal(own.spend.rstrip("%").strip()), "%" * own.spend.endswith("%")
    found = []
    for times in map(Decimal, _AROUND):
        other = f"{query[: place.start]}{constant_text(amount * times)}{unit}{query[place.stop :]}"
        with suppress(InvalidQuery):  # the amount is out of range
            found.append(own if times == 1 else quoted(client, other))
    return found
