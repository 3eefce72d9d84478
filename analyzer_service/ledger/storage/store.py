"""The ledger's SQLite file: creating it, opening it, and running durable transactions on it."""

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

_OPEN_SECONDS = 10  # how long opening waits for a lock: far longer than any commit holds one
_BUSY_SECONDS = 60  # how long a commit waits for a lock, as while a backup copies the pages


class Db(sqlite3.Connection):
    """A connection to the ledger, with the state that is kept in memory beside the file."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        # A cache of values computed from the file. It is cleared when a transaction rolls back.
        self.memory: dict[object, object] = {}
        # The keys of the analysts whose revocation has not been written to the file yet.
        self.revoked: set[str] = set()


def connect(path: Path) -> Db:
    """Open an existing ledger. Raises `LedgerFault` if it is missing, unreadable or too new."""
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
        # A commit takes effect when its rollback journal is deleted. Only EXTRA syncs that deletion
        # to disk.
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
    """Yield a new, temporary database, which appears at `path` only if the block succeeds.

    So a crash never leaves a half-written file there.
    """
    with tempfile.NamedTemporaryFile(dir=private_folder(path.parent), prefix=".draft") as draft:
        with closing(sqlite3.connect(draft.name, isolation_level=None, factory=Db)) as db:
            # The file is synced once, below, so that a backup does not keep the ledger locked while
            # it waits for the disk.
            db.execute("PRAGMA synchronous = OFF")
            yield db
        sync(Path(draft.name))
        os.link(draft.name, path)
    sync(path.parent)


def create(path: Path) -> None:
    """Create an empty ledger in the current format."""
    with drafted(path) as db:
        migrate(db)


def migrate(db: Db) -> None:
    """Bring a ledger to the current format."""
    migrations.apply(Database(db, execute_plugins=False))


class Store:
    """An open ledger: one connection, with a lock that lets one thread use it at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._db = connect(path)
        self._lock = threading.Lock()
        with self.reading() as db:
            migrate(db)
            self.id: str = db.execute("SELECT id FROM ledger").fetchone()[0]

    @contextmanager
    def reading(self) -> Iterator[Db]:
        """Lock the ledger and yield its connection. SQLite's errors become `LedgerFault`.

        No transaction is started, so a statement that does write is committed by itself.
        """
        with self._lock:
            try:
                yield self._db
            except sqlite3.Error as error:
                log("ledger_fault", cause=getattr(error, "sqlite_errorname", None))
                raise explained(error) from None

    @contextmanager
    def writing(self) -> Iterator[Db]:
        """Lock the ledger and run the block as one transaction.

        When the block ends, its changes are on disk. If it raises, they are rolled back.
        """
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
        """Close the connection, once no thread is using it."""
        with self._lock:
            self._db.close()
