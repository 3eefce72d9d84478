"""From a query's text to its priced measurements, with a cache of recent queries.

None of this depends on the ledger's history, so the result stays valid until the dataset changes.
"""

import re
import threading
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from cachetools import LRUCache

from analyzer_service.backends import TranslatorClient
from analyzer_service.language.binding.binder import LogicalQuery
from analyzer_service.language.compiler import CompiledQuery, compile_query, with_error
from analyzer_service.language.parsing.printer import query_text
from analyzer_service.ledger import datasets
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.planner.candidates import Footprint, PricedQuery, price
from analyzer_service.planner.families import Family, families_of
from apexdp._errors import InvalidQuery
from apexdp._services.cells import is_countable
from apexdp._services.workload import MalformedWorkload, Workload
from apexdp.v1 import query_pb2, schema_pb2, workload_pb2

# A positive number that every kind of query accepts.
_ERROR = re.compile(
    r"\bERROR ((?=[0.]*[1-9])[0-9]{1,14}(?:\.[0-9]{1,30})?)(?![^\s;])", re.IGNORECASE
)
_TAIL = 200  # characters at the end of a query, in which its ERROR is looked for

# A query's footprints, by the bytes of each workload's message. Since they are found by the very
# bins that would run, no mistake in the compiler can get the wrong rows charged.
_Footprints: TypeAlias = dict[bytes, Footprint]


class PreparedQuery(NamedTuple):
    """A priced query, with what is needed to price it again at another ERROR."""

    priced: PricedQuery
    logical: LogicalQuery
    footprints: _Footprints
    families: list[list[Family]]  # one list for each of its measurements


class Preparer:
    """Compiles and prices queries.

    That costs no budget, so `queues` limits each analyst to one such piece of work at a time.
    """

    def __init__(self, ledger: Store, translator: TranslatorClient, queues: KeyedLocks) -> None:
        self._ledger = ledger
        self._translator = translator
        self._queues = queues
        # The key includes the analyst, so that a quick reply does not show what another has asked.
        self._recent: LRUCache[tuple[str, str, str | None], PreparedQuery]
        self._recent = LRUCache(2**26, _bytes_held)
        self._lock = threading.Lock()

    def text_of(self, analyst: str, query: query_pb2.Query) -> str:
        """The text of a query that was sent as a message."""
        with self._queues.hold(analyst):
            return query_text(query)

    def prepare(self, analyst: str, text: str, *, independent: bool = False) -> PreparedQuery:
        """Compile a query and price its measurements, or raise `InvalidQuery`."""
        prepared = self._cached(analyst, text)
        return prepared._replace(priced=replace(prepared.priced, independent=independent))

    def at_error(self, analyst: str, prepared: PreparedQuery, error: float) -> PreparedQuery:
        """The same query at another ERROR."""
        with self._queues.hold(analyst):
            compiled, before = with_error(prepared.logical, error), prepared.priced
            again = self._priced(
                compiled, before.dataset, footprints=prepared.footprints, families=prepared.families
            )
        return again._replace(priced=replace(again.priced, independent=before.independent))

    def _cached(self, analyst: str, text: str) -> PreparedQuery:
        """A prepared query, from the cache if it is there.

        A query is cached under the text before and after its ERROR's number, so that one which
        differs only in that number is not parsed again. If the number is not easy to find, the
        query is cached under its whole text.
        """
        whole_text = (analyst, text, None)
        number = _ERROR.search(text, max(len(text) - _TAIL, 0))
        without_error = (
            (analyst, text[: number.start(1)], text[number.end(1) :]) if number else whole_text
        )
        with self._lock:
            known = self._recent.get(whole_text) or self._recent.get(without_error)
        if known and self._is_current(analyst, known.priced.dataset):
            error = known.priced.formulas.goal.error
            if not number or text == known.priced.text or float(number[1]) == error:
                return known
            prepared, key = self.at_error(analyst, known, float(number[1])), without_error
        else:
            with self._queues.hold(analyst):
                prepared = self._from_scratch(analyst, text)
            place = prepared.logical.error_at  # the pattern may have matched a comment or a label
            key = (
                without_error
                if number and number.span(1) == (place.start, place.end)
                else whole_text
            )
        with self._lock, suppress(ValueError):  # too large to keep
            self._recent[key] = prepared
        return prepared

    def _from_scratch(self, analyst: str, text: str) -> PreparedQuery:
        found = []

        def describe(name: str) -> schema_pb2.Dataset:
            found.append(self._find(analyst, name))
            return found[0].description

        compiled = compile_query(text, describe)
        families = [families_of(each, found[0]) for each in compiled.measurements]
        return self._priced(compiled, found[0], footprints={}, families=families)

    def _priced(
        self,
        compiled: CompiledQuery,
        dataset: Published,
        *,
        footprints: _Footprints,
        families: list[list[Family]],
    ) -> PreparedQuery:
        """Price each measurement. `footprints` are those that need not be worked out again."""
        description, footprints, own = dataset.description, dict(footprints), []
        for bins in (each.request.workload for each in compiled.measurements):
            if (key := bins.SerializeToString(deterministic=True)) not in footprints:
                footprints[key] = Footprint.of(countable(bins), description)
            own.append(footprints[key])
        measurements = [
            price(each, footprint, dataset=description, translator=self._translator)
            for each, footprint in zip(compiled.measurements, own, strict=True)
        ]
        priced = PricedQuery(
            text=compiled.logical.text,
            dataset=dataset,
            measurements=[
                replace(each, families=found)
                for each, found in zip(measurements, families, strict=True)
            ],
            formulas=compiled.formulas,
        )
        return PreparedQuery(priced, compiled.logical, footprints=footprints, families=families)

    def _is_current(self, analyst: str, dataset: Published) -> bool:
        """Whether a dataset has not been updated. It raises if the analyst has lost access."""
        return self._find(analyst, dataset.key).table_id == dataset.table_id

    def _find(self, analyst: str, name: str) -> Published:
        with self._ledger.reading() as db:
            backups.require_current(db)
            return datasets.find(db, name, analyst)


def countable(message: workload_pb2.Workload) -> Workload:
    """Decode a workload. If the data service would refuse to count it, refuse it now, for free."""
    try:
        if is_countable(workload := Workload.from_message(message)):
            return workload
    except MalformedWorkload:
        pass
    raise InvalidQuery(
        "The bins are too intricate to count in bounded time. Use fewer bins, or fewer "
        "levels of AND and OR across columns."
    )


def _bytes_held(prepared: PreparedQuery) -> int:
    """About how much memory a query takes in the cache."""
    query = prepared.priced
    messages = query.dataset.description.ByteSize()
    workload = max(map(len, prepared.footprints))  # ByteSize would serialize it again
    for priced in query.measurements:
        messages += 2 * (workload + priced.measurement.request.quantile.ByteSize())
        messages += sum(each.run.plan.ByteSize() for each in priced.fresh if each.run)
    labels = sum(180 + len(label) for label in query.formulas.labels)
    # The first term also keeps small queries to a few hundred, so that memory soon levels off.
    return 2**17 + len(query.text) + 12 * messages + labels
