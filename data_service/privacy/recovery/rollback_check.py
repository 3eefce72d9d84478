"""Which ledger pays for the tables here, and how far it has come.

With this the analyzer can tell a lost or rolled-back ledger from a new one. It also knows the
last line of the record of reservations, to notice if that loses its end or is replaced.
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
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._lock = threading.Lock()
        stored = os.pread(self._file, _ID_LENGTH + 8 + _BOOKMARK_LENGTH, 0)
        # A plan can be seen before any ledger has claimed the folder, which leaves zeros here.
        self.ledger_id = stored[:_ID_LENGTH].strip(b"\0").decode("ascii", "replace")
        self.last_entry = int.from_bytes(stored[_ID_LENGTH : _ID_LENGTH + 8])
        self.bookmark = stored[_ID_LENGTH + 8 :].strip(b"\0").decode("ascii", "replace")

    def claim(self, ledger_id: str) -> None:
        with self._lock:
            if len(ledger_id.encode()) != _ID_LENGTH or self.ledger_id not in ("", ledger_id):
                raise LedgerFault("This data service belongs to another ledger.")
            os.pwrite(self._file, ledger_id.encode(), 0)
            sync(self._path)
            sync(self._path.parent)
            self.ledger_id = ledger_id

    def saw(self, entry: int) -> None:
        """Not synced: this matters only where the record of reservations has a gap."""
        with self._lock:
            if entry > self.last_entry:
                os.pwrite(self._file, entry.to_bytes(8), _ID_LENGTH)
                self.last_entry = entry

    def saw_line(self, bookmark: str) -> None:
        """Note a line of the record that is on disk. If this is lost, an earlier line serves."""
        self.bookmark = bookmark
        with suppress(OSError):
            os.pwrite(self._file, bookmark.encode().ljust(_BOOKMARK_LENGTH, b"\0"), _ID_LENGTH + 8)
