"""Finding purchases that answer a step, reading them, and keeping new ones."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import islice

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger import stored_answers
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.ledger.stored_answers import Level, StoredAnswer
from analyzer_service.planner.candidates import Binned, Task, Way, selecting, task_of
from analyzer_service.planner.keys import signature
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import rates, refines
from apexdp.v1 import analyzer_pb2, data_pb2, query_pb2, translator_pb2

_MOST_USED = 8
_MOST_REPRICED = 2


class Stock:
    """The purchases of one dataset, as one analyst can use them."""

    def __init__(
        self, ledger: Store, translator: TranslatorClient, dataset: Published, analyst: str
    ) -> None:
        self._ledger, self._translator = ledger, translator
        self._dataset, self._analyst = dataset, analyst

    def ways(self, request: translator_pb2.TranslateRequest, keys: list[bytes]) -> list[Way]:
        goal, found = request.goal, []
        if selecting(request):
            for purchase in self._holding(request, keys, selects=True):
                # The top k of some bins say nothing about the top k of fewer.
                if goal.HasField("threshold") or sorted(purchase.keys) == sorted(keys):
                    found += self._served(purchase, goal, whole=False, selects=True)
        # Counts within α decide an iceberg query, and counts within α/2 a top-k query.
        error = goal.error / 2 if goal.HasField("limit") else goal.error
        needed, coarse = query_pb2.Goal(error=error, confidence=goal.confidence), []
        for purchase in self._holding(request, keys, selects=False):
            served = self._served(
                purchase, needed, whole=not request.HasField("quantile"), selects=False
            )
            found += served
            coarse += [] if served else [purchase]
        if all(way.extra for way in found):
            found += [
                way for each in coarse[:_MOST_REPRICED] for way in self._repriced(each, needed)
            ]
        return found

    def _holding(
        self, request: translator_pb2.TranslateRequest, keys: list[bytes], *, selects: bool
    ) -> list[StoredAnswer]:
        """The newest few purchases that have every one of these bins."""
        sought = signature(self._dataset.table_id, request, selects=selects)
        with self._ledger.reading() as db:
            likely = stored_answers.likely(db, signature=sought, keys=keys, analyst=self._analyst)
        # Long lists are compared with the ledger unlocked, so that a quote holds up nobody.
        return list(islice((x for x in likely if set(x.keys).issuperset(keys)), _MOST_USED))

    def _served(
        self, purchase: StoredAnswer, goal: query_pb2.Goal, *, whole: bool, selects: bool
    ) -> list[Way]:
        """Of the levels that suffice, the cheapest for the analyst, then the finest."""
        most = math.ceil(goal.error) if whole else goal.error  # noise on counts is whole
        ways = [
            self._stored(purchase, level, selects=selects)
            for level in reversed(purchase.levels)
            if level.error <= most and level.confidence >= goal.confidence
        ]
        return sorted(ways, key=lambda way: way.extra)[:1]

    def _stored(self, purchase: StoredAnswer, level: Level, *, selects: bool) -> Way:
        extra = Epsilon() if self._analyst == OWNER else level.loss.less(purchase.held)
        free, basis = Epsilon(), analyzer_pb2.BASIS_STORED
        return Way(
            purchase.mechanism,
            basis,
            lower=free,
            upper=free,
            bins=purchase,
            selects=selects,
            run=None,
            level=level,
            extra=extra,
        )

    def _repriced(self, purchase: StoredAnswer, needed: query_pb2.Goal) -> list[Way]:
        """The whole purchase at the new goal. A wider error may make up for more confidence."""
        newest, description = purchase.levels[-1], self._dataset.description
        with self._ledger.reading() as db:
            recipe = stored_answers.recipe(db, purchase.id, newest.id)
            unclaimed = stored_answers.can_tighten(db, purchase.id, newest.id)
        if recipe is None:
            return []
        request, old = recipe
        request.goal.CopyFrom(needed)
        tightenable = unclaimed and not (description.delta or request.measure.paired)
        stored, bins = self._stored(purchase, newest, selects=False), Binned([], b"")
        for way in task_of(request, bins, dataset=description, translator=self._translator).fresh:
            assert way.run is not None
            if refines(old, way.run[1]):
                return [stored]
            if tightenable and refines(way.run[1], old):
                more, basis = way.upper - newest.loss, analyzer_pb2.BASIS_TIGHTENED
                return [replace(stored, basis=basis, lower=more, upper=more, run=way.run)]
        return []


def answering(way: Way, outcome: data_pb2.RunPlanResponse, task: Task) -> data_pb2.RunPlanResponse:
    """A run's outcome, as the task's own run would have reported it."""
    if way.basis == analyzer_pb2.BASIS_FRESH:
        return outcome
    keys, goal, size = task.bins.keys, task.request.goal, len(way.bins.keys)
    places = _places(keys, way.bins.keys)
    if way.selects:
        taken = set(outcome.chosen)
        return data_pb2.RunPlanResponse(chosen=[at for at, x in enumerate(places) if x in taken])
    counts = [
        outcome.counts[run + x] for run in range(0, len(outcome.counts), size) for x in places
    ]
    if goal.HasField("threshold"):
        return data_pb2.RunPlanResponse(
            chosen=[at for at, x in enumerate(counts) if above(x, goal)]
        )
    if goal.HasField("limit"):  # a key is a hash, so ties fall at random, and the same each time
        ranked = sorted(range(len(keys)), key=lambda at: (-counts[at], keys[at]))
        return data_pb2.RunPlanResponse(chosen=sorted(ranked[: goal.limit]))
    return data_pb2.RunPlanResponse(counts=counts)


def above(value: float, goal: query_pb2.Goal) -> bool:
    return value >= goal.threshold if goal.or_equal else value > goal.threshold


def _places(wanted: list[bytes], bought: list[bytes]) -> list[int]:
    """Where each wanted bin is. Equal bins pair off in order, and any more share the last."""
    places: dict[bytes, list[int]] = defaultdict(list)
    for at in reversed(range(len(bought))):
        places[bought[at]].append(at)
    return [places[key].pop() if len(places[key]) > 1 else places[key][0] for key in wanted]


def keep(
    db: Db, dataset: Published, analyst: str, way: Way, outcome: data_pb2.RunPlanResponse
) -> None:
    """Store what a way gave, and that the analyst has paid for it."""
    loss = way.level.loss if way.level else Epsilon()
    number = way.bins.id if isinstance(way.bins, StoredAnswer) else 0
    if way.run:
        request, plan = way.run
        loss += Epsilon.parse(outcome.epsilon.decimal)
        found = signature(dataset.table_id, request, selects=way.selects)
        number = number or stored_answers.add(
            db,
            dataset=dataset.key,
            signature=found,
            mechanism=way.mechanism,
            keys=way.bins.keys,
            region=way.bins.region,
            family=way.family is not None,
        )
        stored_answers.add_level(
            db,
            purchase=number,
            request=request,
            plan=plan if rates(plan) else None,
            result=outcome,
            loss=loss,
        )
    if analyst != OWNER:
        stored_answers.hold(db, purchase=number, analyst=analyst, paid=loss)
