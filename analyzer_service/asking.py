"""One question, from its request id to its answer: reserve, run, settle, and only then reply."""

import hashlib
import os
import time

from analyzer_service.backends import Data
from analyzer_service.choosing import Option, choose, only
from analyzer_service.continuity import witnessed
from analyzer_service.ledger import accounts, backups, datasets, entries
from analyzer_service.ledger.entries import Entry, Request, State
from analyzer_service.ledger.store import Db, Store
from analyzer_service.pricing import Priced, Pricing
from analyzer_service.turns import Turns
from apexdp._epsilon import Epsilon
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
from apexdp._limits import MAX_NAME, MAX_RUN_SECONDS
from apexdp._logs import log, request_id
from apexdp._metrics import counter
from apexdp.v1 import analyzer_pb2, data_pb2

_ENTRIES = counter("entries", "Ledger entries, by the state they reached.", "dataset", "state")
_RESERVED = counter("reserved_epsilon", "The sum of all reservations.", "dataset")


class Asking:
    def __init__(self, ledger: Store, pricing: Pricing, data: Data) -> None:
        self._ledger = ledger
        self._pricing = pricing
        self._data = data
        self._turns = Turns()

    def ask(
        self, analyst: str, text: str, mechanism: str, given_id: str
    ) -> analyzer_pb2.AskResponse:
        if len(given_id) > MAX_NAME or not given_id.isprintable():
            raise InvalidQuery(f"A request id is at most {MAX_NAME} printable characters.")
        fingerprint = hashlib.sha256(repr((text.strip(), mechanism)).encode()).digest()
        request = Request(analyst, given_id or os.urandom(12).hex(), fingerprint, text)
        request_id.set(request.id)
        # A retry waits here for the first try, and then finds its outcome.
        with self._turns.take((analyst, request.id)):
            with self._ledger.reading() as db:
                backups.require_current(db)
                entry = entries.earlier(db, request)
            if entry is None:
                return self._afresh(request, mechanism)
            return self._replay(request, entry)

    def _replay(self, request: Request, entry: Entry) -> analyzer_pb2.AskResponse:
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
            reply.denial.needed = float(entry.upper)
        else:
            raise _forfeited(entry.upper)
        with self._ledger.reading() as db:
            datasets.find(db, entry.dataset, request.analyst)
            return _with_budget(reply, db, entry.dataset, request)

    def _afresh(self, request: Request, mechanism: str) -> analyzer_pb2.AskResponse:
        priced = self._pricing.price(request.analyst, request.text)
        options, dataset = only(priced.options, mechanism), priced.dataset
        # Asked first, so that a data service that is down costs nothing.
        witnessed(self._ledger, self._data)
        reply = analyzer_pb2.AskResponse(request_id=request.id)
        with self._ledger.writing() as db:
            backups.require_current(db)
            if datasets.find(db, dataset.key, request.analyst).table_id != dataset.table_id:
                raise Unavailable("The dataset was updated just now.")
            left = accounts.balance(db, dataset.key, request.analyst).remaining
            chosen = choose(options, left, dataset.description.mode)
            option = chosen or min(options, key=lambda option: option.upper)
            state = State.RESERVED if chosen else State.DENIED
            number = entries.record(db, dataset.key, request, state, option.mechanism, option.upper)
        _note(dataset.key, state, option)
        if chosen:
            reply.answer.CopyFrom(self._run(number, priced, option))
        else:
            reply.denial.needed = float(option.upper)
        with self._ledger.reading() as db:
            return _with_budget(reply, db, dataset.key, request)

    def _run(self, number: int, priced: Priced, option: Option) -> analyzer_pb2.Answer:
        request = data_pb2.RunPlanRequest(
            table_id=priced.dataset.table_id,
            workload=priced.query.workload,
            plan=option.plan,
            reserved=option.upper.to_message(),
            entry=number,
        )
        try:
            outcome = self._in_fixed_time(request, priced.dataset.description.response_seconds)
            charge = Epsilon.parse(outcome.epsilon.decimal)
            if charge > option.upper:
                raise ValueError("The data service lost more than was reserved.")
            answer = _answer(priced, option, outcome, charge)
        except (PlanRefused, Unreachable) as error:
            with self._ledger.writing() as db:
                entries.release(db, number)
            _note(priced.dataset.key, State.RELEASED, option)
            if isinstance(error, Unreachable):
                raise Unavailable("The analyzer gets no reply from the data service.") from None
            raise PlanRefused(f"{error} Nothing was charged.") from None
        except (ApexError, ValueError, IndexError):
            with self._ledger.writing() as db:
                entries.forfeit(db, number)
            _note(priced.dataset.key, State.FORFEITED, option)
            raise _forfeited(option.upper) from None
        with self._ledger.writing() as db:
            entries.settle(db, number, charge, answer)
        _note(priced.dataset.key, State.SETTLED, option)
        return answer

    def _in_fixed_time(
        self, request: data_pb2.RunPlanRequest, seconds: float
    ) -> data_pb2.RunPlanResponse:
        """The wait comes before settling, or the history would show when the run ended."""
        end = time.monotonic() + seconds
        try:
            return self._data.run(request, seconds or MAX_RUN_SECONDS)
        finally:
            time.sleep(max(end - time.monotonic(), 0))


def _answer(
    priced: Priced, option: Option, outcome: data_pb2.RunPlanResponse, charge: Epsilon
) -> analyzer_pb2.Answer:
    goal, labels = priced.query.goal, priced.query.labels
    answer = analyzer_pb2.Answer(mechanism=option.mechanism, epsilon=float(charge), goal=goal)
    answer.max_rows = priced.dataset.description.person.max_rows
    if goal.WhichOneof("selection"):
        for index in outcome.chosen:
            answer.bins.add(index=index, label=labels[index])
    else:
        for index, (label, count) in enumerate(zip(labels, outcome.counts, strict=True)):
            answer.bins.add(index=index, label=label, value=count)
    return answer


def _with_budget(
    reply: analyzer_pb2.AskResponse, db: Db, dataset: str, request: Request
) -> analyzer_pb2.AskResponse:
    reply.budget.CopyFrom(accounts.balance(db, dataset, request.analyst).to_message())
    return reply


def _forfeited(upper: Epsilon) -> QueryForfeited:
    return QueryForfeited(
        f"The query failed or ran out of time after rows may have been read, so its worst case, "
        f"ε = {float(upper):.6g}, was charged. Asking with a new request id pays again."
    )


def _note(dataset: str, state: State, option: Option) -> None:
    _ENTRIES.labels(dataset, state).inc()
    if state == State.RESERVED:
        _RESERVED.labels(dataset).inc(float(option.upper))
    log(state, dataset=dataset, mechanism=option.mechanism, epsilon_upper=str(option.upper))
