"""Copies of the ledger. A copy knows that it is one, and serves nothing until it is resumed."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from analyzer_service.ledger import analysts, revocations
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.storage.store import Db, connect, drafted
from apexdp._errors import ApexError, InvalidInput, LedgerFault


def back_up(path: Path, target: Path, *, regions: bool = False) -> int:
    """Returns the number of entries. A running analyzer waits only while the pages are copied."""
    if target.exists():
        raise InvalidInput(f"{target} exists. Name a new file for the backup.")
    deferred = revocations.deferred_files(path)  # before the copy, so that none is missed by both
    try:
        with closing(connect(path)) as source, drafted(target) as copy:
            source.backup(copy)
            draft = copy.execute("PRAGMA database_list").fetchone()[2]
            try:
                count = verify(Path(draft), answers=True, regions=regions)
            except LedgerFault as fault:
                raise LedgerFault(str(fault).replace(draft, str(path))) from None
            for analyst in revocations.analysts_of(copy, deferred):
                analysts.revoke(copy, analyst)
            hold(copy)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ApexError(f"Cannot write {target}: {cause}. Check the disk there.") from None
    return count


def verify_copy(path: Path) -> int:
    """Reading every answer of the ledger itself would keep the analyzer from committing."""
    with tempfile.TemporaryDirectory(prefix="apex-") as scratch:
        return back_up(path, Path(scratch, path.name), regions=True)


def hold(db: Db) -> None:
    db.execute("UPDATE ledger SET restored = 1")


def release(db: Db, bookmark: str) -> None:
    """End a hold, now that every run up to the bookmark is paid for."""
    db.execute("UPDATE ledger SET restored = 0, bookmark = ?", [bookmark])


def is_held(db: Db) -> bool:
    return bool(db.execute("SELECT restored FROM ledger").fetchone()[0])


def require_current(db: Db) -> None:
    if is_held(db):
        raise LedgerFault(
            "The ledger was restored from an earlier copy, which lacks what was spent since. Its "
            "owner must book that with `apex ledger resume`."
        )


def bookmark(db: Db) -> str:
    """The place in the data service's record up to which this ledger has paid for every run."""
    return str(db.execute("SELECT bookmark FROM ledger").fetchone()[0])


def move_bookmark(db: Db, place: str) -> None:
    db.execute("UPDATE ledger SET bookmark = ?", [place])
