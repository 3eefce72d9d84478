"""Sessions on PostgreSQL. A query is one read-only transaction, and sees one state of the table."""

import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import psycopg
from sqlglot import exp

from apexdp._common.limits import MAX_RUN_SECONDS
from apexdp._errors import InvalidInput, excerpt
from data_service.engines.in_place import postgres_dialect
from data_service.engines.in_place.postgres_snapshot import SnapshotCheck
from data_service.engines.in_place.sessions import (
    CONNECT_SECONDS,
    GRACE_SECONDS,
    EngineFault,
    TableChanged,
)
from data_service.engines.sql import normal_form
from data_service.engines.table import seconds_left

_OLDEST_VERSION = 14  # earlier versions return a timestamp's seconds as a float
_ADDRESSES = 3  # allows for a url with so many addresses, each taking CONNECT_SECONDS to fail
_DESCRIBE_SECONDS = 10  # to read the table's definition, including any wait for its locks
_IDLE_SECONDS = 2 * MAX_RUN_SECONDS  # after this, the server frees a lost connection's locks
_ATTEMPTS = 10  # to get a snapshot that is no older than the table's definition
_ROWS_AT_ONCE = 4096
_SETTINGS = {
    "TimeZone": "UTC",
    "extra_float_digits": "3",
    "standard_conforming_strings": "on",
    # The planner cannot know how few slots there are, and would sort all the rows.
    "enable_sort": "off",
    "jit": "off",
}
_FAMILIES = {
    psycopg.postgres.types[name].oid: family
    for family, names in {
        "whole": ("int2", "int4", "int8"),
        "decimal": ("numeric",),
        "single": ("float4",),
        "double": ("float8",),
        "boolean": ("bool",),
        "moment": ("date", "timestamp", "timestamptz"),
    }.items()
    for name in names
}


class _Connection(psycopg.Connection[Any]):
    """A psycopg connection that never sends a request to cancel a statement."""

    def cancel_safe(self, *, timeout: float = 0) -> None:
        """Do nothing. psycopg calls this after a failed scan, and its new connection could stall.

        The statement ends anyway, at its time limit or when the server finds its reader gone.
        """


