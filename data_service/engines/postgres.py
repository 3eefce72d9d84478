"""PostgreSQL. A question is one read-only transaction, and so sees one state of the table."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import psycopg
from sqlglot import exp

from apexdp._errors import InvalidInput, excerpt
from apexdp._workload import Axis
from data_service.engines.remote import CONNECT_SECONDS, EngineFault
from data_service.engines.sql import Dialect, Stage
from data_service.table import seconds_left

_OLDEST = 14  # before it, a timestamp's seconds came as a float
_SETTINGS = {
    "TimeZone": "UTC",
    "extra_float_digits": "3",
    "standard_conforming_strings": "on",
    "statement_timeout": f"{CONNECT_SECONDS}s",
    # The planner cannot know how few slots there are, and would sort all the rows.
    "enable_sort": "off",
    "jit": "off",
}
_FAMILIES = {
    psycopg.postgres.types[name].oid: family
    for family, names in {
        "whole": ("int2", "int4", "int8"),
        "decimal": ("numeric",),
        "single": ("float4",),
        "double": ("float8",),
        "boolean": ("bool",),
        "moment": ("date", "timestamp", "timestamptz"),
    }.items()
    for name in names
}
_TEMPLATES = {
    "real decimal": "NULLIF(x, 'NaN')",
    # A cast raises just where the nearest double is infinite or zero.
    "nearest double": f"""
        CASE
            WHEN ABS(x) >= {2**1024 - 2**970} THEN CAST(SIGN(x) AS DOUBLE) * CAST('inf' AS DOUBLE)
            WHEN ABS(x) < 2.4703282292062328e-324 THEN 0
            ELSE CAST(x AS DOUBLE)
        END""",
    "shortest spelling": "CAST(CAST(x AS TEXT) AS DOUBLE)",
    "days": "CAST(x AS DATE) - DATE '1970-01-01'",
    "microseconds": "CAST(EXTRACT(EPOCH FROM x) * 1000000 AS BIGINT)",
    "text": 'CAST(x AS TEXT) COLLATE "C"',
    # ASCII needs no composing, and a text of many megabytes could be too long for it.
    "tidied": """
        NULLIF(BTRIM(
            CASE
                WHEN OCTET_LENGTH(x) = LENGTH(x) OR OCTET_LENGTH(x) > 50000000 THEN x
                ELSE TRANSLATE(NORMALIZE(x), unbroken, '  ')
            END,
            blanks), '')""",
}


def _slot(sql: Dialect, name: str, cell: exp.Expr, axis: Axis) -> list[Stage]:
    if not axis.edges:
        return [{name: sql("CASE WHEN x IS NULL THEN 0 ELSE 1 END", x=cell)}]
    kind, edges = "DOUBLE" if axis.edge_field == "number_edges" else "BIGINT", axis.edges
    if axis.edge_field == "text_edges":  # as bytes, since an edge can hold a zero and a text cannot
        kind, edges = "BYTEA", [rf"\\x{edge.encode().hex()}" for edge in edges]
        cell = sql("CONVERT_TO(x, 'UTF8')", x=cell)
    search = f"COALESCE(1 + WIDTH_BUCKET(CAST(x AS {kind}), CAST(edges AS {kind}[])), 0)"
    return [{name: sql(search, x=cell, edges="{" + ",".join(map(str, edges)) + "}")}]


class _Session:
    sql = Dialect(
        "postgres",
        _slot,
        """CAST(
            CAST('x' || LEFT(ENCODE(SHA256(CONVERT_TO(x, 'UTF8')), 'hex'), 8) AS BIT(32)) AS BIGINT
        )""",
    )
    templates = _TEMPLATES
    composes = True

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._connection = connection
        self._set(_SETTINGS)

    def names(self, table: exp.Table) -> list[str]:
        """From the catalogue, as the role may be allowed only some of the columns."""
        name = self.sql.text(table.copy())
        found = self._connection.execute(
            "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = to_regclass(%s) "
            "AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            [name],
        ).fetchall()
        if not found:
            raise InvalidInput(
                f"The database has no table {excerpt(name)}. Mend table under [source]. Case "
                'matters, and a schema goes in front: "clinic.visits".'
            )
        return [name for (name,) in found]

    def families(self, table: exp.Table, names: Sequence[str]) -> list[str]:
        """This also takes the lock that keeps the types as they are."""
        columns = [exp.column(name, quoted=True) for name in names]
        statement = self.sql.text(exp.select(*columns).from_(table.copy()).limit(0))
        described = self._connection.execute(statement.encode()).description or []
        return [_FAMILIES.get(column.type_code, "other") for column in described]

    def rows(self, statement: str, deadline: float) -> Iterator[Sequence[Any]]:
        self._set({"statement_timeout": str(math.ceil(1000 * seconds_left(deadline)))})
        size = 4096 if psycopg.capabilities.has_stream_chunked() else 1
        try:
            yield from self._connection.cursor().stream(statement.encode(), size=size)
        except psycopg.errors.QueryCanceled:
            raise TimeoutError from None

    def _set(self, settings: dict[str, str]) -> None:
        self._connection.execute(
            "SELECT set_config(name, value, true) "
            "FROM unnest(%s::text[], %s::text[]) AS settings (name, value)",
            [list(settings), list(settings.values())],
        )


@contextmanager
def connected(url: str, password: str | None) -> Iterator[_Session]:
    try:
        connection = psycopg.connect(
            url,
            password=password,
            connect_timeout=CONNECT_SECONDS,
            client_encoding="UTF8",
            fallback_application_name="apexdp",
            prepare_threshold=None,
        )
        with closing(connection):
            encoding = connection.info.parameter_status("server_encoding")
            if connection.info.server_version < _OLDEST * 10_000 or encoding != "UTF8":
                raise InvalidInput(
                    f"The database must be PostgreSQL {_OLDEST} or later, in the encoding UTF8. "
                    "Export this one's table to a file, and give that as the path under [source]."
                )
            connection.read_only = True
            connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            yield _Session(connection)
    except psycopg.Error as error:
        raise EngineFault(str(error)) from None
