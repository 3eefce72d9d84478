"""The rollback check: a ledger serves only if it has paid for every run in the data service's log.

A ledger that was deleted, or replaced by an older copy, would otherwise give back spent budget.
"""

from contextlib import suppress
from pathlib import Path
from typing import IO, Protocol

from analyzer_service.ledger import entries
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.recovery.resume import Evidence
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.storage import store
from analyzer_service.ledger.storage.faults import RESTORE, NoRoom
from analyzer_service.ledger.storage.store import Store
from apexdp._common.files import open_private, private_folder, try_lock
from apexdp._errors import ApexError, LedgerFault, Unavailable
from apexdp._services.logs import log
from apexdp.v1 import data_pb2

_FIRST_START_SECONDS = 120.0
_RUNS_BEHIND = 16  # before the bookmark is moved, which costs a commit


class DataStatus(Protocol):
    """What the check needs from the data service."""

    def status(
        self, patience: float = ..., *, bookmark: str | None = None
    ) -> data_pb2.GetStatusResponse:
        """Its status, with a page of the run log after `bookmark`. It waits `patience` seconds."""


def sole_writer(path: Path) -> IO[str]:
    """A lock on the ledger, which lasts while the returned file is open."""
    private_folder(path.parent)
    lock = open_private(path.with_suffix(".lock"))
    if not try_lock(lock):
        raise ApexError(f"Another analyzer is using {path}. Stop it first.")
    return lock


def open_ledger(path: Path, data: DataStatus) -> Store:
    """Verify and open the ledger, or create it on a first start. Open entries are forfeited."""
    if not path.exists():
        # Only the data service can tell a first start from a lost ledger.
        try:
            status = data.status(_FIRST_START_SECONDS)
        except Unavailable:
            raise Unavailable("A first start needs the data service. Start that too.") from None
        if status.ledger_id or status.table_ids:
            raise LedgerFault(f"Data is loaded, but the ledger {path} is missing. {RESTORE}")
        store.create(path)
    verify(path, answers=False)
    ledger = Store(path)
    forfeited = 0
    # On a full disk it must still start, so that the owner can revoke. A reservation that is left
    # open counts as much as a forfeited one.
    with suppress(NoRoom):
        with ledger.writing() as db:
            running = entries.forfeit_all(db)
        forfeited = running
    log("ledger_opened", forfeited=forfeited)
    with ledger.reading() as db:
        unmarked = not backups.bookmark(db)
    if unmarked:  # a backup needs a bookmark, even if it is made before any query
        with suppress(ApexError):
            check_for_rollback(ledger, data)
    return ledger


def check_for_rollback(ledger: Store, data: DataStatus) -> None:
    """Put the ledger on hold if the data service has run a plan that it has no entry for."""
    with ledger.reading() as db:
        bookmark, held = backups.bookmark(db), backups.is_held(db)
    if held:
        return
    found = evidence(ledger, data, bookmark)
    with ledger.reading() as db:  # each change is one statement, which commits itself
        changed = backups.bookmark(db) != bookmark or backups.is_held(db)
        if found.missing or found.status.last_entry > entries.last_number(db):
            if changed:  # a resume may have charged for those runs meanwhile
                raise Unavailable("The ledger changed while it was being checked.")
            backups.hold(db)
        elif not changed and (found.runs >= _RUNS_BEHIND or not found.whole):
            backups.move_bookmark(db, found.bookmark)


def evidence(ledger: Store, data: DataStatus, bookmark: str) -> Evidence:
    """Compare the ledger with the runs that the data service recorded after a bookmark."""
    missing: dict[str, data_pb2.RecordedRun] = {}
    runs, whole = 0, True
    while True:
        status = data.status(bookmark=bookmark)
        if status.ledger_id not in ("", ledger.id):
            raise LedgerFault(f"The loaded data belongs to another ledger. {RESTORE}")
        page = status.record
        runs, whole, bookmark = runs + len(page.runs), whole and page.whole, page.bookmark
        with ledger.reading() as db:
            for run in page.runs:
                if run.refused:
                    missing.pop(run.id, None)
                elif not run.asked_at:  # an analyzer of release 0.1.0 does not say who pays
                    whole = False
                elif entries.asked_at(db, run.entry) != run.asked_at:
                    missing[run.id] = run
        if not page.more:
            return Evidence(
                status, missing=list(missing.values()), runs=runs, whole=whole, bookmark=bookmark
            )
