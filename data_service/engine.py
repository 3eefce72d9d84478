"""DuckDB connections that can reach nothing but the files they were opened for."""

import os
from collections.abc import Sequence
from pathlib import Path

import duckdb

_BYTES_A_THREAD = 320 * 2**20  # past this, DuckDB works through files
_LOADING_THREADS = 4  # so that a load stays under 2 GB on any machine


def connect(
    path: Path, *, read_only: bool, readable: Sequence[str] = ()
) -> duckdb.DuckDBPyConnection:
    connection = _open(str(path), read_only, path.with_suffix(".spill"))
    connection.execute("SET allowed_paths = ?", [list(readable)])
    return _locked(connection)


def over(folder: Path) -> duckdb.DuckDBPyConnection:
    """A connection to attach a folder's tables to. They then share its memory and its threads."""
    connection = _open(":memory:", False, folder / "scans.spill")
    connection.execute("SET allowed_directories = ?", [[str(folder)]])
    # Whole numbers with up to 2^18 combinations are counted in an array, without hashing.
    connection.execute("SET GLOBAL perfect_ht_threshold = 18")
    return _locked(connection)


def _open(database: str, read_only: bool, spill: Path) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        database,
        read_only=read_only,
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": str(spill),
        },
    )
    (threads,) = connection.execute("SELECT current_setting('threads')").fetchall()[0]
    if database != ":memory:" and threads > _LOADING_THREADS:
        connection.execute("SET threads = ?", [threads := _LOADING_THREADS])
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    most = min(max(threads, 2) * _BYTES_A_THREAD, installed // 3)
    connection.execute("SET memory_limit = ?", [f"{most}B"])
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    connection.execute("SET enable_progress_bar = false")
    return connection


def _locked(connection: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")
    return connection
