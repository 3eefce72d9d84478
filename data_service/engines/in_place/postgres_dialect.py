"""The SQL that is particular to PostgreSQL: how a cell is read, and how its slot is found."""

from collections.abc import Sequence

from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.in_place.cells import BLANKS, MOST_TEXT_BYTES, NO_BREAK_SPACES
from data_service.engines.sql.dialect import Dialect, Stage, evaluated_once
from data_service.engines.sql.normal_form import MOST_MARKS

# The session setting that holds `normal_form.long_run()`, a pattern too long to repeat in the
# statement for every column.
LONG_RUN_SETTING = "apexdp.long_run"
_EDGES_WALKED = 64

# The templates for `cells.read`.
TEMPLATES = {
    "real decimal": "NULLIF(x, 'NaN')",
    # The cast fails exactly when the nearest double is infinite or underflows to zero.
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
    # ASCII is already in composed form. A text with a long run of combining marks is left
    # uncomposed, because composing it would take quadratic time.
    "tidied": f"""
        NULLIF(BTRIM(
            CASE
                WHEN OCTET_LENGTH(x) > {MOST_TEXT_BYTES} THEN NULL
                WHEN OCTET_LENGTH(x) = LENGTH(x) THEN x
                WHEN LENGTH(x) > {MOST_MARKS} AND x ~ CURRENT_SETTING('{LONG_RUN_SETTING}')
                    THEN TRANSLATE(x, '{NO_BREAK_SPACES}', '  ')
                ELSE TRANSLATE(NORMALIZE(x), '{NO_BREAK_SPACES}', '  ')
            END,
            '{BLANKS}'), '')""",
}


def _slot(sql: Dialect, name: str, cell: exp.Expr, axis: Axis) -> list[Stage]:
    if not axis.edges:
        return [{name: sql("CASE WHEN x IS NULL THEN 0 ELSE 1 END", x=cell)}]
    if axis.edge_field != "text_edges":
        kind = "DOUBLE" if axis.edge_field == "number_edges" else "BIGINT"
        search = f"COALESCE(1 + WIDTH_BUCKET(CAST(x AS {kind}), CAST(edges AS {kind}[])), 0)"
        return [{name: sql(search, x=cell, edges="{" + ",".join(map(str, axis.edges)) + "}")}]
    # Texts are compared as bytes, since an edge can contain a zero byte and a TEXT value cannot.
    value, edges = exp.column(f"{name}_value"), [edge.encode().hex() for edge in axis.edges]
    slot = exp.Coalesce(this=_text_slot(sql, value, edges, first=1), expressions=[sql("0")])
    return [{value.name: evaluated_once(sql("CONVERT_TO(x, 'UTF8')", x=cell))}, {name: slot}]


def _text_slot(sql: Dialect, value: exp.Expr, edges: Sequence[str], first: int) -> exp.Expr:
    """Return SQL for `first` plus the number of edges that are at most `value`.

    The edges are given in hexadecimal. WIDTH_BUCKET uses binary search on an array of numbers, but
    walks an array of bytes from its start. So nested CASEs do the binary search, and leave
    WIDTH_BUCKET only a short array.
    """
    if len(edges) <= _EDGES_WALKED:
        listed = "{" + ",".join(rf"\\x{edge}" for edge in edges) + "}"
        return sql("n + WIDTH_BUCKET(x, CAST(edges AS BYTEA[]))", n=first, x=value, edges=listed)
    half = len(edges) // 2
    is_below = sql("x < edge", x=value, edge=rf"\x{edges[half]}")
    # This is built directly, since a template would copy both halves at every level.
    below = exp.If(this=is_below, true=_text_slot(sql, value, edges=edges[:half], first=first))
    return exp.Case(
        ifs=[below], default=_text_slot(sql, value, edges=edges[half:], first=first + half)
    )


SQL = Dialect(
    "postgres",
    _slot,
    """CAST(
        CAST('x' || LEFT(ENCODE(SHA256(CONVERT_TO(x, 'UTF8')), 'hex'), 8) AS BIT(32)) AS BIGINT
    )""",
)
