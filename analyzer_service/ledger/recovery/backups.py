"""Backing up the ledger, and keeping a restored backup from answering queries too early.

A backup lacks whatever is spent after it is made. So every backup is marked as held, and a held
ledger answers no query until `resume` has charged the missing spending.

The ledger also keeps a bookmark: a position in the data service's run log, up to which the ledger
is known to have an entry for every run. Only later runs have to be compared with it.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from analyzer_service.ledger import analysts, revocations
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.storage.store import Db, connect, drafted
from apexdp._errors import ApexError, InvalidInput, LedgerFault


def back_up(path: Path, target: Path, *, regions: bool = False) -> int:
    """Write a verified, held copy of the ledger to `target`. Returns the number of entries.

    A running analyzer waits only while the pages are copied, because it is the copy that is
    verified. `regions` is as in `verify`.
    """
    if target.exists():
        raise InvalidInput(f"{target} exists. Name a new file for the backup.")
    # List these before copying. A revocation that moves into the ledger meanwhile is then in the
    # list or in the copy, and cannot be missing from both.
    deferred = revocations.deferred_files(path)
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
    """Fully verify a temporary copy of the ledger. Returns the number of entries.

    Reading every answer from the ledger itself would keep a running analyzer from committing.
    """
    with tempfile.TemporaryDirectory(prefix="apex-") as scratch:
        return back_up(path, Path(scratch, path.name), regions=True)


def hold(db: Db) -> None:
    """Mark the ledger as restored, so that it answers no query until it is resumed."""
    db.execute("UPDATE ledger SET restored = 1")


def release(db: Db, bookmark: str) -> None:
    """End a hold. The caller has charged every run up to `bookmark`."""
    db.execute("UPDATE ledger SET restored = 0, bookmark = ?", [bookmark])


def is_held(db: Db) -> bool:
    """Whether the ledger is a restored copy that has not been resumed yet."""
    return bool(db.execute("SELECT restored FROM ledger").fetchone()[0])


def require_current(db: Db) -> None:
    """Raise `LedgerFault` if the ledger is held, because it may then lack some spending."""
    if is_held(db):
        raise LedgerFault(
            "The ledger was restored from an earlier copy, which lacks what was spent since. Its "
            "owner must record that with `apex ledger resume`."
        )


def bookmark(db: Db) -> str:
    """The position in the run log up to which this ledger accounts for every run."""
    return str(db.execute("SELECT bookmark FROM ledger").fetchone()[0])


def move_bookmark(db: Db, place: str) -> None:
    """Record that the ledger accounts for every run up to a position in the run log."""
    db.execute("UPDATE ledger SET bookmark = ?", [place])
