"""A ledger serves only if it is whole, and is the one that the data service last worked for."""

from contextlib import suppress
from pathlib import Path
from typing import IO

from analyzer_service.backends import Data
from analyzer_service.ledger import backups, entries, store
from analyzer_service.ledger.faults import RESTORE, NoRoom
from analyzer_service.ledger.store import Store
from analyzer_service.ledger.verification import verify
from apexdp._errors import ApexError, LedgerFault, Unavailable
from apexdp._files import open_private, private_folder, try_lock
from apexdp._logs import log
from apexdp.v1 import data_pb2

_FIRST_START_SECONDS = 120.0


def sole_writer(path: Path) -> IO[str]:
    """A lock on the ledger, which lasts while the returned file is open."""
    private_folder(path.parent)
    lock = open_private(path.with_suffix(".lock"))
    if not try_lock(lock):
        raise ApexError(f"Another analyzer is using {path}. Stop it first.")
    return lock


def open_ledger(path: Path, data: Data) -> Store:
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
    return ledger


def witnessed(ledger: Store, data: Data) -> data_pb2.GetStatusResponse:
    """The data service's status. If it has seen entries that the ledger lacks, that is held."""
    status = data.status()
    if status.ledger_id not in ("", ledger.id):
        raise LedgerFault(f"The loaded data belongs to another ledger. {RESTORE}")
    with ledger.reading() as db:
        if status.last_entry > entries.last_number(db):
            backups.hold(db)  # one statement, which commits itself
    return status
