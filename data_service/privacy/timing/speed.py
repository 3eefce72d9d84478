"""How fast this machine and a database are, measured on generated rows and never on real ones."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

import duckdb
import numpy as np
from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.in_place.sessions import Session
from data_service.engines.loaded.loaded_table import SQL
from data_service.engines.sql.dialect import Dialect, select
from data_service.engines.sql.statements import Key, grouped

ROWS_A_THREAD = 122_880  # DuckDB hands out a table's rows in groups of this size

# What the two samples of work take on the machine where `estimate`'s figures were measured.
_REFERENCE_PYTHON_SECONDS = 0.0031
_REFERENCE_DUCKDB_SECONDS_A_ROW = 16e-9

_MOST_THREADS_SAMPLED = 8
_ROWS_SAMPLED = 4 * ROWS_A_THREAD  # by each thread. With fewer, starting a statement takes as long
_EVEN = Axis("x", "number_edges", [float(edge) for edge in range(0, 1000, 10)])
_UNEVEN = Axis("x", "number_edges", [edge**2 / 10 for edge in range(100)])
_ENOUGH_SECONDS = 0.15  # for a database's time to show beside that of an empty statement


class MachineSpeed(NamedTuple):
    """How many times longer work takes here than on the reference machine."""

    python: float
    duckdb: float  # in processor time
    threads: int


class DatabaseSpeed(NamedTuple):
    statement: float  # seconds for one that reads next to nothing
    row: float  # further seconds for each row, when a column of numbers is cut into 100 slots


def machine_speed() -> MachineSpeed:
    """Takes about a fifth of a second. It counts processor time, so other programs matter little.

    Call it before this process does anything else, as the time of all its threads is counted.
    """
    with duckdb.connect() as connection:
        connection.execute("SET disabled_optimizers = 'statistics_propagation'")
        ((threads,),) = connection.execute("SELECT current_setting('threads')").fetchall()
        if hasattr(os, "sched_getaffinity"):
            threads = min(threads, len(os.sched_getaffinity(0)))
        rows = _ROWS_SAMPLED * min(threads, _MOST_THREADS_SAMPLED)
        connection.execute(SQL.text(_generated(SQL, rows).ctas("sample")))
        statement = _histogram(SQL, exp.table_("sample"), _EVEN)
        engine = _least_seconds(lambda: connection.execute(statement).fetchall(), time.process_time)
    python = _least_seconds(_python_sample, time.process_time)
    return MachineSpeed(
        python / _REFERENCE_PYTHON_SECONDS, engine / rows / _REFERENCE_DUCKDB_SECONDS_A_ROW, threads
    )


def database_speed(session: Session, deadline: float) -> DatabaseSpeed:
    """Times histograms of ever more generated rows, until the rows' share of the time shows."""

    def seconds(rows: int, tries: int) -> float:
        statement = _histogram(session.sql, _generated(session.sql, rows), _UNEVEN)
        return _least_seconds(
            lambda: list(session.rows(statement, deadline)), time.monotonic, tries
        )

    empty, rows = seconds(1, tries=3), 2**16
    while (more := seconds(rows, tries=1) - empty) < max(_ENOUGH_SECONDS, empty) and rows < 2**34:
        rows *= 4
    return DatabaseSpeed(empty, max(more, _ENOUGH_SECONDS) / rows)


def _generated(sql: Dialect, rows: int) -> exp.Select:
    """So many numbers from 0 to 1,000, in no order, in the column x."""
    counter = "GENERATE_SERIES(1, n)" if sql.name == "postgres" else "RANGE(n)"
    numbers = sql(f"SELECT i FROM {counter} AS numbers (i)", n=rows)
    return select({"x": sql("CAST(CAST(i AS BIGINT) * 7919 % 100003 AS DOUBLE) / 100")}, numbers)


def _histogram(sql: Dialect, origin: exp.Expr, axis: Axis) -> str:
    return grouped(sql, origin, sets=[[Key(exp.column("x"), axis)]], summand=None)


def _python_sample() -> None:
    """A mix like that of a run: loops over texts, many small array operations and a few large."""
    numbers = np.arange(2**14) * 7919 % 100_003
    for text in map(str, numbers[: 2**12].tolist()):
        text.lower().find("12")
    for start in range(2**8):
        part = numbers[start : start + 8]
        _ = (part >= 10) & (part < 50_000)
    np.searchsorted(np.sort(numbers), numbers)


def _least_seconds(
    work: Callable[[], object], clock: Callable[[], float], tries: int = 12
) -> float:
    times = []
    for _ in range(tries):
        started = clock()
        work()
        times.append(clock() - started)
    return max(min(times), 1e-4)  # a coarse clock may not have ticked
