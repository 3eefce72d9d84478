"""Reserving a query's worst case before it runs, and settling its real charge afterwards.

One reservation covers all the measurements of a plan. The checks here do not rely on the planner:
a bill that does not fit is never reserved, and the runs cannot together lose more than the bill.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from analyzer_service.ledger import accounts, entries, stored_answers
from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.entries import Request
from analyzer_service.ledger.storage.packed_answers import Packed
from analyzer_service.ledger.storage.store import Db
from analyzer_service.ledger.stored_answers import Tightening
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2


@dataclass(kw_only=True)
class Reservation:
    """A reserved entry whose plan is running. It ends with `settle`, `release` or `forfeit`."""

    entry: int
    asked_at: str  # with `entry`, this identifies it in the data service's run log
    bill: Bill
    tightenings: Sequence[Tightening]
    # By the id of a stored run. They are copies, because an update of the dataset deletes
    # its stored answers, even while a query runs.
    stored: dict[int, data_pb2.RunPlanResponse]
    coarse_runs: dict[int, data_pb2.CoarseRun]
    charged: Epsilon = Epsilon()  # the real loss of the runs so far
    read_rows: bool = False  # some run has certainly done so

    def require_room(self, worst_case: Epsilon) -> None:
        """Raise `ValueError` unless what is left of the reservation covers one more run."""
        if self.charged + worst_case > self.bill.loss:
            raise ValueError("A run could lose more than is left of its reservation.")

    def add_loss(self, response: data_pb2.RunPlanResponse, worst_case: Epsilon) -> Epsilon:
        """Add a finished run's real loss to the charge, and return that loss."""
        self.read_rows = True
        if (loss := Epsilon.parse(response.epsilon.decimal)) > worst_case:
            raise ValueError("The data service lost more than was reserved.")
        self.charged += loss
        return loss

    def settle(self, db: Db, answer: Packed, list_price: Epsilon) -> None:
        """Charge the real loss, and store the answer. It may be sent once this is committed."""
        entries.settle(
            db, number=self.entry, charge=self.charged, answer=answer, list_price=list_price
        )

    def release(self, db: Db) -> None:
        """Charge nothing. It must be certain that no row was read."""
        entries.release(db, self.entry)
        for tightening in self.tightenings:
            stored_answers.unclaim(db, tightening.answer_id)

    def forfeit(self, db: Db) -> None:
        """Charge the worst case. The stored answers that it claimed stay claimed for good."""
        entries.forfeit(db, self.entry)


def reserve(
    db: Db,
    request: Request,
    *,
    dataset: str,
    mechanism: str,
    bill: Bill,
    reused: Collection[int],
    tightenings: Sequence[Tightening],
) -> Reservation:
    """Reserve a bill in the dataset's budget and in the analyst's allowance.

    `reused` are the ids of the stored runs that the plan reads or tightens. Call this in the
    transaction that chose the plan, where a plan that does not fit is a bug, and raises an error.
    """
    if not all(account.fits(bill) for account in accounts.paying(db, dataset, request.analyst)):
        raise ValueError("The bill does not fit the budget.")
    entry = entries.reserve(db, dataset, request, mechanism=mechanism, bill=bill)
    stored, coarse_runs = {}, {}
    for run_id in reused:
        response = stored_answers.response(db, run_id)
        assert response is not None
        stored[run_id] = response
    for tightening in tightenings:
        run, before = stored_answers.last_run(db, tightening), stored[tightening.run_id]
        if run is None or not stored_answers.can_tighten(db, tightening):
            raise ValueError("A stored answer would be tightened twice from the same noise.")
        stored_answers.claim(db, tightening.answer_id, entry)
        coarse_runs[tightening.run_id] = data_pb2.CoarseRun(
            plan=run.plan, measurements=before.measurements or before.counts
        )
    return Reservation(
        entry=entry,
        asked_at=entries.asked_at(db, entry) or "",
        bill=bill,
        tightenings=tightenings,
        stored=stored,
        coarse_runs=coarse_runs,
    )
