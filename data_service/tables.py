"""Loaded tables: one DuckDB file each, written once and then only read."""

import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
from sqlglot import exp

from apexdp._cells import Ints
from apexdp._errors import InvalidInput, PlanRefused
from apexdp._files import private_folder, sync
from apexdp._workload import Axis
from apexdp.v1 import schema_pb2, source_pb2
from data_service import checks, engine
from data_service.files import FORMAT_VERSION, load
from data_service.folders import Allowed
from data_service.table import Measure

_TABLE_ID = re.compile(r"[0-9a-f]{32}")


class FileTable:
    max_rows = 1
    in_place = False

    def __init__(self, path: Path) -> None:
        self._connection = engine.connect(path, read_only=True)
        (version,) = self._connection.execute("SELECT version FROM format").fetchall()[0]
        checks.require(version == FORMAT_VERSION, "the table was loaded by a later release")
        described = self._connection.execute("SELECT name, type, stored_as FROM columns")
        self._columns = {name: (kind, stored) for name, kind, stored in described.fetchall()}

        self.columns = {name: kind for name, (kind, _) in self._columns.items()}

    def scan(
        self, groupings: Sequence[Sequence[Axis]], measure: Measure | None, deadline: float
    ) -> list[tuple[Ints, Ints]]:
        return [self._scan(axes) for axes in groupings]

    def _scan(self, axes: Sequence[Axis]) -> tuple[Ints, Ints]:
        """A group's points that occur, in lexicographic order, and the number of rows at each.

        The engine groups by raw value, so its work ignores the number of bins, no analyst's text
        reaches it, and it evaluates nothing that could fail on a row.
        """
        keys = [exp.column(self._columns[axis.column][1]) for axis in axes]
        query = exp.select(*keys, exp.Count(this=exp.Star())).from_("cells").group_by(*keys)
        with self._connection.cursor() as cursor:
            *values, rows = cursor.execute(query.sql("duckdb")).fetchnumpy().values()
        points = np.zeros((len(axes), len(rows)), np.int64)
        for place, (axis, column) in enumerate(zip(axes, values, strict=True)):
            points[place] = self._slots(axis, column)
        return _merge(points, np.asarray(rows, np.int64))

    def _slots(self, axis: Axis, column: Any) -> Ints:
        present = ~np.ma.getmaskarray(column)
        keys = np.ma.getdata(column)[present]
        if keys.dtype.kind == "M":
            is_date = self._columns[axis.column][0] == schema_pb2.COLUMN_TYPE_DATE
            keys = keys.astype("datetime64[D]" if is_date else "datetime64[us]")
        if keys.dtype.kind in "Mb":
            keys = keys.astype(np.int64)
        slots = np.zeros(len(column), np.int64)
        slots[present] = 1 + np.searchsorted(np.array(axis.edges, keys.dtype), keys, "right")
        return slots


def _merge(points: Ints, rows: Ints) -> tuple[Ints, Ints]:
    if points.size == 0:
        return points, rows
    order = np.lexsort(points[::-1])
    points = points[:, order]
    firsts = np.flatnonzero(np.append(True, (points[:, 1:] != points[:, :-1]).any(axis=0)))
    return points[:, firsts], np.add.reduceat(rows[order], firsts)


class Tables:
    def __init__(self, folder: Path, allowed: Allowed) -> None:
        self._folder = private_folder(folder)
        self._allowed = allowed
        self._open: dict[str, FileTable] = {}
        self._lock = threading.Lock()
        for unfinished in folder.glob("loading-*"):
            shutil.rmtree(unfinished, ignore_errors=True)

    def add(
        self, source: source_pb2.Source, columns: Sequence[schema_pb2.Column]
    ) -> tuple[str, source_pb2.LoadReport]:
        table_id = secrets.token_hex(16)
        with tempfile.TemporaryDirectory(prefix="loading-", dir=self._folder) as scratch:
            draft = Path(scratch, "table.duckdb")
            report = load(source, columns, draft, self._allowed.check, lambda stage, done: None)
            draft.chmod(0o600)
            sync(draft)
            draft.rename(self._path(table_id))
        sync(self._folder)
        return table_id, report

    def ids(self) -> list[str]:
        return [path.stem for path in self._folder.glob("*.duckdb")]

    def get(self, table_id: str) -> FileTable:
        with self._lock:
            if table_id not in self._open:
                try:
                    self._open[table_id] = FileTable(self._path(table_id))
                except (InvalidInput, duckdb.Error):
                    raise PlanRefused(
                        "The dataset's rows are not loaded. Its owner must add it again."
                    ) from None
            return self._open[table_id]

    def drop(self, table_id: str) -> None:
        """Queries that are running keep their open file."""
        with self._lock:
            self._open.pop(table_id, None)
            self._path(table_id).unlink(missing_ok=True)

    def _path(self, table_id: str) -> Path:
        if not _TABLE_ID.fullmatch(table_id):
            raise InvalidInput("That is not a table's id.")
        return self._folder / f"{table_id}.duckdb"
