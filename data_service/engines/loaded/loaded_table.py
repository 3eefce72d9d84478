"""A table that was loaded from files. It is one DuckDB file, written once and then only read.

The file has four SQL tables: `cells` has the rows, `columns` describes each column, `extent` has
the number of rows and the limit for each person, and `format` has the file's version.
"""

import copy
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput
from apexdp._services.workload import Axis
from data_service.engines import points
from data_service.engines.loaded.connections import interrupted_after
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.loaded.scan_plans import ROWS_AT_ONCE, ScanPlanner
from data_service.engines.points import Batch, Keys, Scan
from data_service.engines.sql.dialect import Dialect, Stage
from data_service.engines.sql.search import SearchTemplates, search_stages
from data_service.engines.sql.statements import Key, grouped, rounded_down
from data_service.engines.sql.text_sizes import TextSize, text_sizes
from data_service.engines.table import Columns, RawColumn, Summand, seconds_left

_SEARCH_TEMPLATES = SearchTemplates(
    "CAST(STRING_SPLIT(x, ',') AS {}[])", "LIST_EXTRACT(x, n)", "HEX(x)"
)


def _slot(sql: Dialect, name: str, cell: exp.Expr, axis: Axis) -> list[Stage]:
    if even := EvenEdges.of(axis):
        return even.stages(sql, name, cell)
    return search_stages(templates=_SEARCH_TEMPLATES, sql=sql, name=name, cell=cell, axis=axis)


FORMAT_VERSION = 1  # of a loaded table's file

SQL = Dialect("duckdb", _slot, "CAST('0x' || LEFT(SHA256(x), 8) AS BIGINT)")

# Templates that convert a stored cell to its key, for the types where the two differ.
_AS_KEY = {
    "boolean": "CAST(x AS BIGINT)",
    "date": "x - DATE '1970-01-01'",
    "timestamp": "EPOCH_US(x)",
}


def attach(connection: duckdb.DuckDBPyConnection, path: Path, name: str) -> None:
    """Attach a DuckDB file to a connection, read-only, as the database `name`."""
    alias = exp.Alias(this=exp.Literal.string(str(path)), alias=exp.to_identifier(name))
    connection.execute(SQL.text(exp.Attach(this=alias, expressions=[exp.var("READ_ONLY")])))


