"""One question, from its request id to its answer: reserve, run, settle, and only then reply."""

import hashlib
import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass

from analyzer_service.backends import DataClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.execution.runner import Run
from analyzer_service.ledger import accounts, datasets, entries, stored_answers
from analyzer_service.ledger.entries import Entry, Request, State
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.recovery.rollback_check import check_for_rollback
from analyzer_service.ledger.storage.packed_answers import pack
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.pipeline.prepared_queries import Priced, Pricing
from analyzer_service.planner.advice import Advising
from analyzer_service.planner.choice import Option, choose, closest, only
from analyzer_service.results import notes
from apexdp._common.limits import MAX_NAME
from apexdp._errors import (
    ApexError,
    InvalidQuery,
    PlanRefused,
    QueryForfeited,
    RequestIdReused,
    Unavailable,
    Unreachable,
    excerpt,
)
from apexdp._services.epsilon import Epsilon
from apexdp._services.logs import log, request_id
from apexdp._services.metrics import counter
from apexdp.v1 import analyzer_pb2

_ENTRIES = counter("entries", "Ledger entries, by the state they reached.", "dataset", "state")
_RESERVED = counter("reserved_epsilon", "The sum of all reservations, as ε or ρ.", "dataset")


@dataclass(frozen=True)
class Question:
    text: str
    mechanism: str = ""  # the one that the analyst named, if any
    independent: bool = False

    def fingerprint(self) -> bytes:
        """Ledgers store this, so a setting that was added later counts only when it is on."""
        asked = (self.text.strip(), self.mechanism, *(["independent"] if self.independent else []))
        return hashlib.sha256(repr(asked).encode()).digest()


