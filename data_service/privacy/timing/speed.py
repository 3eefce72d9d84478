"""Measuring the speed of this machine and of a database.

Only generated rows are used, so the results reveal nothing about the private ones.
"""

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

ROWS_A_THREAD = 122_880  # DuckDB gives rows to its threads in groups of this size

# The times of the two sample workloads on the reference machine of `estimate`.
_REFERENCE_PYTHON_SECONDS = 0.0031
_REFERENCE_DUCKDB_SECONDS_A_ROW = 16e-9

_MOST_THREADS_SAMPLED = 8
# Rows for each thread. With fewer, starting the statement would take as long as running it.
_ROWS_SAMPLED = 4 * ROWS_A_THREAD
_EVEN = Axis("x", "number_edges", [float(edge) for edge in range(0, 1000, 10)])
_UNEVEN = Axis("x", "number_edges", [edge**2 / 10 for edge in range(100)])
_ENOUGH_SECONDS = 0.15  # long enough to stand out from the time of an empty statement


class MachineSpeed(NamedTuple):
    """How many times longer work takes here than on the reference machine."""

    python: float
    duckdb: float  # measured in processor time
    threads: int  # how many DuckDB can run at once


class DatabaseSpeed(NamedTuple):
    """How long a database takes for a statement, and for each row that the statement reads."""

    statement: float  # seconds for a statement that reads almost nothing
    row: float  # further seconds per row, for a histogram of one column in about 100 slots


def machine_speed() -> MachineSpeed:
    """Measure this machine's speed, which takes about a fifth of a second.

    It counts processor time, so other programs affect it little. That includes the time of all this
    process's threads, so call it before the process does anything else.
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
    """Measure a database's speed.

    It times histograms of more and more generated rows, until the time for the rows stands out from
    the fixed cost of a statement.
    """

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
    """A query for `rows` numbers from 0 to 1,000, in scrambled order, in the column x."""
    counter = "GENERATE_SERIES(1, n)" if sql.name == "postgres" else "RANGE(n)"
    numbers = sql(f"SELECT i FROM {counter} AS numbers (i)", n=rows)
    return select({"x": sql("CAST(CAST(i AS BIGINT) * 7919 % 100003 AS DOUBLE) / 100")}, numbers)


def _histogram(sql: Dialect, origin: exp.Expr, axis: Axis) -> str:
    return grouped(sql, origin, sets=[[Key(exp.column("x"), axis)]], summands=[None], cells={})


def _python_sample() -> None:
    """Work that resembles a run's: loops over texts, and small and large array operations."""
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
    """The shortest time that `work` takes in several tries."""
    times = []
    for _ in range(tries):
        started = clock()
        work()
        times.append(clock() - started)
    return max(min(times), 1e-4)  # a coarse clock may not have ticked
