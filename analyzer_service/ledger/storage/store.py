"""The ledger's SQLite file: making it, opening it, and transactions that are on disk when done."""

import os
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from analyzer_service.ledger.migrations import FORMAT_VERSION, migrations
from analyzer_service.ledger.storage.faults import explained
from apexdp._common.files import private_folder, sync
from apexdp._errors import LedgerFault
from apexdp._services.logs import log

_OPEN_SECONDS = 10  # that opening waits for a lock: far longer than any commit holds one
_BUSY_SECONDS = 60  # that a commit waits, while a backup copies the pages


class Db(sqlite3.Connection):
    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        # Worked out from the file, and dropped on a rollback.
        self.memory: dict[object, object] = {}
        # Analysts whose revocation is not yet in the file.
        self.revoked: set[str] = set()


def connect(path: Path) -> Db:
    """Open a ledger that exists."""
    if not path.exists():
        raise LedgerFault(f"There is no ledger at {path}. Check the path, or --home.")
    try:
        db = sqlite3.connect(
            f"{path.resolve().as_uri()}?mode=rw",
            uri=True,
            timeout=_OPEN_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            factory=Db,
        )
        # With a rollback journal, only EXTRA syncs the journal's removal, which is the commit.
        db.execute("PRAGMA synchronous = EXTRA")
        db.execute("PRAGMA fullfsync = ON")  # on macOS, fsync leaves data in the drive's cache
        db.execute("PRAGMA foreign_keys = ON")
        ((version,),) = db.execute("SELECT format FROM ledger")
        db.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")
    except (sqlite3.Error, ValueError) as error:
        raise explained(error, f"The ledger {path}") from None
    if version > FORMAT_VERSION:
        raise LedgerFault(f"The ledger {path} is from a later release. Upgrade apexdp.")
    return db


@contextmanager
def drafted(path: Path) -> Iterator[Db]:
    """A new database that appears at `path` whole, or not at all."""
    with tempfile.NamedTemporaryFile(dir=private_folder(path.parent), prefix=".draft") as draft:
        with closing(sqlite3.connect(draft.name, isolation_level=None, factory=Db)) as db:
            db.execute("PRAGMA synchronous = OFF")  # once, below, when no other file is locked
            yield db
        sync(Path(draft.name))
        os.link(draft.name, path)
    sync(path.parent)


def create(path: Path) -> None:
    with drafted(path) as db:
        migrate(db)


def migrate(db: Db) -> None:
    """Bring a ledger to the current format."""
    migrations.apply(Database(db, execute_plugins=False))


class Store:
    """One connection, used by one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._db = connect(path)
        self._lock = threading.Lock()
        with self.reading() as db:
            migrate(db)
            self.id: str = db.execute("SELECT id FROM ledger").fetchone()[0]

    @contextmanager
    def reading(self) -> Iterator[Db]:
        with self._lock:
            try:
                yield self._db
            except sqlite3.Error as error:
                log("ledger_fault", cause=getattr(error, "sqlite_errorname", None))
                raise explained(error) from None

    @contextmanager
    def writing(self) -> Iterator[Db]:
        with self.reading() as db:
            db.execute("BEGIN IMMEDIATE")
            try:
                yield db
                db.execute("COMMIT")
            except BaseException:
                db.memory.clear()
                raise
            finally:
                db.rollback()

    def close(self) -> None:
        with self._lock:
            self._db.close()
