"""DuckDB connections that can reach nothing but the files they were opened for."""

from collections.abc import Sequence
from pathlib import Path

import duckdb


def connect(
    path: Path, *, read_only: bool, readable: Sequence[str] = ()
) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        path,
        read_only=read_only,
        config={"autoinstall_known_extensions": False, "autoload_known_extensions": False},
    )
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    connection.execute("SET enable_progress_bar = false")
    if not read_only:
        connection.execute("SET memory_limit = '1GB'")  # a load spills the rest beside its file
    connection.execute("SET allowed_paths = ?", [list(readable)])
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")
    return connection
