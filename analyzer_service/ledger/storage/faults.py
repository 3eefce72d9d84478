"""SQLite's errors, as messages that name the cause and the fix.

Only a ledger that is really damaged may be called so, because the fix for that is a restore.
"""

import sqlite3

from apexdp._errors import LedgerFault

RESTORE = "Run `apex ledger restore BACKUP`. Deleting it would not give a fresh budget."

_LOCKED = "is locked by another program", "close that program"
_CAUSES = {
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_LOCKED: _LOCKED,
    sqlite3.SQLITE_FULL: ("is on a disk that is full", "check its disk, and free some space"),
    sqlite3.SQLITE_READONLY: (
        "is read-only",
        "check its disk, and that this user may write to the file and to its folder",
    ),
    sqlite3.SQLITE_CANTOPEN: (
        "cannot be opened",
        "check its disk, and this user's permissions on the file and on its folder",
    ),
    sqlite3.SQLITE_IOERR: ("cannot be read or written", "check its disk, and any quota on it"),
}
# A quota, or a limit on the size of files, shows as a failed write.
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)


class NoRoom(LedgerFault):
    """The ledger can be read, but there is no space to write to it."""


def explained(error: Exception, name: str = "The ledger") -> LedgerFault:
    """The fault to report for an error from reading or writing a ledger."""
    code = getattr(error, "sqlite_errorcode", 0)
    if (primary := code & 0xFF) not in _CAUSES:
        return damaged(str(error), name)
    cause, fix = _CAUSES[primary]
    kind = NoRoom if code in _NO_ROOM else LedgerFault
    return kind(f"{name} {cause} ({error}). Its owner must {fix}.")


def damaged(detail: str, name: str) -> LedgerFault:
    return LedgerFault(f"{name} is damaged ({detail}). {RESTORE}")
