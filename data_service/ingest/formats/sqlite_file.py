"""Reads the tables of a SQLite file, which is only ever opened read-only."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from sqlglot import exp

from apexdp._errors import InvalidInput, excerpt, nearest
from data_service.ingest.formats.grids import Grid, OnProgress, Row

_CANNOT_WRITE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


def grids(path: Path, wanted: str) -> list[Grid]:
    """Return a grid for the table or view named `wanted` or, if that is empty, for each table."""
    with _opened(path) as database:
        listed = database.execute(
            "SELECT name, type FROM sqlite_master "
            "WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
        ).fetchall()
        names = [name for name, kind in listed if kind == "table"]
        if wanted:
            names = [name for name, _ in listed if name.casefold() == wanted.casefold()]
            if not names:
                others = nearest(wanted, [name for name, _ in listed])
                raise InvalidInput(f"It has no table {excerpt(wanted)}. {others}")
        found = []
        for name in names:
            # A table that needs a missing SQLite extension is skipped, unless it was asked for.
            with suppress(*(() if wanted else (sqlite3.OperationalError,))):
                described = database.execute(_all_of(name).limit(0).sql("sqlite")).description
                header = [column[0] for column in described]
                found.append(
                    Grid(
                        setting="table",
                        choice=name,
                        head=[(0, header)],
                        rows=partial(_rows, path, name),
                    )
                )
        return found


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a connection that sees every committed row, even if the file's folder is read-only."""
    with _connect(path) as database:
        try:
            database.execute("PRAGMA schema_version")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in _CANNOT_WRITE or not _lacks_locks(path):
                raise
        else:
            yield database
            return
    with _opened_without_locks(path) as database:
        yield database


@contextmanager
def _opened_without_locks(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a WAL-mode file whose -shm file, which holds the locks, cannot be created.

    Without locks nothing keeps a writer out, so this raises `InvalidInput` if the files change
    while they are being read.
    """
    wal = Path(f"{path}-wal")
    before = _versions(path, wal)
    if wal.exists() and not os.access(wal, os.R_OK):
        raise InvalidInput(f"Its newest rows are in {wal.name}. Make that file readable too.")
    try:
        # `immutable` ignores the -wal file. An exclusive connection indexes it in memory.
        with _connect(path, "vfs=unix-none" if wal.exists() else "immutable=1") as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            yield database
    except sqlite3.Error:
        if _versions(path, wal) == before:
            raise
    if _versions(path, wal) != before:
        raise InvalidInput("It changed while it was being read. Try again, or add a copy.")


@contextmanager
def _connect(path: Path, *options: str) -> Iterator[sqlite3.Connection]:
    uri = f"{path.as_uri()}?{'&'.join(['mode=ro', *options])}"
    with closing(sqlite3.connect(uri, uri=True)) as database:
        database.execute("PRAGMA trusted_schema = OFF")
        yield database


def _lacks_locks(path: Path) -> bool:
    """Whether this is a WAL-mode file in a read-only folder, where it must be read without locks.

    In a writable folder, closing a connection without locks could delete a writer's -wal file.
    """
    with path.open("rb") as file:
        is_wal = file.read(20)[18:] == b"\2\2"  # the header's write and read versions
    return is_wal and not os.access(path.parent, os.W_OK)


def _versions(*paths: Path) -> list[tuple[int, int, int]]:
    """Return, for each file that exists, numbers that change when it is written or replaced."""
    found = [path.stat() for path in paths if path.exists()]
    return [(each.st_ino, each.st_size, each.st_mtime_ns) for each in found]


def _all_of(table: str) -> exp.Select:
    return exp.select(exp.Star()).from_(exp.Table(this=exp.to_identifier(table, quoted=True)))


def _rows(path: Path, table: str, after: int, width: int, on_progress: OnProgress) -> Iterator[Row]:
    on_progress(None)
    with _opened(path) as database:
        yield from enumerate(database.execute(_all_of(table).sql("sqlite")), 1)
