"""Advice: what a query would cost at other errors, and the least error that fits. It is free."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from analyzer_service.ledger import accounts
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.storage.store import Store
from analyzer_service.planner.candidates import PricedQuery
from analyzer_service.planner.choice import cheapest, choose, with_mechanism
from analyzer_service.planner.planner import Planner
from analyzer_service.planner.plans import QueryPlan
from analyzer_service.planner.search import RoundNumbers, first_that
from apexdp._common.limits import MAX_ROWS
from apexdp._errors import InvalidQuery
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2

_MOST_TIMES = 10**15  # that a query is said to fit
_ERRORS = RoundNumbers(digits=2)  # the only ones that advice considers


@dataclass(frozen=True, kw_only=True)
class Adviser:
    """Advice for one analyst about one query."""

    ledger: Store
    planner: Planner
    analyst: str
    query: PricedQuery
    error: float  # its own ERROR
    at_error: Callable[[float], PricedQuery]  # the same query, with another ERROR

    def best_error(self, *, mechanism: str = "", most: Epsilon | None = None) -> float | None:
        """The least error of two digits that would be answered now, for at most so much ε."""
        room = self._room()
        room = room if most is None else min(room, self._unit.from_epsilon(most))

        @cache
        def fits(number: int) -> bool:
            try:
                plans = self.planner.plans(self.analyst, self.at_error(_ERRORS.at(number)))
                plans_left = with_mechanism(plans, mechanism)
            except InvalidQuery:
                return False
            return self._chosen(plans_left, most) is not None

        # ε is about inversely proportional to the error, and ρ to its square.
        error, cost = self.error, _list_price(self.query)
        ratio = (cost.units + 1) / room.units if room else math.inf
        guess = error * (math.sqrt(ratio) if self._unit.delta else ratio)
        requests = (priced.measurement.request for priced in self.query.splits[0].measurements)
        summed = any(request.HasField("measure") for request in requests)
        low, high = (
            _ERRORS.number_of(max(error / 1e6, 1e-300) if summed else 1),
            _ERRORS.number_of(MAX_ROWS),
        )
        start = min(max(_ERRORS.number_of(min(max(guess, 1e-300), MAX_ROWS)), low), high)
        found = first_that(fits, low=low, high=high, guess=start)
        return None if found is None else _ERRORS.at(found)

    def price_at(self, error: float, most: Epsilon | None = None) -> analyzer_pb2.Price:
        """What the query would cost at an error, and how many times that fits."""
        query = self.at_error(error)
        plans, cost = self.planner.plans(self.analyst, query), _list_price(query)
        chosen = self._chosen(plans, most)
        times = self._room().units // cost.units if cost else _MOST_TIMES
        return analyzer_pb2.Price(
            error=error,
            text=query.text,
            quote=(chosen or cheapest(plans)).quote(self._unit),
            fits=chosen is not None,
            times=min(times, _MOST_TIMES),
        )

    @property
    def _unit(self) -> LossUnit:
        return LossUnit(self.query.dataset.description.delta)

    def _chosen(self, plans: Sequence[QueryPlan], most: Epsilon | None) -> QueryPlan | None:
        """The plan that would run, unless it could cost the analyst more than `most`."""
        with self.ledger.reading() as db:
            chosen = choose(db, plans, query=self.query, analyst=self.analyst)
        if chosen is None or most is None:
            return chosen
        return (
            chosen if chosen.bill.owed_by(self.analyst) <= self._unit.from_epsilon(most) else None
        )

    def _room(self) -> Epsilon:
        """What is left of the budget and the allowance, for the rows in the query's bins."""
        region = self.query.splits[0].measurements[0].footprint.region
        with self.ledger.reading() as db:
            payers = accounts.paying(db, self.query.dataset.key, self.analyst)
            return min(account.limit.less(account.base(region)) for account in payers)


def _list_price(query: PricedQuery) -> Epsilon:
    """A query's worst case if nothing were reused."""
    usual = query.splits[0].list_price
    least = min(split.list_price for split in query.splits)
    return usual if usual * 100 <= least * 101 else least
