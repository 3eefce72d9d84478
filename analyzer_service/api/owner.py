"""The gRPC calls that only the owner may make."""

import threading
from contextlib import suppress

from analyzer_service.api import descriptions
from analyzer_service.api.paging import page_size
from analyzer_service.backends import DataClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import accounts, analysts, datasets
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.recovery import backups, resume
from analyzer_service.ledger.recovery.rollback_check import check_for_rollback, evidence
from analyzer_service.ledger.revocations import Revocations
from analyzer_service.ledger.storage.store import Store
from apexdp._errors import ApexError
from apexdp._services.epsilon import Epsilon
from apexdp._services.server import Context
from apexdp.v1 import data_pb2, owner_pb2, owner_pb2_grpc


class OwnerServicer(owner_pb2_grpc.OwnerServiceServicer):
    """Implements `OwnerService` of owner.proto, which describes each call."""

    def __init__(self, ledger: Store, data: DataClient, overruns: Overruns) -> None:
        self._ledger = ledger
        self._data = data
        self._overruns = overruns
        self._revocations = Revocations(ledger)
        self._adding = threading.Lock()

    def AddDataset(
        self, request: owner_pb2.AddDatasetRequest, context: Context
    ) -> owner_pb2.AddDatasetResponse:
        """Have the data service load a table, then publish or update its dataset in the ledger."""
        dataset, figure = request.dataset, Epsilon.budget(request.epsilon)
        key = dataset.name.casefold()
        descriptions.check(dataset)
        descriptions.resolve_savings(dataset, in_place=bool(request.source.url))
        load = data_pb2.LoadTableRequest(
            source=request.source, columns=dataset.columns, ledger_id=self._ledger.id
        )
        if dataset.HasField("person"):
            load.person.CopyFrom(dataset.person)
        with self._adding:
            check_for_rollback(self._ledger, self._data)
            with self._ledger.reading() as db:
                backups.require_current(db)
                datasets.require_same_guarantee(db, dataset)
            try:
                loaded = self._data.load(load)
                if not context.is_active():
                    raise ApexError("The owner gave up on this add, so nothing was published.")
                with self._ledger.writing() as db:
                    updated = datasets.is_published(db, key)
                    previous = accounts.budget(db, key, OWNER) if updated else None
                    notes = datasets.publish(
                        db, description=dataset, table_id=loaded.table_id, figure=figure
                    )
                    budget = accounts.budget(db, key, OWNER)
            finally:
                self._drop_unused_tables()
        return owner_pb2.AddDatasetResponse(
            report=loaded.report, budget=budget, updated=updated, previous=previous, notes=notes
        )

    def _drop_unused_tables(self) -> None:
        """Delete the tables that no dataset uses: replaced ones, and those of failed adds."""
        with suppress(ApexError):  # the next add tries again
            with self._ledger.reading() as db:
                used = {each.table_id for each in datasets.visible(db, OWNER)}
            for table_id in set(self._data.status().table_ids) - used:
                self._data.drop(table_id)

    def GetLoadProgress(
        self, request: owner_pb2.GetLoadProgressRequest, context: Context
    ) -> owner_pb2.GetLoadProgressResponse:
        """Return how far the running AddDataset has come."""
        return owner_pb2.GetLoadProgressResponse(progress=self._data.status().loading)

    def SetBudget(
        self, request: owner_pb2.SetBudgetRequest, context: Context
    ) -> owner_pb2.SetBudgetResponse:
        """Change a dataset's total budget."""
        with self._ledger.writing() as db:
            key = datasets.find(db, request.dataset, OWNER).key
            previous, total = accounts.budget(db, key, OWNER), Epsilon.budget(request.epsilon)
            if total > accounts.Account(db, key, OWNER).total:
                backups.require_current(db)  # a ledger that is on hold may only lower a budget
            datasets.set_total(db, key, total)
            budget = accounts.budget(db, key, OWNER)
        return owner_pb2.SetBudgetResponse(budget=budget, previous=previous)

    def AddAnalyst(
        self, request: owner_pb2.AddAnalystRequest, context: Context
    ) -> owner_pb2.AddAnalystResponse:
        """Give an analyst a new token and an allowance, and end any pause for overruns."""
        analyst = request.name.casefold()
        # A revocation that is still deferred would otherwise end the new token too.
        self._revocations.write_deferred()
        with self._ledger.writing() as db:
            key = datasets.find(db, request.dataset, OWNER).key
            had_one = analysts.has_allowance(db, analyst, key)
            previous = accounts.budget(db, key, analyst) if had_one else None
            token = analysts.add(
                db, name=request.name, dataset=key, total=Epsilon.budget(request.epsilon)
            )
            budget = accounts.budget(db, key, analyst)
        self._overruns.forgive(analyst)
        return owner_pb2.AddAnalystResponse(token=token, budget=budget, previous=previous)

    def ListAnalysts(
        self, request: owner_pb2.ListAnalystsRequest, context: Context
    ) -> owner_pb2.ListAnalystsResponse:
        """Return a page of the analysts, with their counts of overruns."""
        size = page_size(request.page_size)
        with self._ledger.reading() as db:
            found = analysts.listed(db, request.page_token, size + 1)
        for analyst in found:
            analyst.overruns = self._overruns.total(analyst.name.casefold())
            analyst.paused = self._overruns.seconds_paused(analyst.name.casefold()) > 0
        token = found[size - 1].name.casefold() if len(found) > size else ""
        return owner_pb2.ListAnalystsResponse(analysts=found[:size], next_page_token=token)

    def RevokeAnalyst(
        self, request: owner_pb2.RevokeAnalystRequest, context: Context
    ) -> owner_pb2.RevokeAnalystResponse:
        """End all of an analyst's tokens and allowances."""
        self._revocations.revoke(request.name)
        return owner_pb2.RevokeAnalystResponse()

    def ResumeLedger(
        self, request: owner_pb2.ResumeLedgerRequest, context: Context
    ) -> owner_pb2.ResumeLedgerResponse:
        """Charge a restored ledger for what was spent since its backup, and end its hold."""
        with self._ledger.reading() as db:
            bookmark = backups.bookmark(db)
        check_for_rollback(self._ledger, self._data)
        found = evidence(self._ledger, self._data, bookmark)
        with self._ledger.writing() as db:
            charges = resume.resume(db, request.spent_since, found)
        return owner_pb2.ResumeLedgerResponse(bookings=charges, whole=found.whole)
