"""Lists the plans that could answer a query, from the translator's prices and the cache."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeAlias

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger import datasets, stored_answers
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.planner import cache, family_candidates
from analyzer_service.planner.candidates import (
    Candidate,
    PricedMeasurement,
    PricedQuery,
    PricedSplit,
    price_for_bins,
)
from analyzer_service.planner.extraction import cells_from
from analyzer_service.planner.plans import PlannedMeasurement, QueryPlan
from analyzer_service.query.formulas import Selection
from analyzer_service.results.values import chosen_bins
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2

# For each measurement, by its index in the query: what a plan may choose from.
_Shortlists: TypeAlias = dict[int, list[PlannedMeasurement]]

_MOST_PLANS = 512  # that are made from one set of shortlists


class _KnownSelection(NamedTuple):
    """A selection whose outcome is stored, so that it is known in advance which bins it chooses."""

    source: int  # the index of the measurement that it reads
    planned: PlannedMeasurement  # that measurement, with its stored answer
    # The measurements that depend on it, each priced for only those bins. None if there are none.
    dependents: dict[int, PricedMeasurement | None]


class Planner:
    """Lists the plans for a query.

    That costs no budget, so `queues` limits each analyst to one such piece of work at a time.
    """

    def __init__(self, ledger: Store, translator: TranslatorClient, queues: KeyedLocks) -> None:
        self._ledger = ledger
        self._translator = translator
        self._queues = queues

    def plans(self, analyst: str, query: PricedQuery) -> list[QueryPlan]:
        """The plans that could answer a query now, whether they fit the budget or not."""
        with self._queues.hold(analyst) if query.dataset.description.reuse else nullcontext():
            return [plan for split in query.splits for plan in self._plans(analyst, query, split)]

    def _plans(self, analyst: str, query: PricedQuery, split: PricedSplit) -> list[QueryPlan]:
        shortlists = {
            index: self._shortlist(analyst, query, priced, first=index == 0)
            for index, priced in enumerate(split.measurements)
        }
        choices = []
        for selection in dict.fromkeys(x.measurement.bins_from for x in split.measurements):
            if selection and (known := self._known_selection(query, selection, shortlists)):
                shortlists = _with_narrowed_prices(shortlists, known)
                choices += self._repeats(analyst, query, known, shortlists=shortlists)
        return [plan for each in [*choices, shortlists] for plan in _combinations(split, each)]

    def _shortlist(
        self, analyst: str, query: PricedQuery, priced: PricedMeasurement, *, first: bool
    ) -> list[PlannedMeasurement]:
        """The first measurement keeps every mechanism, since quotes show them. Others keep one."""
        candidates = self._candidates(analyst, query, priced)
        if not first:
            candidates = [*(each for each in candidates if each.reuses), priced.cheapest]
        return [PlannedMeasurement(priced, candidate) for candidate in candidates]

    def _candidates(
        self, analyst: str, query: PricedQuery, priced: PricedMeasurement
    ) -> list[Candidate]:
        """A range family if one is worth paying for, then stored answers, then new noise."""
        ledger, translator, dataset = self._ledger, self._translator, query.dataset
        if query.independent or not dataset.description.reuse:
            return priced.fresh
        stored = cache.Cache(
            ledger=ledger, translator=translator, dataset=dataset, analyst=analyst
        ).candidates(priced)
        found = [*(family_candidates.marked_if_premature(x, priced) for x in stored), *priced.fresh]
        if any(not (candidate.run or candidate.premature) for candidate in found):
            return found  # a family is not worth paying for while a stored answer will do
        for family in priced.families:
            with ledger.reading() as db:
                cost = family_candidates.cost_so_far(db, family, priced, analyst=analyst)
            if paying := family_candidates.worth_paying(
                family, priced, stored=stored, cost=cost, dataset=dataset, translator=translator
            ):
                return [paying, *found]
        return found

    def _known_selection(
        self, query: PricedQuery, selection: Selection, shortlists: _Shortlists
    ) -> _KnownSelection | None:
        """What follows from a selection's outcome, if that is in the cache.

        Prices that use it show something of the outcome, so the analyst must have paid for it.
        """
        source = selection.column.measurement
        paid = [x for x in shortlists[source] if x.candidate.run is None and not x.candidate.extra]
        if not paid or (response := self._stored_response(paid[0].candidate)) is None:
            return None
        chosen = chosen_bins(selection, {source: cells_from(paid[0], response)})
        dependents = {
            index: self.for_bins(query, priced, chosen) if chosen else None
            for index, (planned, *_) in shortlists.items()
            if (priced := planned.priced).measurement.bins_from is selection
        }
        return _KnownSelection(source, paid[0], dependents)

    def _repeats(
        self, analyst: str, query: PricedQuery, known: _KnownSelection, *, shortlists: _Shortlists
    ) -> list[_Shortlists]:
        """What a plan may choose from if it reuses a selection and answers for only its bins.

        A repeat of a query is such a plan, because the first try measured only the chosen bins.
        """
        narrowed = {index: priced for index, priced in known.dependents.items() if priced}
        stored = {
            index: [x for x in self._candidates(analyst, query, priced) if x.run is None]
            for index, priced in narrowed.items()
        }
        if narrowed and not any(stored.values()):
            return []
        choices = shortlists | {known.source: [known.planned]}
        for index, priced in known.dependents.items():
            if priced is None:
                del choices[index]
                continue
            # One measurement's stored answer may be combined with new noise for another.
            usual = shortlists[index] if len(narrowed) > 1 else []
            choices[index] = [*(PlannedMeasurement(priced, x) for x in stored[index]), *usual]
        return [choices]

    def _stored_response(self, candidate: Candidate) -> data_pb2.RunPlanResponse | None:
        assert candidate.reuses is not None
        with self._ledger.reading() as db:
            return stored_answers.response(db, candidate.reuses.id)

    def for_bins(
        self, query: PricedQuery, priced: PricedMeasurement, chosen: Sequence[int]
    ) -> PricedMeasurement:
        """One of a query's dependent measurements, priced for only the chosen bins."""
        dataset = query.dataset.description
        return price_for_bins(
            priced.measurement, chosen, dataset=dataset, translator=self._translator
        )


