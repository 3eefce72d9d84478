"""Puts the same typed cells into each engine. `put` returns the settings for [source]."""

import itertools
from datetime import UTC

import pyarrow as pa
import pyarrow.parquet as pq
from psycopg import sql

from tests.engines.servers import PASSWORD_ENV

# The Arrow type for each PostgreSQL type.
TYPES = {
    "smallint": pa.int16(),
    "bigint": pa.int64(),
    "real": pa.float32(),
    "double precision": pa.float64(),
    "numeric(38, 18)": pa.decimal128(38, 18),
    "numeric(38, 0)": pa.decimal128(38, 0),
    "numeric(38, 38)": pa.decimal128(38, 38),
    "numeric(9, 2)": pa.decimal128(9, 2),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", UTC),
    "text": pa.string(),
}

_numbers = itertools.count()


class Files:
    def __init__(self, folder):
        self.folder = folder

    def put(self, types, rows):
        """Write the rows to two files, so that an engine has to combine partial results."""
        folder = self.folder / f"t{next(_numbers)}"
        folder.mkdir()
        for part in range(2):
            columns = {
                name: pa.array([row[at] for row in rows[part::2]], TYPES[kind])
                for at, (name, kind) in enumerate(types.items())
            }
            pq.write_table(pa.table(columns), folder / f"{part}.parquet")
        return {"path": str(folder / "*.parquet")}


class InPostgres:
    def __init__(self, server):
        self.server = server

    def put(self, types, rows):
        name = f'It\'s 100% "T".{next(_numbers)}'
        table = sql.Identifier(name)
        columns = (sql.Identifier(column) + sql.SQL(f" {kind}") for column, kind in types.items())
        cursor = self.server.admin.cursor()
        cursor.execute(sql.SQL("CREATE TABLE {} ({})").format(table, sql.SQL(",").join(columns)))
        with cursor.copy(sql.SQL("COPY {} FROM STDIN").format(table)) as copy:
            for row in rows:
                copy.write_row(row)
        return self.source(f"public.{table.as_string()}")

    def source(self, table):
        return {"url": self.server.url, "table": table, "password_env": PASSWORD_ENV}


class InSpark:
    def __init__(self, server, folder):
        self.server = server
        self.files = Files(folder)

    def put(self, types, rows):
        folder = self.files.put(types, rows)["path"].removesuffix("/*.parquet")
        name = f"t{next(_numbers)}"
        self.server.admin.sql(f"CREATE TABLE {name} USING parquet LOCATION '{folder}'")
        return self.source(f"default.{name}")

    def source(self, table):
        return {"url": self.server.url, "table": table}
