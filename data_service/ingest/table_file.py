"""Builds the DuckDB file that `LoadedTable` reads from an owner's files.

`loader` copies all the rows. This module then limits each person's rows, and records the sizes that
scans are planned from.
"""

from functools import partial
from pathlib import Path

import duckdb
from sqlglot import exp

from apexdp._errors import InvalidInput
from apexdp.v1 import data_pb2, source_pb2
from data_service.engines.catalog import FileLoader, Progress
from data_service.engines.loaded import connections
from data_service.engines.loaded.loaded_table import SQL, attach
from data_service.engines.sql import people
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.loader import load


def file_loader(allowed: AllowedFolders) -> FileLoader:
    """Return the function with which a `Catalog` loads files. It reads only the allowed folders."""
    return partial(_store, allowed=allowed)


def _store(
    request: data_pb2.LoadTableRequest, target: Path, progress: Progress, *, allowed: AllowedFolders
) -> source_pb2.LoadReport:
    """Write the table to `target`, and return the report. Temporary files go in the same folder."""
    if "?" in str(target):  # DuckDB would read the rest of such a path as options
        raise InvalidInput(
            f"Tables cannot be stored in {target.parent.parent}, because its path has a question "
            "mark. Move the home, and give its new path with --home."
        )
    columns, everyone = list(request.columns), target
    if request.HasField("person"):
        columns, id_at = people.with_id(columns, request.person)
        everyone = target.with_name("everyone.duckdb")
    report = load(request.source, columns, target=everyone, check=allowed.check, progress=progress)
    del report.columns[len(request.columns) :]
    readable = [f"{everyone}{suffix}" for suffix in ("", ".wal")]
    try:
        with connections.connect(target, read_only=False, readable=readable) as connection:
            if request.HasField("person"):
                progress("Choosing each person's rows", None)
                attach(connection, everyone, "everyone")
                _keep(connection, request, columns[id_at].name)
            progress("Finishing", None)
            rows = _survey(connection, request.person.max_rows or 1)
    except (duckdb.IOException, duckdb.OutOfMemoryException, duckdb.TransactionException):
        raise InvalidInput(
            f"Cannot store the table. Make room on the disk of {target.parent.parent}."
        ) from None
    report.rows, report.dropped = rows, report.rows - rows
    return report


def _keep(
    connection: duckdb.DuckDBPyConnection, request: data_pb2.LoadTableRequest, id_: str
) -> None:
    """Copy the rows that are kept of each person from the attached database `everyone`.

    They go to a new file, so that the stored table never held the dropped rows or a hidden id.
    """
    stored = dict(connection.execute("SELECT name, stored_as FROM everyone.columns").fetchall())
    visible = [stored[column.name] for column in request.columns]
    origin = exp.table_("cells", "everyone")
    kept = people.kept(
        sql=SQL, origin=origin, visible=visible, id_=stored[id_], most=request.person.max_rows
    )
    connection.execute(SQL.text(kept.ctas("cells")))
    connection.execute("CREATE TABLE format AS FROM everyone.format")
    connection.execute(
        "CREATE TABLE columns AS FROM everyone.columns WHERE list_contains(?, stored_as)", [visible]
    )


def _survey(connection: duckdb.DuckDBPyConnection, max_rows: int) -> int:
    """Record the row count and each column's estimated distinct values. Return the row count."""
    found = connection.execute("SELECT count(*), approx_count_distinct(COLUMNS(*)) FROM cells")
    rows, *values = found.fetchall()[0]
    connection.execute(
        "CREATE OR REPLACE TABLE columns AS SELECT * FROM columns JOIN "
        "(SELECT unnest(?) AS stored_as, unnest(?) AS value_count) USING (stored_as)",
        [connection.table("cells").columns, values],
    )
    connection.execute(
        "CREATE TABLE extent AS SELECT ? AS row_count, ? AS max_rows", [rows, max_rows]
    )
    connection.execute("CHECKPOINT")
    return int(rows)
