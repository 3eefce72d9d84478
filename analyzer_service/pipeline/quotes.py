"""Quotes and advice. They are free, and use only the public schema and the ledger."""

from decimal import Decimal

from analyzer_service.ledger import accounts
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.storage.store import Store
from analyzer_service.pipeline.preparation import Preparer
from analyzer_service.planner.advice import Adviser
from analyzer_service.planner.choice import cheapest, choose
from analyzer_service.planner.planner import Planner
from analyzer_service.results.answers import descriptions
from apexdp._common.limits import MAX_ADVISED, MAX_ROWS
from apexdp._errors import InvalidQuery
from apexdp._services.epsilon import Epsilon, written
from apexdp.v1 import analyzer_pb2

_AROUND = ("0.25", "0.5", "1", "2", "4")  # times a query's own error


class Quotes:
    """Says what a query would cost, without running it."""

    def __init__(self, ledger: Store, preparer: Preparer, planner: Planner) -> None:
        self._ledger = ledger
        self._preparer = preparer
        self._planner = planner

    def quote(
        self, analyst: str, text: str, *, independent: bool = False
    ) -> analyzer_pb2.QuoteResponse:
        """The price of each mechanism that can answer a query, and which one would be chosen."""
        prepared = self._preparer.prepare(analyst, text, independent=independent)
        query, bins = prepared.priced, prepared.logical.bins
        plans, dataset = self._planner.plans(analyst, query), query.dataset
        fresh = [plan for plan in plans if plan.basis == analyzer_pb2.BASIS_FRESH]
        names = dict.fromkeys(plan.mechanism for plan in [*fresh, *plans])
        by_name = [[plan for plan in plans if plan.mechanism == name] for name in names]
        with self._ledger.reading() as db:
            chosen = choose(db, plans, query=query, analyst=analyst)
            # Each mechanism is shown once: as it would run if it were named.
            shown = [
                choose(db, same, query=query, analyst=analyst) or cheapest(same) for same in by_name
            ]
            budget = accounts.budget(db, dataset.key, analyst)
        split = (chosen or cheapest(plans)).split
        return analyzer_pb2.QuoteResponse(
            chosen=chosen.mechanism if chosen else "",
            quotes=[plan.quote(LossUnit(budget.delta)) for plan in shown],
            budget=budget,
            bins=len(bins.sets) - bins.leftovers,
            sensitivity=split.measurements[0].sensitivity,
            aggregates=descriptions(split.formulas, [x.measurement for x in split.measurements]),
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
        """A query's price at some errors, and at the least error that costs at most `spend`."""
        if len(errors) > MAX_ADVISED or not all(0 < error <= MAX_ROWS for error in errors):
            raise InvalidQuery(f"Give at most {MAX_ADVISED} errors, each from above 0 to 1e15.")
        most = None if spend is None else Epsilon.at_most(written(repr(spend)))
        adviser = self.adviser(analyst, text, independent=independent)
        own = adviser.error
        around = [float(Decimal(repr(own)) * Decimal(times)) for times in _AROUND]
        errors = errors or [error for error in around if 0 < error <= MAX_ROWS]
        best = adviser.best_error(most=most)
        reply = analyzer_pb2.AdviseResponse(
            prices=[adviser.price_at(error) for error in errors],
            best=None if best is None else adviser.price_at(best, most),
            error=own,
        )
        with self._ledger.reading() as db:
            reply.budget.CopyFrom(accounts.budget(db, adviser.query.dataset.key, analyst))
        return reply

    def adviser(self, analyst: str, text: str, *, independent: bool) -> Adviser:
        """The source of advice about one query."""
        prepared = self._preparer.prepare(analyst, text, independent=independent)
        if (error := prepared.logical.accuracy.error) is None:
            raise InvalidQuery(
                "Advice compares values of one ERROR, and this query has no such number. End it "
                "with one, as in ERROR 100, or get a quote to see what its SPEND buys."
            )
        return Adviser(
            ledger=self._ledger,
            planner=self._planner,
            analyst=analyst,
            query=prepared.priced,
            error=error,
            at_error=lambda error: self._preparer.at_error(analyst, prepared, error).priced,
        )