class LoadedTable:
    """The `Table` for a DuckDB file. The file stays attached for as long as this object lives."""

    in_place = False
    _original: "LoadedTable | None" = None

    def __init__(self, shared: duckdb.DuckDBPyConnection, path: Path) -> None:
        self._shared = shared
        self._name = f"table_{path.stem}"
        with shared.cursor() as cursor:
            attach(cursor, path, self._name)
            # Detaching only on garbage collection lets a query finish after its table is dropped.
            weakref.finalize(self, _detach, shared, self._name).atexit = False

            def read(table: str, *columns: str) -> list[Any]:
                statement = exp.select(*columns).from_(exp.table_(table, self._name))
                return cursor.execute(SQL.text(statement)).fetchall()

            if read("format", "version") != [(FORMAT_VERSION,)]:
                raise InvalidInput("The table was loaded by another release.")
            rows, self.max_rows = read("extent", "row_count", "max_rows")[0]
            described = read("columns", "name", "type", "stored_as", "value_count")
        self.columns: Columns = {name: kind for name, kind, _, _ in described}
        # These sizes are private. A run whose reply time is padded, to hide how long it took, plans
        # with public bounds in their place: see `planned_by`.
        self.planner = ScanPlanner(
            self.columns, rows, {x: count + 1 for x, _, _, count in described}
        )
        self._cells = {
            name: SQL(_AS_KEY.get(TYPE_NAMES[kind], "x"), x=exp.column(stored))
            for name, kind, stored, _ in described
        }

    def planned_by(self, planner: ScanPlanner) -> "LoadedTable":
        """Return a copy of this object that uses another planner to scan the same rows."""
        table = copy.copy(self)
        table.planner, table._original = planner, self  # the reference keeps the file attached
        return table

    def scan(
        self, groupings: Sequence[Sequence[Axis]], summands: Sequence[Summand], deadline: float
    ) -> list[Scan]:
        """Return each grouping's points and totals, as `Table.scan` describes.

        Small groupings share a statement, which groups by all their axes. Each one's totals are
        then added up from the joint result.
        """
        scans = {}
        for bundle in self.planner.bundles(groupings):
            axes = [axis for number in bundle for axis in groupings[number]]
            batches = self.distinct(axes, summands, deadline)
            joint, totals = points.merged(len(axes), len(summands), map(points.stacked, batches))
            for number in bundle:
                own, joint = np.split(joint, [len(groupings[number])])
                scans[number] = own, totals
                if len(bundle) > 1:
                    scans[number] = points.merged(len(own), len(totals), [(own, totals)])
        return [scans[number] for number in range(len(groupings))]

    def distinct(
        self, keys: Sequence[Axis | RawColumn], summands: Sequence[Summand], deadline: float
    ) -> Iterator[Batch]:
        """Yield the groups in batches, as `Table.distinct` describes. Each statement gives one."""
        plan = self.planner.plan(keys)
        planned = [
            Key(rounded_down(SQL, self._cells[key.column], getattr(key, "grain", 1)), cut)
            for key, cut in zip(keys, plan.cuts, strict=True)
        ]
        sets = [planned or [Key(SQL("0"))]]
        for origin in self._origins(plan.statements):
            statement = grouped(SQL, origin, sets=sets, summands=summands, cells=self._cells)
            columns = self._fetch(statement, deadline)
            found = zip(keys, planned, columns, strict=False)
            totals = np.array(columns[len(sets[0]) :], np.int64)
            yield [_key_column(*each) for each in found], totals

    def text_sizes(self, columns: Sequence[str], deadline: float) -> list[TextSize]:
        """Return how much text each of these columns holds."""
        cells = [self._cells[name] for name in columns]
        statement = text_sizes(SQL, exp.table_("cells", self._name), cells)
        return TextSize.from_row([np.ma.filled(x, 0)[0] for x in self._fetch(statement, deadline)])

    def _origins(self, parts: int) -> Iterator[exp.Expr]:
        """Split the table into `parts` ranges of rows, so that the groups of each fit in memory.

        The last range has all the remaining rows, so none is missed if the planner's count is low.
        """
        table = exp.table_("cells", self._name)
        if parts == 1:
            yield table
            return
        for part in range(parts):
            inside = "rowid >= a AND rowid < b" if part + 1 < parts else "rowid >= a"
            start, stop = part * ROWS_AT_ONCE, (part + 1) * ROWS_AT_ONCE
            yield exp.select("*").from_(table.copy()).where(SQL(inside, a=start, b=stop))

    def _fetch(self, statement: str, deadline: float) -> list[Any]:
        with self._shared.cursor() as cursor, interrupted_after(cursor, seconds_left(deadline)):
            return list(cursor.execute(statement).fetchnumpy().values())


def _detach(shared: duckdb.DuckDBPyConnection, name: str) -> None:
    with shared.cursor() as cursor:
        cursor.execute(SQL.text(exp.Detach(this=exp.to_identifier(name))))


def _key_column(wanted: Axis | RawColumn, planned: Key, column: Any) -> Keys:
    """Convert a fetched column to the keys or slots that were asked for."""
    if planned.axis:
        return np.ma.MaskedArray(np.ma.filled(column, 0).astype(np.int64, copy=False))
    keys, null = np.ma.getdata(column), np.ma.getmaskarray(column)
    if keys.dtype.kind == "i":
        keys = keys.astype(np.int64, copy=False)
    if isinstance(wanted, Axis):
        return np.ma.MaskedArray(points.slots(wanted, keys, null))
    return np.ma.MaskedArray(keys, null)