class _Session:
    """The `Session` for PostgreSQL."""

    sql = postgres_dialect.SQL
    templates = postgres_dialect.TEMPLATES
    composes = True

    def __init__(self, connection: _Connection, handle: socket.socket, deadline: float) -> None:
        """`handle` is a duplicate of the connection's socket, and `deadline` is the whole run's."""
        self._connection = connection
        self._handle = handle
        self._described_by = min(deadline, time.monotonic() + _DESCRIBE_SECONDS)
        # Between two statements, a run may compute until its deadline while the session is idle.
        run_seconds = 0 if deadline == math.inf else math.ceil(deadline - time.monotonic())
        self._idle_seconds = max(_IDLE_SECONDS, run_seconds)
        self._snapshot = SnapshotCheck(connection)

    def names(self, table: exp.Table) -> list[str]:
        """Read the names from the system catalog, as the role may not be allowed to SELECT *."""
        name = self.sql.text(table.copy())
        with self._describing():
            found = self._connection.execute(
                "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = to_regclass(%s) "
                "AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
                [name],
            ).fetchall()
        if not found:
            raise InvalidInput(
                f"The database has no table {excerpt(name)}. Fix table under [source]. Case "
                'matters, and a schema goes in front: "clinic.visits".'
            )
        return [name for (name,) in found]

    def families(self, table: exp.Table, names: Sequence[str]) -> list[str]:
        """Return the type families. This also takes the scans' snapshot, and locks the table."""
        columns = [exp.column(name, quoted=True) for name in names]
        statement = self.sql.text(exp.select(*columns).from_(table.copy()).limit(0))
        for _ in range(_ATTEMPTS):
            with self._describing():
                described = self._connection.execute(statement.encode()).description or []
                if self._snapshot.is_valid():
                    return [_FAMILIES.get(column.type_code, "other") for column in described]
                self._connection.rollback()
        raise TableChanged("The table keeps being truncated or altered. Try when that is over.")

    def rows(self, statement: str, deadline: float) -> Iterator[Sequence[Any]]:
        size = _ROWS_AT_ONCE if psycopg.capabilities.has_stream_chunked() else 1
        with self._until(deadline):
            rows = self._connection.cursor().stream(statement.encode(), size=size)
            while len(some := list(islice(rows, _ROWS_AT_ONCE))) == _ROWS_AT_ONCE:
                try:
                    yield from some
                except GeneratorExit:
                    self._connection.close()  # or else psycopg would wait for the remaining rows
                    raise
            if not self._snapshot.is_valid():
                raise TableChanged("The table's definition changed while it was read. Try again.")
        yield from some

    @contextmanager
    def _describing(self) -> Iterator[None]:
        try:
            with self._until(self._described_by):
                yield
        except TimeoutError:
            raise EngineFault(
                "The server did not describe the table in time. It has stopped answering, or "
                "another transaction keeps the table locked."
            ) from None

    @contextmanager
    def _until(self, deadline: float) -> Iterator[None]:
        """Apply the settings, and end the block's statements with `TimeoutError` at the deadline.

        The server stops a statement itself. If it does not reply soon after the deadline, a timer
        shuts down the socket.
        """
        seconds = seconds_left(deadline)
        settings = _SETTINGS | {
            "statement_timeout": str(math.ceil(1000 * seconds)),
            "idle_in_transaction_session_timeout": f"{self._idle_seconds}s",
            postgres_dialect.LONG_RUN_SETTING: normal_form.long_run(),
        }
        timer = threading.Timer(seconds + GRACE_SECONDS, self._shut_down)
        timer.daemon = True
        timer.start()
        try:
            self._connection.execute(
                "SELECT set_config(name, value, true) "
                "FROM unnest(%s::text[], %s::text[]) AS settings (name, value)",
                [list(settings), list(settings.values())],
            )
            yield
        except psycopg.Error as error:
            if isinstance(error, psycopg.errors.QueryCanceled) or time.monotonic() >= deadline:
                raise TimeoutError from None
            raise
        finally:
            timer.cancel()

    def _shut_down(self) -> None:
        with suppress(OSError):  # it is closed already
            self._handle.shutdown(socket.SHUT_RDWR)


@contextmanager
def connected(url: str, password: str | None, deadline: float) -> Iterator[_Session]:
    """Open a session in a read-only transaction. Errors from psycopg become `EngineFault`."""
    connect = partial(
        _Connection.connect,
        url,
        password=password,
        connect_timeout=CONNECT_SECONDS,
        client_encoding="UTF8",
        fallback_application_name="apexdp",
        prepare_threshold=None,
    )
    seconds = min(deadline - time.monotonic(), _ADDRESSES * CONNECT_SECONDS)
    try:
        with (
            closing(_connect_within(seconds, connect)) as connection,
            # A duplicate, since libpq may close its descriptor at any time and the number may then
            # be reused for another file.
            socket.socket(fileno=os.dup(connection.fileno())) as handle,
        ):
            encoding = connection.info.parameter_status("server_encoding")
            if connection.info.server_version < _OLDEST_VERSION * 10_000 or encoding != "UTF8":
                raise InvalidInput(
                    f"The database must be PostgreSQL {_OLDEST_VERSION} or later, in the encoding "
                    "UTF8. Export this one's table to a file, and give that as the path under "
                    "[source]."
                )
            connection.read_only = True
            connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            yield _Session(connection, handle, deadline)
    except psycopg.Error as error:
        raise EngineFault(str(error)) from None


def _connect_within(seconds: float, connect: Callable[[], _Connection]) -> _Connection:
    """Connect on another thread, and give up after `seconds`.

    psycopg's own timeout is not enough: it applies to each address, and does not cover DNS.
    """
    made: Future[_Connection] = Future()

    def attempt() -> None:
        try:
            made.set_result(connect())
        except Exception as error:
            made.set_exception(error)

    def discard(late: Future[_Connection]) -> None:
        if not late.exception():
            late.result().close()

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return made.result(seconds)
    except TimeoutError:
        made.add_done_callback(discard)
        raise EngineFault("The server did not accept a connection in time.") from None