class Asking:
    """`require_token` raises if the token of the call that is being served is no longer valid."""

    def __init__(
        self,
        ledger: Store,
        pricing: Pricing,
        advising: Advising,
        data: DataClient,
        overruns: Overruns,
        *,
        require_token: Callable[[Db], None],
    ) -> None:
        self._ledger = ledger
        self._pricing = pricing
        self._advising = advising
        self._data = data
        self._overruns = overruns
        self._require_token = require_token
        self._turns = KeyedLocks()

    def ask(self, analyst: str, question: Question, given_id: str) -> analyzer_pb2.AskResponse:
        if len(given_id) > MAX_NAME or not given_id.isprintable():
            raise InvalidQuery(f"A request id is at most {MAX_NAME} printable characters.")
        given_id = given_id or os.urandom(12).hex()
        request = Request(
            analyst, id=given_id, fingerprint=question.fingerprint(), text=question.text
        )
        request_id.set(request.id)
        # A retry waits here for the first try, and then finds its outcome.
        with self._turns.take((analyst, request.id)):
            with self._ledger.reading() as db:
                self._require_token(db)
                backups.require_current(db)
                entry = entries.earlier(db, request)
            if entry is None:
                return self._new_request(request, question)
            return self._replay(request, entry, question)

    def _replay(
        self, request: Request, entry: Entry, question: Question
    ) -> analyzer_pb2.AskResponse:
        if entry.fingerprint != request.fingerprint:
            raise RequestIdReused(
                f"The request id {excerpt(request.id)} belongs to another query. Use a new one."
            )
        if entry.state == State.RESERVED:  # the first try could not write its outcome
            with self._ledger.writing() as db:
                entries.forfeit(db, entry.number)
        reply = analyzer_pb2.AskResponse(request_id=request.id, replayed=True)
        if entry.state == State.SETTLED:
            reply.answer.CopyFrom(entry.message.answer)
        elif entry.state == State.DENIED:
            reply.denial.CopyFrom(self._denial(request, entry.message.epsilon_upper, question))
        else:
            raise _forfeited(entry.message.epsilon_upper)
        with self._ledger.reading() as db:
            datasets.find(db, entry.dataset, request.analyst)
            reply.budget.CopyFrom(accounts.budget(db, entry.dataset, request.analyst))
        return reply

    def _new_request(self, request: Request, question: Question) -> analyzer_pb2.AskResponse:
        priced = self._price(request.analyst, question)
        dataset, keys = priced.dataset, priced.tasks[0].bins.keys
        # Two questions about the same bins take turns, so that the second can reuse the first.
        same = (dataset.key, len(keys), min(keys, default=None), max(keys, default=None))
        with self._turns.take(same) if keys else nullcontext():
            run = self._reserve(request, priced, question.mechanism)
            answer = self._run(run, request.analyst) if isinstance(run, Run) else None
        reply = analyzer_pb2.AskResponse(request_id=request.id, answer=answer)
        if isinstance(run, Epsilon):
            needed = LossUnit(dataset.description.delta).as_epsilon(run)
            reply.denial.CopyFrom(self._denial(request, needed, question))
        with self._ledger.reading() as db:
            reply.budget.CopyFrom(accounts.budget(db, dataset.key, request.analyst))
        return reply

    def _reserve(self, request: Request, priced: Priced, mechanism: str) -> Run | Epsilon:
        """A run that is paid for, or else what was needed."""
        options = only(self._pricing.options(request.analyst, priced), mechanism)
        dataset = priced.dataset
        # Asked first, so that a data service that is down costs nothing.
        check_for_rollback(self._ledger, self._data)
        with self._ledger.writing() as db:
            self._require_token(db)
            backups.require_current(db)
            if datasets.find(db, dataset.key, request.analyst).table_id != dataset.table_id:
                raise Unavailable("The dataset was updated just now.")
            if option := choose(db, options, dataset, analyst=request.analyst):
                if option.reads_rows:
                    self._overruns.require_not_paused(request.analyst)
                number = entries.reserve(
                    db,
                    dataset=dataset.key,
                    request=request,
                    mechanism=option.mechanism,
                    bill=option.bill,
                )
                run = Run(
                    entry=number,
                    priced=priced,
                    option=option,
                    analyst=request.analyst,
                    overruns=self._overruns,
                )
                run.prepare(db)
            else:
                nearest = closest(options)
                needed = nearest.bill.to(request.analyst)
                entries.deny(
                    db,
                    dataset=dataset.key,
                    request=request,
                    mechanism=nearest.mechanism,
                    needed=needed,
                )
        _note(dataset.key, State.RESERVED if option else State.DENIED, option or nearest)
        return run if option else needed

    def _price(self, analyst: str, question: Question) -> Priced:
        return self._pricing.price(analyst, question.text, independent=question.independent)

    def _denial(self, request: Request, needed: float, question: Question) -> analyzer_pb2.Denial:
        error = None
        with suppress(ApexError):  # the denial stands without its advice
            priced = self._price(request.analyst, question)
            error = self._advising.best_error(request.analyst, priced, question.mechanism)
        return analyzer_pb2.Denial(needed=needed, error=error)

    def _run(self, run: Run, analyst: str) -> analyzer_pb2.Answer:
        dataset, option = run.priced.dataset, run.option
        unit = LossUnit(dataset.description.delta)
        try:
            answer = run.answer(self._data, self._pricing)
        except (ApexError, ValueError, IndexError, KeyError) as error:
            unread = isinstance(error, PlanRefused | Unreachable) and not run.read_rows
            with self._ledger.writing() as db:
                (entries.release if unread else entries.forfeit)(db, run.entry)
                for purchase, _ in option.tightens if unread else ():
                    stored_answers.unclaim(db, purchase)
            _note(dataset.key, State.RELEASED if unread else State.FORFEITED, option)
            if not unread:
                raise _forfeited(unit.as_epsilon(option.bill.to(analyst))) from None
            if isinstance(error, Unreachable):
                raise Unavailable("The analyzer gets no reply from the data service.") from None
            raise PlanRefused(f"{error} Nothing was charged.") from None
        paid = run.charge + option.bill.extra
        answer.mechanism, answer.basis = option.mechanism, option.basis
        answer.notes.extend(notes.about_noise([way.basis for way in option.ways]))
        answer.epsilon, answer.max_rows = unit.as_epsilon(paid), dataset.description.person.max_rows
        if unit.delta:
            answer.delta, answer.rho = unit.delta, float(paid)
        packed = pack(answer)
        with self._ledger.writing() as db:
            entries.settle(
                db, number=run.entry, charge=run.charge, answer=packed, listed=run.listed
            )
            run.keep(db, analyst)
        _note(dataset.key, State.SETTLED, option)
        return answer


def _forfeited(upper: float) -> QueryForfeited:
    return QueryForfeited(
        f"The query failed or ran out of time after rows may have been read, so its worst case, "
        f"ε = {upper:.6g}, was charged. Asking with a new request id pays again."
    )


def _note(dataset: str, state: State, option: Option) -> None:
    _ENTRIES.labels(dataset, state).inc()
    upper = option.bill.loss
    if state == State.RESERVED:
        _RESERVED.labels(dataset).inc(float(upper))
    log(state, dataset=dataset, mechanism=option.mechanism, epsilon_upper=str(upper))
