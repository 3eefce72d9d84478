"""From a query's text to its options. It is free, so each analyst gets one turn at a time."""

import re
import threading
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from cachetools import LRUCache

from analyzer_service.backends import TranslatorClient
from analyzer_service.language.compiler import Compiled, compile_query
from analyzer_service.language.parsing.printer import query_text
from analyzer_service.ledger import datasets, stored_answers
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.planner import cache, families
from analyzer_service.planner.candidates import Binned, Task, Way, narrowed, task_of
from analyzer_service.planner.choice import Option
from analyzer_service.planner.families import Family
from analyzer_service.results import answers
from apexdp.v1 import query_pb2, schema_pb2

# A positive number that every kind of query accepts.
_ERROR = re.compile(
    r"\bERROR ((?=[0.]*[1-9])[0-9]{1,14}(?:\.[0-9]{1,30})?)(?![^\s;])", re.IGNORECASE
)
_TAIL = 200  # characters


@dataclass(frozen=True)
class Priced:
    """What does not depend on the ledger's history."""

    dataset: Published
    query: Compiled
    tasks: list[Task]  # one for each step
    families: list[Family]
    independent: bool = False  # the analyst wants noise that no other answer shares


class _Repeats(NamedTuple):
    """What follows from a stored first step that the analyst has paid for."""

    on_chosen: Task | None  # the second step, about only the bins that the first chose
    options: list[Option]  # those that read no row


def _bytes_held(priced: Priced) -> int:
    runs = [way.run for task in priced.tasks for way in task.fresh if way.run]
    messages = sum(plan.ByteSize() for _, plan in runs) + priced.dataset.description.ByteSize()
    messages += 2 * sum(task.request.ByteSize() for task in priced.tasks)
    labels = sum(180 + len(label) for label in priced.query.labels)
    # The first term also keeps small queries to a few hundred, so that memory soon levels off.
    return 2**17 + len(priced.query.text) + 12 * messages + labels


