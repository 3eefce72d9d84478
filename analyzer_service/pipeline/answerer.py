"""Answers one priced query: reserve, run, settle, and only then hand over the answer.

Privacy rests on that order. No run starts before its worst case is on disk, and no answer leaves
before its charge is.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from analyzer_service.backends import DataClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.execution.runner import Runner
from analyzer_service.ledger import datasets, entries, reservations
from analyzer_service.ledger.entries import Request, State
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.recovery.rollback_check import check_for_rollback
from analyzer_service.ledger.reservations import Reservation
from analyzer_service.ledger.storage.packed_answers import pack
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.planner.candidates import PricedQuery
from analyzer_service.planner.choice import cheapest, choose, with_mechanism
from analyzer_service.planner.planner import Planner, remember
from analyzer_service.planner.plans import QueryPlan
from analyzer_service.results import notes
from analyzer_service.results.answers import build_answer
from apexdp._common.limits import MAX_RUN_SECONDS
from apexdp._errors import ApexError, PlanRefused, QueryForfeited, Unavailable, Unreachable
from apexdp._services.logs import log, log_failure
from apexdp._services.metrics import counter
from apexdp.v1 import analyzer_pb2

_ENTRIES = counter("entries", "Ledger entries, by the state they reached.", "dataset", "state")
_RESERVED = counter("reserved_epsilon", "The sum of all reservations, as ε or ρ.", "dataset")


class Denied(Exception):
    """No plan fits the budget. The denial is in the ledger already, and nothing was charged."""

    def __init__(self, needed: float) -> None:
        super().__init__(needed)
        self.needed = needed  # the ε of the cheapest plan


@dataclass(frozen=True, kw_only=True)
class Answerer:
    """Answers queries, and charges for them."""

    ledger: Store
    planner: Planner
    data: DataClient
    overruns: Overruns
    require_token: Callable[[Db], None]  # raises if the current call's token is no longer valid

    def answer(self, request: Request, query: PricedQuery, mechanism: str) -> analyzer_pb2.Answer:
        """A query's answer, once it is paid for. It raises `Denied` if no plan fits.

        `mechanism` is the one that the analyst named, or empty.
        """
        plan, reservation = self._reserve(request, query, mechanism)
        dataset, analyst = query.dataset, request.analyst
        try:
            with _lasting(dataset.description.response_seconds * plan.reads_rows) as deadline:
                runner = Runner(
                    data=self.data,
                    overruns=self.overruns,
                    dataset=dataset,
                    analyst=analyst,
                    reservation=reservation,
                    deadline=deadline,
                    for_bins=partial(self.planner.for_bins, query),
                )
                measurements = [priced.measurement for priced in plan.split.measurements]
                result = runner.run(plan, len(measurements))
                answer = build_answer(plan.split.formulas, measurements, result.cells)
        except (ApexError, ValueError, IndexError, KeyError) as error:
            raise self._abort(error, request, query, plan=plan, reservation=reservation) from None
        _add_charge(answer, query, plan, reservation=reservation)
        packed = pack(answer)
        with self.ledger.writing() as db:
            reservation.settle(db, packed, result.list_price)
            remember(db, query, result.finished, analyst=analyst)
        _log(dataset.key, State.SETTLED, plan)
        return answer

    def _reserve(
        self, request: Request, query: PricedQuery, mechanism: str
    ) -> tuple[QueryPlan, Reservation]:
        """Reserve the best plan that fits. If none does, record a denial and raise `Denied`."""
        dataset, analyst = query.dataset, request.analyst
        plans = with_mechanism(self.planner.plans(analyst, query), mechanism)
        # This calls the data service, so if that is down the query fails now, and costs nothing.
        check_for_rollback(self.ledger, self.data)
        with self.ledger.writing() as db:
            self.require_token(db)
            backups.require_current(db)
            if datasets.find(db, dataset.key, analyst).table_id != dataset.table_id:
                raise Unavailable("The dataset was updated just now.")
            if plan := choose(db, plans, query=query, analyst=analyst):
                if plan.reads_rows:
                    self.overruns.require_not_paused(analyst)
                reservation = reservations.reserve(
                    db,
                    request,
                    dataset=dataset.key,
                    mechanism=plan.mechanism,
                    bill=plan.bill,
                    reused=plan.reused,
                    tightenings=plan.tightenings,
                )
            else:
                nearest = cheapest(plans)
                needed = nearest.bill.owed_by(analyst)
                entries.deny(db, dataset.key, request, mechanism=nearest.mechanism, needed=needed)
        if plan is None:
            _log(dataset.key, State.DENIED, nearest)
            raise Denied(LossUnit(dataset.description.delta).as_epsilon(needed))
        _log(dataset.key, State.RESERVED, plan)
        return plan, reservation

    def _abort(
        self,
        error: Exception,
        request: Request,
        query: PricedQuery,
        *,
        plan: QueryPlan,
        reservation: Reservation,
    ) -> ApexError:
        """Close the reservation of a plan that failed, and return the error for the analyst.

        It is released only if it is certain that no row was read. Otherwise it is forfeited.
        """
        if not isinstance(error, ApexError):
            log_failure(error)
        unread = isinstance(error, PlanRefused | Unreachable) and not reservation.read_rows
        with self.ledger.writing() as db:
            (reservation.release if unread else reservation.forfeit)(db)
        _log(query.dataset.key, State.RELEASED if unread else State.FORFEITED, plan)
        if not unread:
            unit = LossUnit(query.dataset.description.delta)
            return forfeited(unit.as_epsilon(plan.bill.owed_by(request.analyst)))
        if isinstance(error, Unreachable):
            return Unavailable("The analyzer gets no reply from the data service.")
        return PlanRefused(f"{error} Nothing was charged.")


def forfeited(upper: float) -> QueryForfeited:
    """The error for a query that was charged its worst case, `upper`, and has no answer."""
    return QueryForfeited(
        f"The query failed or ran out of time after rows may have been read, so its worst case, "
        f"ε = {upper:.6g}, was charged. Asking with a new request id pays again."
    )


@contextmanager
def _lasting(seconds: float) -> Iterator[float]:
    """A block that lasts at least an owner's fixed reply time, even if it fails.

    It yields the deadline for the work inside. The wait comes before settling, or the history would
    show when the work ended.
    """
    end = time.monotonic() + seconds
    try:
        yield end if seconds else end + MAX_RUN_SECONDS
    finally:
        time.sleep(max(end - time.monotonic(), 0))


def _add_charge(
    answer: analyzer_pb2.Answer, query: PricedQuery, plan: QueryPlan, *, reservation: Reservation
) -> None:
    """Say in an answer where its noise came from, and what the analyst pays."""
    description = query.dataset.description
    unit, paid = LossUnit(description.delta), reservation.charged + plan.bill.extra
    answer.mechanism, answer.basis = plan.mechanism, plan.basis
    answer.notes.extend(notes.about_noise([candidate.basis for candidate in plan.candidates]))
    answer.epsilon, answer.max_rows = unit.as_epsilon(paid), description.person.max_rows
    if query.cap is not None:
        answer.spend = unit.as_epsilon(query.cap)
    if unit.delta:
        answer.delta, answer.rho = unit.delta, float(paid)


def _log(dataset: str, state: State, plan: QueryPlan) -> None:
    """Log and count an entry's new state. Only its worst case is logged, which no row affects."""
    _ENTRIES.labels(dataset, state).inc()
    upper = plan.bill.loss
    if state == State.RESERVED:
        _RESERVED.labels(dataset).inc(float(upper))
    log(state, dataset=dataset, mechanism=plan.mechanism, epsilon_upper=str(upper))
