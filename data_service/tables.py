"""Loaded tables: one DuckDB file each, written once and then only read."""

import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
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
from data_service.table import Measure, Raw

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
        scans = []
        for axes in groupings:
            points, totals = [np.zeros((len(axes), 0), np.int64)], [np.zeros(0, np.int64)]
            for slots, found in self.distinct(axes, measure, deadline):
                points.append(np.array(slots, np.int64).reshape(len(axes), len(found)))
                totals.append(found)
            scans.append(_merge(np.hstack(points), np.concatenate(totals)))
        return scans

    def distinct(
        self, keys: Sequence[Axis | Raw], measure: Measure | None, deadline: float
    ) -> Iterator[tuple[list["np.ma.MaskedArray[Any, Any]"], Ints]]:
        cells = [exp.column(self._columns[key.column][1]) for key in keys]
        if measure:
            cells.append(exp.column(self._columns[measure.column][1]))
        query = exp.select(*cells, exp.Count(this=exp.Star())).from_("cells").group_by(*cells)
        with self._connection.cursor() as cursor:
            query = query.having("count(*) > 0")
            *values, rows = cursor.execute(query.sql("duckdb")).fetchnumpy().values()
        totals = np.asarray(rows, np.int64)
        if measure:
            found = self._keys(Raw(measure.column), values.pop())
            with np.errstate(over="ignore", invalid="ignore"):
                units = np.floor(found.filled(0).astype(np.float64) * measure.scale + 0.5)
            units = units.clip(measure.least, measure.greatest).astype(np.int64) - measure.offset
            totals = totals * np.where(np.ma.getmaskarray(found), 0, units)
        yield [self._keys(key, column) for key, column in zip(keys, values, strict=True)], totals

    def _keys(self, key: Axis | Raw, column: Any) -> "np.ma.MaskedArray[Any, Any]":
        missing, keys = np.ma.getmaskarray(column), np.ma.getdata(column)
        if keys.dtype.kind == "M":
            is_date = self.columns[key.column] == schema_pb2.COLUMN_TYPE_DATE
            keys = keys.astype("datetime64[D]" if is_date else "datetime64[us]")
        if keys.dtype.kind in "Mb":
            keys = keys.astype(np.int64)
        if isinstance(key, Raw):
            if self.columns[key.column] == schema_pb2.COLUMN_TYPE_TIMESTAMP:
                keys = keys // key.grain * key.grain
            return np.ma.MaskedArray(keys, missing)
        slots = np.zeros(len(column), np.int64)
        edges = np.array(key.edges, keys.dtype)
        slots[~missing] = 1 + np.searchsorted(edges, keys[~missing], "right")
        return np.ma.MaskedArray(slots)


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
