"""A client for the calls that only the owner of the data may make."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from apexdp import Budget
from apexdp._common.channel import Link
from apexdp._common.limits import MAX_LOAD_SECONDS
from apexdp.v1 import owner_pb2, owner_pb2_grpc, source_pb2
from gateway.connection.budget_change import BudgetChange
from gateway.connection.session import Session
from gateway.dataset_files.source_section import folder_of
from gateway.launch.home import Home

_SECONDS = 60.0
_RESUME_SECONDS = 3600.0  # resuming reads the whole run log since the backup


class Owner:
    """The analyzer's `OwnerService`, as methods. Make one with `as_owner`."""

    def __init__(self, link: Link, home: Home | None) -> None:
        self._link = link
        self._home = home
        self._stub = owner_pb2_grpc.OwnerServiceStub(link.channel)

    def add(self, request: owner_pb2.AddDatasetRequest) -> owner_pb2.AddDatasetResponse:
        """Publish or update a dataset, and wait until it is loaded.

        If the services run in a local home, this first lets them read the source's folder.
        """
        if self._home and request.source.path:
            self._home.allow(folder_of(request.source.path))
        return self._link.call(self._stub.AddDataset, request, MAX_LOAD_SECONDS)

    def progress(self) -> source_pb2.LoadProgress:
        """How far the dataset that is being added has loaded."""
        request = owner_pb2.GetLoadProgressRequest()
        return self._link.call(self._stub.GetLoadProgress, request, _SECONDS).progress

    def set_budget(self, dataset: str, epsilon: str) -> BudgetChange:
        """Set a dataset's total budget. `epsilon` is decimal text, so that it stays exact."""
        request = owner_pb2.SetBudgetRequest(dataset=dataset, epsilon=epsilon)
        return BudgetChange.of(self._link.call(self._stub.SetBudget, request, _SECONDS))

    def add_analyst(self, name: str, dataset: str, epsilon: str) -> tuple[str, BudgetChange]:
        """Set an analyst's allowance on a dataset, and return a new token with the change."""
        request = owner_pb2.AddAnalystRequest(name=name, dataset=dataset, epsilon=epsilon)
        reply = self._link.call(self._stub.AddAnalyst, request, _SECONDS)
        return reply.token, BudgetChange.of(reply)

    def allowances(self) -> list[dict[str, str | float]]:
        """Every allowance, as a JSON object for each pair of an analyst and a dataset."""
        request = owner_pb2.ListAnalystsRequest()
        found: list[dict[str, str | float]] = []
        while True:
            page = self._link.call(self._stub.ListAnalysts, request, _SECONDS)
            found += [
                {"name": analyst.name, "dataset": each.dataset}
                | Budget._read(each.budget).to_dict()
                | {"status": _status(analyst, each), "overruns": analyst.overruns}
                for analyst in page.analysts
                for each in analyst.allowances
            ]
            if not page.next_page_token:
                return found
            request.page_token = page.next_page_token

    def revoke(self, name: str) -> None:
        """Cancel all of an analyst's tokens and allowances."""
        request = owner_pb2.RevokeAnalystRequest(name=name)
        self._link.call(self._stub.RevokeAnalyst, request, _SECONDS)

    def resume(self, spent_since: Mapping[str, str]) -> owner_pb2.ResumeLedgerResponse:
        """Charge a restored ledger with what was spent since its backup, and put it back in use.

        `spent_since` gives, by dataset, any ε that the data service's run log does not cover.
        """
        request = owner_pb2.ResumeLedgerRequest(spent_since=spent_since)
        return self._link.call(self._stub.ResumeLedger, request, _RESUME_SECONDS)


def _status(analyst: owner_pb2.Analyst, allowance: owner_pb2.Allowance) -> str:
    return "revoked" if allowance.revoked else "paused" if analyst.paused else "active"


@contextmanager
def as_owner(session: Session) -> Iterator[Owner]:
    """An `Owner` that uses the session's token. The analyzer checks that it is the owner's."""
    link = session.link()
    try:
        yield Owner(link, session.home)
    finally:
        link.close()