class Pricing:
    def __init__(self, ledger: Store, translator: TranslatorClient) -> None:
        self._ledger = ledger
        self._translator = translator
        self._turns = KeyedLocks()
        # By analyst too, so that a quick reply does not show what another has asked.
        self._known: LRUCache[tuple[str, str, str | None], Priced] = LRUCache(2**26, _bytes_held)
        self._lock = threading.Lock()

    def printed(self, analyst: str, query: query_pb2.Query) -> str:
        with self._turns.take(analyst):
            return query_text(query)

    def price(self, analyst: str, text: str, *, independent: bool = False) -> Priced:
        priced = self._cached(analyst, text)
        return replace(priced, families=[], independent=True) if independent else priced

    def _cached(self, analyst: str, text: str) -> Priced:
        """A text that differs from a known one only in its ERROR is not read again."""
        whole = (analyst, text, None)
        number = _ERROR.search(text, max(len(text) - _TAIL, 0))
        around = (analyst, text[: number.start(1)], text[number.end(1) :]) if number else whole
        with self._lock:
            known = self._known.get(whole) or self._known.get(around)
        if known and self._find(analyst, known.dataset.key).table_id == known.dataset.table_id:
            if not number or text == known.query.text or float(number[1]) == known.query.goal.error:
                return known
            priced, key = self.at_error(analyst, known, float(number[1])), around
        else:
            with self._turns.take(analyst):
                priced = self._afresh(analyst, text)
            place = priced.query.error_at  # what looked like it may be in a comment or a label
            key = around if number and number.span(1) == (place.start, place.end) else whole
        with self._lock, suppress(ValueError):  # too large to keep
            self._known[key] = priced
        return priced

    def at_error(self, analyst: str, priced: Priced, error: float) -> Priced:
        with self._turns.take(analyst):
            query, dataset = priced.query.with_error(error), priced.dataset.description
            tasks = [
                task_of(step.request, task.bins, dataset, translator=self._translator)
                for step, task in zip(query.steps, priced.tasks, strict=True)
            ]
        return replace(priced, query=query, tasks=tasks)

    def on_chosen(self, priced: Priced, chosen: list[int]) -> Task:
        """The second step, about only some bins."""
        request, dataset = narrowed(priced.tasks[1].request, chosen), priced.dataset.description
        return task_of(
            request,
            bins=Binned.of(request.workload, dataset),
            dataset=dataset,
            translator=self._translator,
        )

    def options(self, analyst: str, priced: Priced) -> list[Option]:
        """Every way to answer a query now."""
        tasks, reuse = tuple(priced.tasks), priced.dataset.description.reuse
        with self._turns.take(analyst) if reuse else nullcontext():
            ways = [self._ways(analyst, priced, task) for task in tasks]
            if len(tasks) == 1:
                return [Option(tasks, (way,)) for way in ways[0]]
            on_chosen, repeats = self._repeats(analyst, priced, ways[0])
            seconds = [way for way in ways[1] if way.level] + [tasks[1].cheapest]
            pairs = (
                Option(tasks, (first, second), on_chosen=on_chosen if second.level else None)
                for first in ways[0]
                for second in seconds
            )
            # Only one step can tighten a purchase.
            return [*repeats, *(x for x in pairs if len(dict(x.tightens)) == len(x.tightens))]

    def _ways(self, analyst: str, priced: Priced, task: Task) -> list[Way]:
        if priced.independent or not priced.dataset.description.reuse:
            return task.fresh
        ledger, translator, dataset = self._ledger, self._translator, priced.dataset
        found = cache.Stock(ledger, translator, dataset, analyst=analyst).ways(
            task.request, task.bins.keys
        )
        ways = [*(families.deferred(way, task, priced.families) for way in found), *task.fresh]
        # A family is not worth paying for while a stored answer will do.
        if all(way.run or way.premature for way in ways):
            for family in priced.families:
                with ledger.reading() as db:
                    cost = families.cost_so_far(db, family, analyst, task=task)
                if due := families.due(
                    family, task, found=found, cost=cost, dataset=dataset, translator=translator
                ):
                    return [*due, *ways]
        return ways

    def _repeats(self, analyst: str, priced: Priced, firsts: list[Way]) -> _Repeats:
        """If the first step is stored, its bins are known, and their values may be stored too.

        These options show something of its outcome, so the analyst must have paid for that.
        """
        for first in [way for way in firsts if way.run is None and not way.extra][:1]:
            assert first.level is not None
            with self._ledger.reading() as db:
                outcome = stored_answers.outcome(db, first.level.id)
            if outcome is None:
                continue
            outcome = cache.answering(first, outcome, priced.tasks[0])
            if not (chosen := answers.chosen(priced.query, outcome)):
                return _Repeats(None, [Option(tuple(priced.tasks[:1]), (first,))])
            task = self.on_chosen(priced, chosen)
            seconds = [way for way in self._ways(analyst, priced, task) if way.run is None]
            options = [Option((priced.tasks[0], task), (first, way), True) for way in seconds]
            return _Repeats(task, options)
        return _Repeats(None, [])

    def _find(self, analyst: str, name: str) -> Published:
        with self._ledger.reading() as db:
            backups.require_current(db)
            return datasets.find(db, name, analyst)

    def _afresh(self, analyst: str, text: str) -> Priced:
        found = []

        def describe(name: str) -> schema_pb2.Dataset:
            found.append(self._find(analyst, name))
            return found[0].description

        query = compile_query(text, describe)
        tasks: list[Task] = []
        dataset = found[0].description
        for step in query.steps:
            same = [task.bins for task in tasks if task.request.workload == step.request.workload]
            bins = same[0] if same else Binned.of(step.request.workload, dataset)
            tasks.append(task_of(step.request, bins, dataset, translator=self._translator))
        ranged = query.only_bin if dataset.reuse else None
        return Priced(
            dataset=found[0],
            query=query,
            tasks=tasks,
            families=families.families_of(ranged, found[0]) if ranged else [],
        )
