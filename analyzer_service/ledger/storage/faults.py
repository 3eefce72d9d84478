"""Turning SQLite's errors into messages that name the cause and the fix.

A locked file or a full disk must not be reported as damage, because the fix for damage is to
restore a backup.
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
    """The exception to raise for an error in reading or writing a ledger.

    `name` starts the message. An error with no known outside cause is reported as damage.
    """
    code = getattr(error, "sqlite_errorcode", 0)
    if (primary := code & 0xFF) not in _CAUSES:
        return damaged(str(error), name)
    cause, fix = _CAUSES[primary]
    kind = NoRoom if code in _NO_ROOM else LedgerFault
    return kind(f"{name} {cause} ({error}). Its owner must {fix}.")


def damaged(detail: str, name: str) -> LedgerFault:
    """The exception that says that a ledger is damaged, and how to restore it."""
    return LedgerFault(f"{name} is damaged ({detail}). {RESTORE}")
