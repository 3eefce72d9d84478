"""The SQL that is particular to PostgreSQL: how a cell is read, and how its slot is found."""

from sqlglot import exp

from apexdp._workload import Axis
from data_service.engines.sql import Dialect, Stage

TEMPLATES = {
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


SQL = Dialect(
    "postgres",
    _slot,
    """CAST(
        CAST('x' || LEFT(ENCODE(SHA256(CONVERT_TO(x, 'UTF8')), 'hex'), 8) AS BIT(32)) AS BIGINT
    )""",
)
