"""From a query's text to its options. It is free, so each analyst gets one turn at a time."""

import threading
from dataclasses import dataclass

from cachetools import LRUCache

from analyzer_service.backends import Translator
from analyzer_service.choosing import Option, choose
from analyzer_service.language.compiler import Compiled, compile_query
from analyzer_service.language.printer import query_text
from analyzer_service.ledger import accounts, backups, datasets
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.store import Store
from analyzer_service.turns import Turns
from apexdp.v1 import analyzer_pb2, query_pb2, schema_pb2, translator_pb2


@dataclass(frozen=True)
class Priced:
    dataset: Published
    query: Compiled
    options: list[Option]
    sensitivity: int
    size: int  # about the bytes that it holds


class Pricing:
    def __init__(self, ledger: Store, translator: Translator) -> None:
        self._ledger = ledger
        self._translator = translator
        self._turns = Turns()
        # By analyst too, so that a quick reply does not show what another has asked.
        self._known: LRUCache[tuple[str, str], Priced] = LRUCache(2**26, lambda each: each.size)
        self._lock = threading.Lock()

    def printed(self, analyst: str, query: query_pb2.Query) -> str:
        with self._turns.take(analyst):
            return query_text(query)

    def price(self, analyst: str, text: str) -> Priced:
        with self._lock:
            known = self._known.get((analyst, text))
        if known and self._find(analyst, known.dataset.key).table_id == known.dataset.table_id:
            return known
        with self._turns.take(analyst):
            priced = self._afresh(analyst, text)
        if priced.size <= self._known.maxsize:
            with self._lock:
                self._known[analyst, text] = priced
        return priced

    def quote(self, analyst: str, text: str) -> analyzer_pb2.QuoteResponse:
        priced = self.price(analyst, text)
        with self._ledger.reading() as db:
            balance = accounts.balance(db, priced.dataset.key, analyst)
        chosen = choose(priced.options, balance.remaining, priced.dataset.description.mode)
        return analyzer_pb2.QuoteResponse(
            chosen=chosen.mechanism if chosen else "",
            quotes=[
                analyzer_pb2.MechanismQuote(
                    mechanism=option.mechanism,
                    epsilon_lower=float(option.lower),
                    epsilon_upper=float(option.upper),
                )
                for option in priced.options
            ],
            budget=balance.to_message(),
            bins=len(priced.query.labels),
            sensitivity=priced.sensitivity,
        )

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
        request = translator_pb2.TranslateRequest(workload=query.workload, goal=query.goal)
        reply = self._translator.translate(request)
        messages = request.ByteSize() + reply.ByteSize() + found[0].description.ByteSize()
        size = 2**13 + len(text) + 12 * messages + sum(60 + len(each) for each in query.labels)
        rows = found[0].description.person.max_rows or 1
        options = [Option.of(offer, rows) for offer in reply.offers]
        return Priced(found[0], query, options, reply.sensitivity, size)
