"""Handles a call of Ask. A request id that was seen before gets its earlier outcome, for free."""

import hashlib
import os
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

from analyzer_service.ledger import accounts, datasets, entries
from analyzer_service.ledger.entries import Entry, Request, State
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.pipeline.answerer import Answerer, Denied, forfeited
from analyzer_service.pipeline.preparation import Preparer
from analyzer_service.pipeline.quotes import Quotes
from apexdp._common.limits import MAX_NAME
from apexdp._errors import ApexError, InvalidQuery, RequestIdReused, excerpt
from apexdp._services.logs import request_id
from apexdp.v1 import analyzer_pb2


@dataclass(frozen=True)
class Asked:
    """What an analyst sent: a query's text, and its settings."""

    text: str
    mechanism: str = ""  # the one that the analyst named, if any
    independent: bool = False

    def fingerprint(self) -> bytes:
        """A hash of it all. Ledgers store this, so a newer setting counts only when it is on."""
        asked = (self.text.strip(), self.mechanism, *(["independent"] if self.independent else []))
        return hashlib.sha256(repr(asked).encode()).digest()


@dataclass(frozen=True, kw_only=True)
class Requests:
    """Answers each request id at most once."""

    ledger: Store
    preparer: Preparer
    quotes: Quotes
    answerer: Answerer
    _locks: KeyedLocks = field(default_factory=KeyedLocks, init=False)

    def ask(self, analyst: str, asked: Asked, given_id: str) -> analyzer_pb2.AskResponse:
        """An answer or a denial, with the analyst's budget. An empty id gets a new one."""
        if len(given_id) > MAX_NAME or not given_id.isprintable():
            raise InvalidQuery(f"A request id is at most {MAX_NAME} printable characters.")
        given_id = given_id or os.urandom(12).hex()
        request = Request(analyst, id=given_id, fingerprint=asked.fingerprint(), text=asked.text)
        request_id.set(request.id)
        # A retry waits here for the first try, and then finds its outcome.
        with self._locks.hold((analyst, request.id)):
            with self.ledger.reading() as db:
                self.answerer.require_token(db)
                backups.require_current(db)
                entry = entries.earlier(db, request)
            if entry is None:
                return self._new_request(request, asked)
            return self._replay(request, entry, asked)

    def _new_request(self, request: Request, asked: Asked) -> analyzer_pb2.AskResponse:
        analyst, reply = request.analyst, analyzer_pb2.AskResponse(request_id=request.id)
        query = self.preparer.prepare(
            analyst, asked.text, independent=asked.independent, mechanism=asked.mechanism
        ).priced
        dataset, keys = query.dataset.key, query.splits[-1].measurements[0].footprint.keys
        # Two queries about the same bins run one at a time, so the second can reuse the first.
        same_bins = (dataset, len(keys), min(keys, default=None), max(keys, default=None))
        try:
            with self._locks.hold(same_bins) if keys else nullcontext():
                reply.answer.CopyFrom(self.answerer.answer(request, query, asked.mechanism))
        except Denied as denied:
            reply.denial.CopyFrom(self._denial(analyst, denied.needed, asked))
        with self.ledger.reading() as db:
            reply.budget.CopyFrom(accounts.budget(db, dataset, analyst))
        return reply

    def _replay(self, request: Request, entry: Entry, asked: Asked) -> analyzer_pb2.AskResponse:
        """The outcome that an earlier try with the same id had."""
        if entry.fingerprint != request.fingerprint:
            raise RequestIdReused(
                f"The request id {excerpt(request.id)} belongs to another query. Use a new one."
            )
        if entry.state == State.RESERVED:  # the first try could not write its outcome
            with self.ledger.writing() as db:
                entries.forfeit(db, entry.number)
        reply = analyzer_pb2.AskResponse(request_id=request.id, replayed=True)
        if entry.state == State.SETTLED:
            reply.answer.CopyFrom(entry.message.answer)
        elif entry.state == State.DENIED:
            reply.denial.CopyFrom(self._denial(request.analyst, entry.message.epsilon_upper, asked))
        else:
            raise forfeited(entry.message.epsilon_upper)
        with self.ledger.reading() as db:
            datasets.find(db, entry.dataset, request.analyst)  # raises if access has been lost
            reply.budget.CopyFrom(accounts.budget(db, entry.dataset, request.analyst))
        return reply

    def _denial(self, analyst: str, needed: float, asked: Asked) -> analyzer_pb2.Denial:
        """A denial, with the least ERROR that would be answered instead."""
        denial = analyzer_pb2.Denial(needed=needed)
        with suppress(ApexError):  # the denial stands without its advice
            query = self.preparer.prepare(analyst, asked.text).priced
            unit = LossUnit(query.dataset.description.delta)
            if query.cap is not None and needed > (cap := unit.as_epsilon(query.cap)):
                denial.cap = cap
            adviser = self.quotes.adviser(analyst, asked.text, independent=asked.independent)
            if error := adviser.best_error(mechanism=asked.mechanism):
                denial.error = error
        return denial
