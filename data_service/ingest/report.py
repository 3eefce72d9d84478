"""Builds the owner's report of the loaded cells that do not fit their columns.

A cell is unreadable if it is not of its column's type, and it then becomes NULL. A cell is outside
if it is beyond the column's bounds or listed values, and it is then kept as it is.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import duckdb
from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES, constant
from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2, source_pb2
from data_service.ingest.cells.casts import call
from data_service.ingest.cells.categories import NARROW, WIDE, by_loose_spelling, loosened

_EXAMPLE = 100  # characters
_FEWEST_MISFITS = 3
# columns share statements, as each takes time in proportion to the table's width
COLUMNS_AT_ONCE = 50


def of_columns(
    connection: duckdb.DuckDBPyConnection, columns: Sequence[schema_pb2.Column]
) -> source_pb2.LoadReport:
    """Return the report on the table `cells`. Refuse a column whose cells are mostly unreadable."""
    report = source_pb2.LoadReport(rows=one_row(connection, exp.select(call("count")))[0])
    for at, (column, misfits) in enumerate(_misfits(connection, columns)):
        cell, entry = exp.column(f"c{at}"), report.columns.add(name=column.name)
        entry.unreadable, unreadable, entry.outside, outside = misfits
        entry.unreadable_example = (unreadable or "")[:_EXAMPLE]
        entry.outside_example = (outside or "")[:_EXAMPLE]
        if entry.unreadable >= _FEWEST_MISFITS:
            _require_mostly_readable(connection, column, cell, failed=exp.column(f"u{at}"))
        if entry.outside and column.values:
            report.notes.extend(_near_misses(connection, column, cell))
    report.notes.extend(_empty_rows(connection, len(columns)))
    return report


def _misfits(
    connection: duckdb.DuckDBPyConnection, columns: Sequence[schema_pb2.Column]
) -> Iterator[tuple[schema_pb2.Column, tuple[Any, ...]]]:
    """Yield each column with (unreadable count, an example, outside count, an example)."""
    present = set(connection.table("cells").columns)
    for start in range(0, len(columns), COLUMNS_AT_ONCE):
        some = columns[start : start + COLUMNS_AT_ONCE]
        cells: list[exp.Expr] = []
        parameters: list[object] = []
        for at, column in enumerate(some, start):
            expected, values = _expected(column, cell := exp.column(f"c{at}"))
            cells.append(exp.column(f"u{at}") if f"u{at}" in present else exp.null())
            cells.append(exp.case().when(expected.not_(), cell))
            parameters += values
        named = exp.select(*(each.as_(f"m{at}") for at, each in enumerate(cells))).from_("cells")
        wanted = [
            total
            for cell in map(exp.column, named.named_selects)
            for total in (call("count", cell), exp.cast(call("any_value", cell), "VARCHAR"))
        ]
        query = exp.select(*wanted).from_(named.subquery())
        (found,) = connection.execute(query.sql("duckdb"), parameters).fetchall()
        yield from ((column, found[4 * at : 4 * at + 4]) for at, column in enumerate(some))


def _near_misses(
    connection: duckdb.DuckDBPyConnection, column: schema_pb2.Column, cell: exp.Column
) -> Iterator[str]:
    """Yield a note if some cell would match a listed value with `loose_categories` set."""
    near = by_loose_spelling(column.values)
    is_near = _is_among(call("loosened", cell, WIDE, NARROW))
    found = exp.select(call("any_value", cell))
    found = found.where(exp.case().when(_is_among(cell).not_(), is_near))
    (example,) = one_row(connection, found, [list(column.values), list(near)])
    if example and (listed := near.get(loosened(example))):
        yield (
            f"{excerpt(example)} in the column {excerpt(column.name)} does not count as "
            f"{excerpt(listed)}. To make it, set loose_categories = true under [source]."
        )


def _empty_rows(connection: duckdb.DuckDBPyConnection, width: int) -> Iterator[str]:
    """Yield a note if some rows are all NULL, which is often how a table's footnotes are read."""
    empty = call("concat", *(exp.column(f"c{at}") for at in range(width))).eq("")
    first_is_null = exp.column("c0").is_(exp.null())
    (count,) = one_row(connection, exp.select(call("count")).where(first_is_null, empty))
    if count and width > 1:
        which = "1 row is" if count == 1 else f"{count:,} rows are"
        yield (
            f"{which} NULL in every column, and still counted. "
            'To leave out a note, set ignore = ["its first words"] under [source].'
        )


def _is_among(cell: exp.Expr) -> exp.Expr:
    return cell.isin(query=exp.select(call("unnest", exp.Placeholder())))


def one_row(
    connection: duckdb.DuckDBPyConnection, query: exp.Select, parameters: Sequence[object] = ()
) -> tuple[Any, ...]:
    """Run a SELECT on the table `cells`, and return its first row."""
    return connection.execute(query.from_("cells").sql("duckdb"), parameters).fetchall()[0]


def _require_mostly_readable(
    connection: duckdb.DuckDBPyConnection,
    column: schema_pb2.Column,
    cell: exp.Column,
    failed: exp.Column,
) -> None:
    """Refuse a column in which unreadable cells with digits outnumber the readable cells.

    Such cells are probably in a format that needs a setting. Words such as NA do not count.
    """
    figure = exp.case().when(call("regexp_matches", failed, r"\d"), failed)
    counted = exp.select(call("count", cell), call("count", figure), call("any_value", figure))
    readable, misfits, example = one_row(connection, counted)
    if misfits >= _FEWEST_MISFITS and misfits > readable:
        kind = TYPE_NAMES[column.type]
        raise InvalidInput(
            f"Most cells of the column {excerpt(column.name)} cannot be read as type {kind}, "
            f"such as {excerpt(example)}. {_suggested_fix(kind, example)}"
        )


def _suggested_fix(kind: str, example: str) -> str:
    """Return advice on the setting that could make `example` readable as the type `kind`."""
    if kind in ("date", "timestamp"):
        if re.fullmatch(r"-?\d+([.,]\d+)?", example):
            return (
                'If these are serial numbers, set serial_dates = "excel", "excel-1904" or "unix" '
                "under [source]."
            )
        if not re.search(r"\d{4}", example):
            return "If years have two digits, set first_year under [source], such as 1930."
        return "Check date_order under [source], or write them as 2020-01-31 14:30:00+01:00."
    if kind != "boolean":
        figure = r"[-+]?\d[\d.,]*"
        if unit := re.fullmatch(rf"{figure} *([^\d\s.,:/-].{{0,11}})|(\D+?) *{figure}", example):
            beside = excerpt(unit[1] or unit[2])
            return f"If {beside} is their unit, set units = [{beside}] under [source]."
        if re.search(r"\d[.,]\d", example):
            return 'Check decimal under [source]. Fractions need type = "number".'
    return "Change the column's type, or list such cells as missing under [source]."


def _expected(column: schema_pb2.Column, cell: exp.Column) -> tuple[exp.Expr, list[object]]:
    """Return SQL that tests a cell against the bounds or listed values, and its parameters."""
    if column.values:
        return _is_among(cell), [list(column.values)]
    if not column.HasField("min"):
        return exp.true(), []
    bounds = [constant(column.min), constant(column.max)]
    convert = {"number": float, "integer": int}.get(TYPE_NAMES[column.type])
    between = cell.between(exp.Placeholder(), exp.Placeholder())
    return between, [convert(str(bound)) if convert else bound for bound in bounds]