def _with_narrowed_prices(shortlists: _Shortlists, known: _KnownSelection) -> _Shortlists:
    """The same shortlists, in which reuse is compared with new noise on only the chosen bins."""
    return {
        index: [
            replace(each, narrowed=narrowed)
            if (narrowed := known.dependents.get(index)) and each.candidate.reuses
            else each
            for each in shortlist
        ]
        for index, shortlist in shortlists.items()
    }


def _combinations(split: PricedSplit, shortlists: _Shortlists) -> list[QueryPlan]:
    """The plans that take one entry from each shortlist.

    If they would be too many, the later shortlists lose their most expensive entries. Each one's
    last entry is then also tried together, since it needs no stored answer that may be claimed.
    """
    first, *later = (list(each) for each in shortlists.values())
    last_resorts = [each[-1:] for each in later]
    trimmed = False
    while len(first) * math.prod(map(len, later)) > max(_MOST_PLANS, len(first)):
        longest, trimmed = max(later, key=len), True
        del longest[max(range(len(longest)), key=lambda at: longest[at].candidate.price)]
    choices = [*product(first, *later), *(product(first, *last_resorts) if trimmed else ())]
    plans = (QueryPlan(split, dict(zip(shortlists, each, strict=True))) for each in choices)
    # A stored answer can be tightened by only one measurement.
    return [plan for plan in plans if len(dict(plan.tightenings)) == len(plan.tightenings)]


def remember(
    db: Db,
    query: PricedQuery,
    finished: Sequence[tuple[PlannedMeasurement, data_pb2.RunPlanResponse]],
    *,
    analyst: str,
) -> None:
    """Put a query's responses in the cache. Call this in the transaction that settles it."""
    dataset = query.dataset
    if not (dataset.description.reuse and datasets.is_current(db, dataset)):
        return
    for planned, response in finished:
        candidate, measurement = planned.candidate, planned.priced.measurement
        cache.store(db, candidate, response, dataset=dataset, analyst=analyst)
        for family in [] if query.independent else planned.priced.families:
            family_candidates.record(
                db,
                family,
                candidate,
                dataset=dataset.key,
                analyst=analyst,
                goal=measurement.request.goal,
                charge=Epsilon.parse(response.epsilon.decimal),
            )
