"""Revoking analysts, in a way that works even if the ledger cannot be written, as on a full disk.

A revocation that cannot be written to the ledger is deferred. It is kept in memory, where every
check of a token sees it. To survive a restart, it is also kept as the name of an empty file beside
the ledger, because an empty file needs no free disk block.
"""

import hashlib
import threading
from contextlib import suppress
from pathlib import Path

from analyzer_service.ledger import analysts
from analyzer_service.ledger.storage.store import Db, Store
from apexdp._common.files import open_private, sync
from apexdp._errors import LedgerFault


class Revocations:
    """Revokes analysts, and writes deferred revocations to the ledger once that is possible.

    Creating it loads the revocations that were deferred before the analyzer last stopped.
    """

    def __init__(self, ledger: Store) -> None:
        self._ledger = ledger
        self._lock = threading.RLock()
        with ledger.reading() as db:
            db.revoked.update(analysts_of(db, deferred_files(ledger.path)))
        with suppress(LedgerFault):
            self.write_deferred()

    def revoke(self, name: str) -> None:
        """End an analyst's tokens and allowances, immediately and durably.

        If neither the ledger nor the empty file can be written, this raises `LedgerFault`. The
        revocation then lasts only until the analyzer stops.
        """
        with self._lock:
            with self._ledger.reading() as db:
                db.revoked.add(key := analysts.key_of(db, name))
            try:
                self.write_deferred()
            except LedgerFault as fault:
                try:
                    open_private(self._file(key)).close()
                    sync(self._ledger.path.parent)
                except OSError:
                    raise LedgerFault(
                        f"The analyst is revoked only until the analyzer stops. {fault} Then "
                        "revoke them again."
                    ) from None

    def write_deferred(self) -> None:
        """Move every deferred revocation into the ledger, or raise `LedgerFault`."""
        with self._lock:
            with self._ledger.reading() as db:
                keys = list(db.revoked)
            if not keys:
                return
            with self._ledger.writing() as db:
                for key in keys:
                    analysts.revoke(db, key)
            for key in keys:
                self._file(key).unlink(missing_ok=True)
            sync(self._ledger.path.parent)
            with self._ledger.reading() as db:
                db.revoked.clear()

    def _file(self, analyst: str) -> Path:
        return self._ledger.path.with_name(_file_name(analyst))


def deferred_files(ledger: Path) -> set[str]:
    """The names of the files beside a ledger that hold deferred revocations."""
    return {file.name for file in ledger.parent.glob("revoked-*")}


def analysts_of(db: Db, files: set[str]) -> list[str]:
    """The keys of the analysts whom these files revoke."""
    return [key for key in analysts.names(db) if _file_name(key) in files]


def _file_name(analyst: str) -> str:
    """The name of the empty file that marks an analyst as revoked.

    It is short, so that many such names fit in the space that the folder already has on disk.
    """
    return f"revoked-{hashlib.sha256(analyst.encode()).hexdigest()[:24]}"
