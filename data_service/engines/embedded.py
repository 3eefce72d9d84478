"""A table that was loaded from files: one DuckDB file, written once and then only read.

Grouping by a column's own values is the fastest that DuckDB counts, and its cost does not depend
on the bins: the few groups are put in slots afterwards. Only a column with many values is cut into
slots by the engine. Both ways give the same result, so the choice shows in nothing but time.
"""

import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
from sqlglot import exp

from apexdp._errors import InvalidInput
from apexdp._schema import TYPE_NAMES
from apexdp._workload import Axis
from data_service import points
from data_service.engines.search import Spelling, searched
from data_service.engines.sql import Dialect
from data_service.engines.statements import Key, Summand, grouped, rounded_down
from data_service.files import FORMAT_VERSION
from data_service.points import Batch, Keys, Scan
from data_service.table import Columns, Measure, Raw, seconds_left

_SPELLING = Spelling("CAST(STRING_SPLIT(x, ',') AS {}[])", "LIST_EXTRACT(x, n)", "HEX(x)")
SQL = Dialect("duckdb", partial(searched, _SPELLING), "CAST('0x' || LEFT(SHA256(x), 8) AS BIGINT)")

_AS_KEY = {
    "boolean": "CAST(x AS BIGINT)",
    "date": "x - DATE '1970-01-01'",
    "timestamp": "EPOCH_US(x)",
}
_HASHED = ("number", "timestamp", "category", "text")
FEW_GROUPS = 2**17
ROWS_AT_ONCE = 2**20  # where nearly each may be a group


def attach(connection: duckdb.DuckDBPyConnection, path: Path, name: str) -> None:
    alias = exp.Alias(this=exp.Literal.string(str(path)), alias=exp.to_identifier(name))
    connection.execute(SQL.text(exp.Attach(this=alias, expressions=[exp.var("READ_ONLY")])))


class FileTable:
    in_place = False

    def __init__(self, shared: duckdb.DuckDBPyConnection, path: Path) -> None:
        self._shared = shared
        self._name = f"table_{path.stem}"
        with shared.cursor() as cursor:
            attach(cursor, path, self._name)
            # So a query that is running can finish after its table was dropped.
            weakref.finalize(self, _detach, shared, self._name).atexit = False

            def read(table: str, *columns: str) -> list[Any]:
                statement = exp.select(*columns).from_(exp.table_(table, self._name))
                return cursor.execute(SQL.text(statement)).fetchall()

            if read("format", "version") != [(FORMAT_VERSION,)]:
                raise InvalidInput("The table was loaded by another release.")
            self._rows, self.max_rows = read("extent", "row_count", "max_rows")[0]
            described = read("columns", "name", "type", "stored_as", "value_count")
        self.columns: Columns = {name: kind for name, kind, _, _ in described}
        self._values = {name: values + 1 for name, _, _, values in described}
        self._hashed = {name for name, kind, _, _ in described if TYPE_NAMES[kind] in _HASHED}
        self._cells = {
            name: SQL(_AS_KEY.get(TYPE_NAMES[kind], "x"), x=exp.column(stored))
            for name, kind, stored, _ in described
        }

    def scan(
        self, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
    ) -> list[Scan]:
        scans = {}
        for bundle in self._bundles(groupings):
            axes = [axis for number in bundle for axis in groupings[number]]
            batches = self.distinct(axes, measure, deadline)
            joint, totals = points.merged(len(axes), map(points.stacked, batches))
            for number in bundle:
                own, joint = np.split(joint, [len(groupings[number])])
                alone = len(bundle) == 1
                scans[number] = (own, totals) if alone else points.merged(len(own), [(own, totals)])
        return [scans[number] for number in range(len(groupings))]

    def _bundles(self, groupings: Sequence[Sequence[Axis]]) -> list[list[int]]:
        """Groupings with few values are counted together: a further key costs half a statement.

        Those of whole numbers keep to themselves, as DuckDB then needs no hashing.
        """
        sizes = [math.prod(self._values[axis.column] for axis in axes) for axes in groupings]
        hashed = [any(axis.column in self._hashed for axis in axes) for axes in groupings]
        bundles: list[list[int]] = []
        for number in sorted(range(len(sizes)), key=lambda at: (hashed[at], sizes[at])):
            alike = bundles and hashed[bundles[-1][0]] == hashed[number]
            if alike and math.prod(sizes[at] for at in (*bundles[-1], number)) <= FEW_GROUPS:
                bundles[-1].append(number)
            else:
                bundles.append([number])
        return bundles

    def distinct(
        self, keys: Sequence[Axis | Raw], measure: Measure | None, deadline: float
    ) -> Iterator[Batch]:
        planned, groups = self._plan(keys)
        summand = measure and Summand(self._cells[measure.column], measure)
        for origin in self._origins(groups):
            statement = grouped(SQL, origin, [planned or [Key(SQL("0"))]], summand)
            *columns, totals = self._fetch(statement, deadline)
            found = zip(keys, planned, columns, strict=False)
            yield [_finished(*each) for each in found], np.asarray(totals, np.int64)

    def _plan(self, keys: Sequence[Axis | Raw]) -> tuple[list[Key], int]:
        """What the engine groups by, and about how many groups that makes at most."""
        sizes = [self._values[key.column] for key in keys]
        planned = [
            Key(rounded_down(SQL, self._cells[key.column], getattr(key, "grain", 1)))
            for key in keys
        ]
        axes = [(at, key) for at, key in enumerate(keys) if isinstance(key, Axis)]
        for at, axis in sorted(axes, key=lambda each: each[1].slots / sizes[each[0]]):
            if min(math.prod(sizes), self._rows) > FEW_GROUPS and axis.slots < sizes[at]:
                planned[at], sizes[at] = Key(planned[at].cell, axis), axis.slots
        return planned, min(math.prod(sizes), self._rows)

    def _origins(self, groups: int) -> Iterator[exp.Expr]:
        """The table, in stretches if its groups might not fit in memory."""
        table = exp.table_("cells", self._name)
        if groups <= ROWS_AT_ONCE:
            yield table
            return
        for start in range(0, self._rows, ROWS_AT_ONCE):
            stop = start + ROWS_AT_ONCE
            inside = "rowid >= a AND rowid < b" if stop < self._rows else "rowid >= a"
            yield exp.select("*").from_(table.copy()).where(SQL(inside, a=start, b=stop))

    def _fetch(self, statement: str, deadline: float) -> list[Any]:
        with self._shared.cursor() as cursor:
            timer = threading.Timer(seconds_left(deadline), cursor.interrupt)
            timer.start()
            try:
                return list(cursor.execute(statement).fetchnumpy().values())
            except duckdb.InterruptException:
                raise TimeoutError from None
            finally:
                timer.cancel()


def _detach(shared: duckdb.DuckDBPyConnection, name: str) -> None:
    with shared.cursor() as cursor:
        cursor.execute(SQL.text(exp.Detach(this=exp.to_identifier(name))))


def _finished(wanted: Axis | Raw, planned: Key, column: Any) -> Keys:
    keys, null = np.ma.getdata(column), np.ma.getmaskarray(column)
    if keys.dtype.kind == "i":
        keys = keys.astype(np.int64, copy=False)
    if isinstance(wanted, Axis) and not planned.axis:
        return np.ma.MaskedArray(points.slots(wanted, keys, null))
    return np.ma.MaskedArray(keys, null)
