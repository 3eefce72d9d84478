"""From a query's text to its priced measurements, with a cache of recent queries.

None of this depends on the ledger's history, so the result stays valid until the dataset changes.
"""

import re
import threading
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from cachetools import LRUCache

from analyzer_service.backends import TranslatorClient
from analyzer_service.language.binding.logical import LogicalQuery
from analyzer_service.language.compiler import bind_query, with_error
from analyzer_service.language.parsing.printer import query_text
from analyzer_service.ledger import accounts, datasets
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.pipeline.pricing import Footprints, Pricing
from analyzer_service.planner.candidates import PricedQuery
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import query_pb2, schema_pb2

# A positive number that every kind of query accepts.
_ERROR = re.compile(
    r"\bERROR ((?=[0.]*[1-9])[0-9]{1,14}(?:\.[0-9]{1,30})?)(?![^\s;])", re.IGNORECASE
)
_TAIL = 200  # characters at the end of a query, in which its ERROR is looked for


class PreparedQuery(NamedTuple):
    """A priced query, with what is needed to price it again at another ERROR."""

    priced: PricedQuery
    logical: LogicalQuery
    footprints: Footprints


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

    def prepare(
        self, analyst: str, text: str, *, independent: bool = False, mechanism: str = ""
    ) -> PreparedQuery:
        """Compile a query and price its measurements, or raise `InvalidQuery`.

        `mechanism` is the one that the analyst named, whose price then decides what SPEND buys.
        """
        prepared = self._cached(analyst, text)
        if mechanism and prepared.logical.accuracy.follows_spend:
            prepared = self._again(analyst, prepared, prepared.logical, mechanism=mechanism)
        return prepared._replace(priced=replace(prepared.priced, independent=independent))

    def at_error(self, analyst: str, prepared: PreparedQuery, error: float) -> PreparedQuery:
        """The same query at another ERROR."""
        again = self._again(analyst, prepared, with_error(prepared.logical, error))
        return again._replace(priced=replace(again.priced, independent=prepared.priced.independent))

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
        if known and self._is_current(analyst, known):
            error = known.logical.accuracy.error
            if not number or text == known.priced.text or float(number[1]) == error:
                return known
            prepared, key = self.at_error(analyst, known, float(number[1])), without_error
        else:
            with self._queues.hold(analyst):
                prepared = self._from_scratch(analyst, text)
            place = prepared.logical.error_at  # the pattern may have matched a comment or a label
            key = (
                without_error
                if number and place and number.span(1) == (place.start, place.end)
                else whole_text
            )
        with self._lock, suppress(ValueError):  # too large to keep
            self._recent[key] = prepared
        return prepared

    def _from_scratch(self, analyst: str, text: str) -> PreparedQuery:
        found: dict[str, Published] = {}

        def describe(name: str) -> schema_pb2.Dataset:
            if (key := name.casefold()) not in found:
                found[key] = self._find(analyst, name)
            return found[key].description

        logical = bind_query(text, describe)
        return self._priced(analyst, logical, found[logical.dataset.name.casefold()], footprints={})

    def _again(
        self, analyst: str, before: PreparedQuery, logical: LogicalQuery, *, mechanism: str = ""
    ) -> PreparedQuery:
        """A query with the same bins as one that was prepared before."""
        dataset, footprints = before.priced.dataset, dict(before.footprints)
        with self._queues.hold(analyst):
            return self._priced(
                analyst, logical, dataset, footprints=footprints, mechanism=mechanism
            )

    def _priced(
        self,
        analyst: str,
        logical: LogicalQuery,
        dataset: Published,
        *,
        footprints: Footprints,
        mechanism: str = "",
    ) -> PreparedQuery:
        pricing = Pricing(
            dataset=dataset,
            translator=self._translator,
            footprints=footprints,
            cap=self._cap(analyst, logical, dataset),
            mechanism=mechanism,
        )
        return PreparedQuery(pricing.priced(logical), logical, footprints)

    def _cap(self, analyst: str, logical: LogicalQuery, dataset: Published) -> Epsilon | None:
        """A query's SPEND, in the dataset's unit. A share is of the allowance in that unit."""
        if (spend := logical.accuracy.spend) is None:
            return None
        if not spend.is_share:
            return LossUnit(dataset.description.delta).from_epsilon(Epsilon.at_most(spend.amount))
        with self._ledger.reading() as db:
            whole = accounts.paying(db, dataset.key, analyst)[-1].limit
        return Epsilon.at_most(whole.exact * spend.amount)

    def _is_current(self, analyst: str, prepared: PreparedQuery) -> bool:
        """Whether its dataset and its SPEND are unchanged. It raises if access has been lost."""
        query = prepared.priced
        if self._find(analyst, query.dataset.key).table_id != query.dataset.table_id:
            return False
        return self._cap(analyst, prepared.logical, query.dataset) == query.cap

    def _find(self, analyst: str, name: str) -> Published:
        with self._ledger.reading() as db:
            backups.require_current(db)
            return datasets.find(db, name, analyst)


def _bytes_held(prepared: PreparedQuery) -> int:
    """About how much memory a query takes in the cache."""
    query = prepared.priced
    workload = max(map(len, prepared.footprints))  # ByteSize would serialize it again
    messages = query.dataset.description.ByteSize() + workload
    for priced in (each for split in query.splits for each in split.measurements):
        messages += workload + 2 * priced.measurement.request.quantile.ByteSize()
        messages += sum(each.run.plan.ByteSize() for each in priced.fresh if each.run)
    simple = prepared.logical.simple
    labels = sum(180 + len(label) for label in simple.listing.labels) if simple else 0
    labels += 200 * prepared.logical.bins.layout.size
    # The first term also keeps small queries to a few hundred, so that memory soon levels off.
    return 2**17 + len(query.text) + 12 * messages + labels
