"""Quotes and advice. They are free, and use only the schema and the ledger."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache

from analyzer_service.ledger import accounts
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.storage.store import Store
from analyzer_service.pipeline.prepared_queries import Priced, Pricing
from analyzer_service.planner.choice import Option, choose, closest, only
from apexdp._common.limits import MAX_ADVISED, MAX_ROWS
from apexdp._errors import InvalidQuery
from apexdp._services.epsilon import Epsilon, written
from apexdp.v1 import analyzer_pb2

_AROUND = ("0.25", "0.5", "1", "2", "4")
_COUNTLESS = 10**15
_RUNGS = 90  # numbers of two digits, from one power of ten to the next


class Advising:
    def __init__(self, ledger: Store, pricing: Pricing) -> None:
        self._ledger = ledger
        self._pricing = pricing

    def quote(
        self, analyst: str, text: str, *, independent: bool = False
    ) -> analyzer_pb2.QuoteResponse:
        priced = self._pricing.price(analyst, text, independent=independent)
        options, dataset = self._pricing.options(analyst, priced), priced.dataset
        fresh = [x for x in options if x.basis == analyzer_pb2.BASIS_FRESH]
        names = dict.fromkeys(x.mechanism for x in [*fresh, *options])
        named = [[x for x in options if x.mechanism == name] for name in names]
        with self._ledger.reading() as db:
            chosen = choose(db, options, dataset, analyst=analyst)
            # Each mechanism is shown once: as it would run if it were named.
            shown = [
                choose(db, options=same, dataset=dataset, analyst=analyst) or closest(same)
                for same in named
            ]
            budget = accounts.budget(db, dataset.key, analyst)
        return analyzer_pb2.QuoteResponse(
            chosen=chosen.mechanism if chosen else "",
            quotes=[option.quote(LossUnit(budget.delta)) for option in shown],
            budget=budget,
            bins=len(priced.query.labels),
            sensitivity=priced.tasks[0].sensitivity,
        )

    def advise(
        self,
        analyst: str,
        text: str,
        *,
        errors: list[float],
        spend: float | None,
        independent: bool,
    ) -> analyzer_pb2.AdviseResponse:
        if len(errors) > MAX_ADVISED or not all(0 < error <= MAX_ROWS for error in errors):
            raise InvalidQuery(f"Give at most {MAX_ADVISED} errors, each from above 0 to 1e15.")
        most = None if spend is None else Epsilon.at_most(written(repr(spend)))
        priced = self._pricing.price(analyst, text, independent=independent)
        own = priced.query.goal.error
        around = [float(Decimal(repr(own)) * Decimal(times)) for times in _AROUND]
        errors = errors or [error for error in around if 0 < error <= MAX_ROWS]
        best = self.best_error(analyst, priced, most=most)
        reply = analyzer_pb2.AdviseResponse(
            prices=[self._price(analyst, priced, error, most=None) for error in errors],
            best=None if best is None else self._price(analyst, priced, error=best, most=most),
            error=own,
        )
        with self._ledger.reading() as db:
            reply.budget.CopyFrom(accounts.budget(db, priced.dataset.key, analyst))
        return reply

    def best_error(
        self, analyst: str, priced: Priced, mechanism: str = "", most: Epsilon | None = None
    ) -> float | None:
        """The least error of two digits that would be answered now, for at most so much ε."""
        unit = LossUnit(priced.dataset.description.delta)
        room = self._room(analyst, priced)
        room = room if most is None else min(room, unit.from_epsilon(most))

        @cache
        def fits(rung: int) -> bool:
            try:
                again = self._pricing.at_error(analyst, priced, _error(rung))
                options = only(self._pricing.options(analyst, again), mechanism)
            except InvalidQuery:
                return False
            return self._chosen(analyst, priced=again, options=list(options), most=most) is not None

        # ε is about inversely proportional to the error, and ρ to its square.
        error, cost = priced.query.goal.error, _fresh_cost(priced)
        ratio = (cost.units + 1) / room.units if room else math.inf
        guess = error * (math.sqrt(ratio) if unit.delta else ratio)
        whole = all(not step.request.HasField("measure") for step in priced.query.steps)
        low, high = _rung(1 if whole else max(error / 1e6, 1e-300)), _rung(MAX_ROWS)
        found = _first(
            holds=fits,
            low=low,
            high=high,
            guess=min(max(_rung(min(max(guess, 1e-300), MAX_ROWS)), low), high),
        )
        return None if found is None else _error(found)

    def _price(
        self, analyst: str, priced: Priced, error: float, most: Epsilon | None
    ) -> analyzer_pb2.Price:
        again = self._pricing.at_error(analyst, priced, error)
        options, cost = self._pricing.options(analyst, again), _fresh_cost(again)
        chosen = self._chosen(analyst, priced=again, options=options, most=most)
        times = self._room(analyst, again).units // cost.units if cost else _COUNTLESS
        return analyzer_pb2.Price(
            error=error,
            text=again.query.text,
            quote=(chosen or closest(options)).quote(LossUnit(priced.dataset.description.delta)),
            fits=chosen is not None,
            times=min(times, _COUNTLESS),
        )

    def _chosen(
        self, analyst: str, priced: Priced, options: list[Option], most: Epsilon | None
    ) -> Option | None:
        with self._ledger.reading() as db:
            chosen = choose(db, options, priced.dataset, analyst=analyst)
        if chosen is None or most is None:
            return chosen
        from_epsilon = LossUnit(priced.dataset.description.delta).from_epsilon(most)
        return chosen if chosen.bill.to(analyst) <= from_epsilon else None

    def _room(self, analyst: str, priced: Priced) -> Epsilon:
        """What is left where the query's bins lie."""
        region = priced.tasks[0].bins.region
        with self._ledger.reading() as db:
            payers = accounts.paying(db, priced.dataset.key, analyst)
            return min(account.limit.less(account.base(region)) for account in payers)


def _fresh_cost(priced: Priced) -> Epsilon:
    return sum((task.cheapest.upper for task in priced.tasks), Epsilon())


def _error(rung: int) -> float:
    power, step = divmod(rung, _RUNGS)
    return float(f"{10 + step}e{power - 1}")


def _rung(error: float) -> int:
    digits, power = f"{error:.1e}".replace(".", "").split("e")
    return int(power) * _RUNGS + int(digits) - 10


def _first(holds: Callable[[int], bool], low: int, high: int, guess: int) -> int | None:
    """Where something starts to hold. Strides grow from a guess, so a good one takes few tries."""
    below, at, stride = guess - 1, guess, 1
    while not holds(at):
        if at == high:
            return None
        below, at, stride = at, min(at + stride, high), 4 * stride
    while below >= low and holds(below):
        below, at, stride = max(below - stride, low - 1), below, 4 * stride
    while at - below > 1:
        middle = (at + below) // 2
        below, at = (below, middle) if holds(middle) else (middle, at)
    return at
