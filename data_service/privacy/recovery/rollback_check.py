"""The data service's side of the rollback check: a small file that says which ledger it serves.

Deleting the ledger, or putting back an older copy, would make spent budget available again. The
analyzer notices both by comparing its ledger with the id and the entry number in this file.

The file also names the last line of the run log, so that the log can tell if it has been cut short
or replaced.
"""

import os
import threading
from contextlib import suppress
from pathlib import Path

from apexdp._common.files import sync
from apexdp._errors import LedgerFault

_ID_LENGTH = 32
_BOOKMARK_LENGTH = 40


class RollbackCheck:
    """The file and its three fixed-width fields.

    `ledger_id` is the ledger that pays for the tables here, or empty if there is none yet.
    `last_entry` is the highest ledger entry for which a plan was received. `bookmark` is the
    position of the last line of the run log that is known to be on disk.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._lock = threading.Lock()
        stored = os.pread(self._file, _ID_LENGTH + 8 + _BOOKMARK_LENGTH, 0)
        # An entry number can be written before any ledger id is, which leaves zeros in the id.
        self.ledger_id = stored[:_ID_LENGTH].strip(b"\0").decode("ascii", "replace")
        self.last_entry = int.from_bytes(stored[_ID_LENGTH : _ID_LENGTH + 8])
        self.bookmark = stored[_ID_LENGTH + 8 :].strip(b"\0").decode("ascii", "replace")

    def claim(self, ledger_id: str) -> None:
        """Durably record which ledger this service works for. A second ledger is refused."""
        with self._lock:
            if len(ledger_id.encode()) != _ID_LENGTH or self.ledger_id not in ("", ledger_id):
                raise LedgerFault("This data service belongs to another ledger.")
            os.pwrite(self._file, ledger_id.encode(), 0)
            sync(self._path)
            sync(self._path.parent)
            self.ledger_id = ledger_id

    def record_entry(self, entry: int) -> None:
        """Record that a plan was received for a ledger entry.

        The write is not synced, because the number matters only where the run log has a gap.
        """
        with self._lock:
            if entry > self.last_entry:
                os.pwrite(self._file, entry.to_bytes(8), _ID_LENGTH)
                self.last_entry = entry

    def record_line(self, bookmark: str) -> None:
        """Record the position of a line of the run log that is on disk.

        The write may fail or be lost. The log is then checked against an earlier line.
        """
        self.bookmark = bookmark
        with suppress(OSError):
            os.pwrite(self._file, bookmark.encode().ljust(_BOOKMARK_LENGTH, b"\0"), _ID_LENGTH + 8)
