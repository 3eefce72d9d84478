"""The catalog of the tables that were added to the data service.

Each table has a file in the catalog's folder, named by the table's id. For a loaded table, that is
a DuckDB file with the rows. For a table in place, whose rows stay in the owner's database, it is
the request that added the table, which has the database's address.
"""

import math
import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias

import duckdb
from google.protobuf.message import DecodeError

from apexdp._common.files import ensure_token, private_folder, read_token, sync
from apexdp._common.limits import MAX_PERSON_ROWS
from apexdp._errors import InvalidInput, PlanRefused
from apexdp._services.logs import log
from apexdp.v1 import data_pb2, source_pb2
from data_service.engines.in_place import sessions
from data_service.engines.in_place.in_place_table import InPlaceTable
from data_service.engines.in_place.survey import survey
from data_service.engines.loaded import connections
from data_service.engines.loaded.loaded_table import LoadedTable
from data_service.engines.table import Description

# A callback that receives a load's stage, and the fraction of that stage that is done, if known.
Progress: TypeAlias = Callable[[str, float | None], None]
# Reads the request's files into a DuckDB file at the path. `ingest` provides it.
FileLoader: TypeAlias = Callable[[data_pb2.LoadTableRequest, Path, Progress], source_pb2.LoadReport]

_TABLE_ID = re.compile(r"[0-9a-f]{32}")
_LOADED, _IN_PLACE, _SIZES = ".duckdb", ".address", ".sizes"

# This omits the cause, which could reveal the owner's hosts and hidden columns to an analyst.
UNAVAILABLE = (
    "The dataset's database does not answer, or its table has changed. Try later. If its owner "
    "adds it again, they are told the cause."
)

# The most connections for one table in place, so that analysts cannot use up those of the owner's
# database. A query waits up to `WAIT_SECONDS` for one to become free.
CONNECTIONS = 8
WAIT_SECONDS = 30.0


class Catalog:
    """Adds, opens and drops the tables in one folder.

    `loading` holds the progress of the load that is running, if there is one.
    """

    def __init__(self, folder: Path, load_files: FileLoader) -> None:
        self._folder = private_folder(folder).resolve()
        self._load_files = load_files
        self._open: dict[str, LoadedTable] = {}
        self._connection_limits: dict[str, threading.Semaphore] = {}
        self._lock = threading.Lock()
        self.loading = source_pb2.LoadProgress()
        for unfinished in (*folder.glob("loading-*"), *folder.glob("*.spill")):
            shutil.rmtree(unfinished, ignore_errors=True)
        self._shared = connections.connect_for_scans(self._folder)
        # Reply times depend on a table's size, which is first multiplied by a factor derived from
        # this secret. The secret is kept, since each new factor would reveal a little more.
        ensure_token(secret := self._folder / "size_secret")
        self.secret = read_token(secret).encode()

    def add(self, request: data_pb2.LoadTableRequest) -> tuple[str, source_pb2.LoadReport]:
        """Add a table, and return its new id and a report for the owner.

        Files are copied into DuckDB, and a table in a database is only checked. The table's file is
        renamed into the folder once it is complete, so a failure leaves no partial table.
        """
        if request.HasField("person") and not 0 < request.person.max_rows <= MAX_PERSON_ROWS:
            raise InvalidInput("max_rows under [person] is out of range.")
        table_id = secrets.token_hex(16)
        suffix = _IN_PLACE if request.source.HasField("url") else _LOADED
        with ExitStack() as stack:
            stack.callback(self._progress, "", None)
            scratch = tempfile.TemporaryDirectory(prefix="loading-", dir=self._folder)
            draft = Path(stack.enter_context(scratch), f"table{suffix}")
            if suffix == _IN_PLACE:
                self._progress("Checking cells", None)
                report = survey(request)
                draft.write_bytes(request.SerializeToString())
            else:
                report = self._load_files(request, draft, self._progress)
            draft.chmod(0o600)
            sync(draft)
            draft.rename(self._path(table_id, suffix))
        sync(self._folder)
        return table_id, report

    def _progress(self, stage: str, done: float | None) -> None:
        self.loading = source_pb2.LoadProgress(stage=stage, done=done)

    def ids(self) -> list[str]:
        """Return the ids of all the tables."""
        return [path.stem for path in self._folder.iterdir() if path.suffix in (_LOADED, _IN_PLACE)]

    def sizes_path(self, table_id: str) -> Path:
        """Return the path for a table's measured sizes. That file is deleted with the table."""
        return self._path(table_id, _SIZES)

    def described(self, table_id: str) -> Description:
        """Return what is needed to check a plan, or raise `PlanRefused` if the table is missing."""
        with _refusing_if_missing():
            if (request := self._in_place_request(table_id)) is None:
                loaded = self._loaded(table_id)
                return Description(loaded.columns, loaded.max_rows)
        columns = {column.name: column.type for column in request.columns}
        return Description(
            columns,
            request.person.max_rows or 1,
            request.source.url,
            chooses_rows=request.HasField("person"),
        )

    @contextmanager
    def opened(
        self, table_id: str, deadline: float = math.inf
    ) -> Iterator[LoadedTable | InPlaceTable]:
        """Open a table for one query, or raise `PlanRefused` before any row is read.

        `deadline` is when the whole run must end. A database's session must start before then, and
        may stay idle until then.
        """
        with ExitStack() as stack:
            with _refusing_if_missing():
                table = self._in_place(table_id, stack, deadline) or self._loaded(table_id)
            yield table

    def _in_place_request(self, table_id: str) -> data_pb2.LoadTableRequest | None:
        """Return the request that added a table in place, or None for a loaded table."""
        path = self._path(table_id, _IN_PLACE)
        return data_pb2.LoadTableRequest.FromString(path.read_bytes()) if path.exists() else None

    def _in_place(self, table_id: str, stack: ExitStack, deadline: float) -> InPlaceTable | None:
        if (request := self._in_place_request(table_id)) is None:
            return None
        limit = self._connection_limits.setdefault(table_id, threading.Semaphore(CONNECTIONS))
        if not limit.acquire(timeout=WAIT_SECONDS):
            raise PlanRefused("The dataset's database is busy with other queries. Try later.")
        stack.callback(limit.release)
        try:
            with ExitStack() as trial:
                session = trial.enter_context(sessions.connected(request.source, deadline))
                table = InPlaceTable(session, request)
                stack.push(trial.pop_all())
        except (InvalidInput, sessions.EngineFault):
            log("engine_unavailable", table=table_id)
            raise PlanRefused(UNAVAILABLE) from None
        return table

    def _loaded(self, table_id: str) -> LoadedTable:
        with self._lock:
            if table_id not in self._open:
                self._open[table_id] = LoadedTable(self._shared, self._path(table_id, _LOADED))
            return self._open[table_id]

    def drop(self, table_id: str) -> None:
        """Delete a table's files. Queries that are running keep the file open, and can finish."""
        with self._lock:
            self._open.pop(table_id, None)
            self._connection_limits.pop(table_id, None)
            for suffix in (_LOADED, _IN_PLACE, _SIZES):
                self._path(table_id, suffix).unlink(missing_ok=True)

    def _path(self, table_id: str, suffix: str) -> Path:
        if not _TABLE_ID.fullmatch(table_id):
            raise InvalidInput("That is not a table's id.")
        return self._folder / f"{table_id}{suffix}"


@contextmanager
def _refusing_if_missing() -> Iterator[None]:
    try:
        yield
    except (InvalidInput, OSError, DecodeError, duckdb.Error):
        raise PlanRefused(
            "The dataset's rows are not loaded. Its owner must add it again."
        ) from None
