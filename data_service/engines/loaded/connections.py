"""DuckDB connections with limited memory, which can access only the files they were opened for."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb

_BYTES_PER_THREAD = 320 * 2**20  # beyond this, DuckDB spills to temporary files
_LOADING_THREADS = 4  # so that a load stays under 2 GB on any machine
_INTERRUPT_SECONDS = 0.01


def connect(
    path: Path, *, read_only: bool, readable: Sequence[str] = ()
) -> duckdb.DuckDBPyConnection:
    """Open the DuckDB file at `path` for a load or a draft.

    Of the other files on the machine, the connection can access only those in `readable`.
    """
    connection = _open(str(path), read_only, path.with_suffix(".spill"), for_loading=True)
    connection.execute("SET allowed_paths = ?", [list(readable)])
    return _locked(connection)


def connect_for_scans(folder: Path) -> duckdb.DuckDBPyConnection:
    """Open the one connection to which all the tables in a folder are attached.

    Their scans then share its memory limit and its threads.
    """
    connection = _open(":memory:", False, folder / "scans.spill", for_loading=False)
    connection.execute("SET allowed_directories = ?", [[str(folder)]])
    # By default, DuckDB plans from each column's least and greatest value. One unusual row could
    # then change how all the others are grouped, and the time taken would reveal it.
    connection.execute("SET GLOBAL disabled_optimizers = 'statistics_propagation'")
    return _locked(connection)


@contextmanager
def interrupted_after(cursor: duckdb.DuckDBPyConnection, seconds: float) -> Iterator[None]:
    """Interrupt the cursor's statement after `seconds`, and raise `TimeoutError` from the block."""
    ended = threading.Event()

    def interrupt() -> None:
        # DuckDB forgets an interrupt that comes before the statement starts, so it is repeated.
        wait = seconds
        while not ended.wait(wait):
            cursor.interrupt()
            wait = _INTERRUPT_SECONDS

    thread = threading.Thread(target=interrupt)
    thread.start()
    try:
        yield
    except duckdb.InterruptException:
        raise TimeoutError from None
    finally:
        ended.set()
        thread.join()


def _open(
    database: str, read_only: bool, spill: Path, *, for_loading: bool
) -> duckdb.DuckDBPyConnection:
    """Connect with a memory limit. A connection for loading also has a limit on its threads."""
    connection = duckdb.connect(
        database,
        read_only=read_only,
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": str(spill),
        },
    )
    # DuckDB's own defaults follow a container's limits. For memory that is 80% of the limit.
    ((threads, allowed),) = connection.execute(
        "SELECT current_setting('threads'), parse_formatted_bytes(current_setting('memory_limit'))"
    ).fetchall()
    if for_loading and threads > _LOADING_THREADS:
        connection.execute("SET threads = ?", [threads := _LOADING_THREADS])
    # Scans and a load may run at once, and each gets at most a third of all the memory.
    most = min(max(threads, 2) * _BYTES_PER_THREAD, allowed * 5 // 12)
    connection.execute("SET memory_limit = ?", [f"{most}B"])
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    connection.execute("SET enable_progress_bar = false")
    return connection


def _locked(connection: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Forbid access to files that were not allowed, and any further change to the settings."""
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")
    return connection
