"""Builds the query that converts a source's cells to a dataset's values, with casts.sql's macros.

The input column f3 gives the output column c3, and up to three temporary columns:

- u3 has the cell's text if the cell is unreadable, for the owner's report.
- s3 has the cell's evidence about the decimal mark or the order of dates. See `conventions`.
- w3 has the cell's text if it gives such evidence or is ambiguous, to quote as an example.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from importlib import resources

import duckdb
from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES, constant
from apexdp.v1 import schema_pb2, source_pb2
from data_service.ingest.cells import conventions
from data_service.ingest.cells.categories import NARROW, WIDE, by_loose_spelling, tidied
from data_service.ingest.cells.conventions import DATE_ORDER, DECIMAL, Convention

STORED_TYPES = {
    "integer": "BIGINT",
    "number": "DOUBLE",
    "category": "VARCHAR",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "text": "VARCHAR",
}
CONVENTIONS = {"integer": DECIMAL, "number": DECIMAL, "date": DATE_ORDER, "timestamp": DATE_ORDER}

_INTEGERS = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER")
_FRACTIONS = re.compile(r"FLOAT|DOUBLE|DECIMAL\([\d, ]+\)")
_DATE_TYPES = re.compile(r"DATE|TIMESTAMP[\w ]*")
_DAY = 86_400_000
# For each choice of `serial_dates`: the date that 0 stands for, and the milliseconds in one unit.
_SERIALS = {"excel": ("1899-12-30", _DAY), "excel-1904": ("1904-01-01", _DAY)}
_SERIALS["unix"] = ("1970-01-01", 1000)


@dataclass(frozen=True)
class Reading:
    """Everything that a cell's value depends on, besides the cell and its column's declaration.

    `assumed` has the choices for conventions that the source's settings leave open. `semicolons`
    says that the file's separator is a semicolon.
    """

    source: source_pb2.Source
    assumed: Mapping[Convention, str]
    semicolons: bool = False

    def choice(self, convention: Convention) -> tuple[int, bool]:
        """Return the choice for ambiguous cells, as 1 or 2, and whether the owner set it."""
        given = getattr(self.source, convention.setting)
        return 1 + ((given or self.assumed.get(convention)) == convention.choices[1]), bool(given)


def define_macros(connection: duckdb.DuckDBPyConnection) -> None:
    """Define the macros of casts.sql on a connection. The query from `select` needs them."""
    connection.execute(resources.files(__package__).joinpath("casts.sql").read_text("utf-8"))


def call(name: str, *arguments: object) -> exp.Expr:
    """Return the SQL for a call of a DuckDB function or macro. Python values become constants."""
    return exp.Anonymous(this=name, expressions=[exp.convert(a, copy=True) for a in arguments])


def _cast(value: exp.Expr, to: str) -> exp.Expr:
    return exp.TryCast(this=value.copy(), to=exp.DataType.build(to, dialect="duckdb"))


class _Stages:
    """The intermediate values and the results of one column's conversion.

    Each intermediate value is computed in a nested SELECT, so that later ones can use it by name
    and need not repeat its expression.
    """

    def __init__(self, at: int) -> None:
        self.at = at
        self.steps: list[exp.Expr] = []
        self.results: dict[str, exp.Expr] = {}

    def then(self, step: exp.Expr) -> exp.Column:
        """Add an intermediate value, and return a reference to it."""
        name = f"step{len(self.steps)}_{self.at}"
        self.steps.append(exp.alias_(step, name, copy=False))
        return exp.column(name)


def select(
    origin: exp.Select,
    types: Sequence[str],
    columns: Sequence[schema_pb2.Column],
    reading: Reading,
) -> exp.Select:
    """Return the query that converts the rows of `origin` to the types of `columns`.

    `origin` has the columns f0, f1 and so on, whose DuckDB types are `types`.
    """
    stages = [_Stages(at) for at in range(len(columns))]
    for each, found, column in zip(stages, types, columns, strict=True):
        cell = exp.column(f"f{each.at}")
        if not _typed(
            stages=each, cell=cell, found=found, kind=TYPE_NAMES[column.type], source=reading.source
        ):
            _from_text(stages=each, raw=_as_text(cell, found), column=column, reading=reading)
    query = origin
    for depth in range(max(len(each.steps) for each in stages)):
        steps = [each.steps[depth] for each in stages if depth < len(each.steps)]
        query = exp.select(exp.Star(), *steps, copy=False).from_(
            query.subquery(copy=False), copy=False
        )
    results = [
        exp.alias_(value, f"{letter}{each.at}", copy=False)
        for each in stages
        for letter, value in each.results.items()
    ]
    return exp.select(*results, copy=False).from_(query.subquery(copy=False), copy=False)


def _is_numeric(found: str) -> bool:
    return bool(_INTEGERS.fullmatch(found) or _FRACTIONS.fullmatch(found))


def kind_of(found: str) -> str:
    """Return the dataset type that suits a DuckDB type: "number", "timestamp" or "text"."""
    if _is_numeric(found):
        return "number"
    return "timestamp" if _DATE_TYPES.fullmatch(found) else "text"


def _typed(
    stages: _Stages, cell: exp.Column, found: str, kind: str, source: source_pb2.Source
) -> bool:
    """Add the stages for a cell that is stored as a number or a date, and so needs no parsing.

    It returns False, and adds nothing, if the cell must be read as text.
    """
    value: exp.Expr
    if kind in ("integer", "number") and _is_numeric(found):
        is_whole = bool(_INTEGERS.fullmatch(found))
        # Casting through text gives a float32 its shortest decimal form: 0.1 stays 0.1.
        exact = is_whole or found == "DOUBLE" or kind == "integer"
        value = cell if exact else _cast(_cast(cell, "VARCHAR"), "DOUBLE")
        if not is_whole:
            value = call("not_nan", stages.then(value)) if "DECIMAL" not in found else value
        if codes := _numbers(source.missing):
            value = stages.then(value)
            value = exp.case().when(_cast(value, "DOUBLE").isin(*codes).not_(), value)
        present = stages.then(value)
        value = present if is_whole or kind == "number" else call("whole", present)
    elif kind in ("date", "timestamp") and _DATE_TYPES.fullmatch(found):
        if any(re.match(r"\d{4}-", word.strip()) for word in source.missing):
            return False
        present, value = cell, call("in_calendar", stages.then(_cast(cell, "TIMESTAMP")))
    else:
        return False
    value = stages.results["c"] = stages.then(_cast(value, STORED_TYPES[kind]))
    if kind != "number" and found != "BIGINT":
        stages.results["u"] = exp.case().when(value.is_(exp.null()), _cast(present, "VARCHAR"))
    return True


def _numbers(words: Sequence[str]) -> list[exp.Expr]:
    found = []
    for word in words:
        with suppress(ValueError):
            if not math.isnan(float(word)):
                found.append(_cast(exp.convert(repr(float(word))), "DOUBLE"))
    return found


def _as_text(cell: exp.Column, found: str) -> exp.Expr:
    if found in ("FLOAT", "DOUBLE"):
        # Integer columns with NULLs are often stored as floats, and 7.0 must match "7".
        return call("regexp_replace", _cast(call("not_nan", cell), "VARCHAR"), r"\.0$", "")
    return call("tidied", cell if found == "VARCHAR" else _cast(cell, "VARCHAR"))


def _from_text(stages: _Stages, raw: exp.Expr, column: schema_pb2.Column, reading: Reading) -> None:
    """Add the stages that parse a text as the column's type."""
    kind = TYPE_NAMES[column.type]
    text = stages.then(raw)
    absent = ["", *map(tidied, reading.source.missing)]
    text = stages.then(exp.case().when(text.isin(*absent).not_(), text))
    if kind in ("text", "category"):
        stages.results["c"] = _as_listed(text, column.values, reading.source.loose_categories)
        return
    if kind == "boolean":
        value = call("read_boolean", text)
    else:
        read = _number if kind in ("integer", "number") else _date_or_timestamp
        value, evidence = read(stages, text, column, reading)
        if not getattr(reading.source, CONVENTIONS[kind].setting):
            stages.results["s"] = _cast(evidence, "TINYINT")
            stages.results["w"] = exp.case().when(evidence > 0, text)
    value = stages.results["c"] = stages.then(_cast(value, STORED_TYPES[kind]))
    failed = value.is_(exp.null()).and_(call("is_nan", text).not_())
    stages.results["u"] = exp.case().when(failed, text)


def _as_listed(text: exp.Column, values: Sequence[str], loose: bool) -> exp.Expr:
    """Return SQL that replaces a cell with the listed value that it matches, if there is one.

    Queries use the dataset file's spelling of a category, even if that is not the normalized one.
    """
    listed = set(values)
    odd = {tidied(value): value for value in values if tidied(value) not in listed}
    found = [_looked_up(text, odd)] if odd else []
    if loose and (near := by_loose_spelling(values)):
        listed_as = _looked_up(call("loosened", text, WIDE, NARROW), near)
        found.append(exp.case().when(text.isin(*values).not_(), listed_as))
    return call("coalesce", *found, text) if found else text


def _looked_up(key: exp.Expr, table: Mapping[str, str]) -> exp.Expr:
    return call("list_extract", list(table.values()), call("list_position", list(table), key))


def _number(
    stages: _Stages, text: exp.Column, column: schema_pb2.Column, reading: Reading
) -> tuple[exp.Expr, exp.Column]:
    """Return SQL for a text's value as a number, and for its evidence about the decimal mark."""
    kind = TYPE_NAMES[column.type]
    words = sorted(map(tidied, reading.source.units), key=len, reverse=True)
    unit = "|".join("".join(rf"\x{{{ord(char):x}}}" for char in word) for word in words)
    units = rf"^(?:{unit}) *(.*)$|^(.*?) *(?:{unit})$" if words else "^()()$"
    bare = stages.then(call("ungrouped", stages.then(call("bare_number", text, units))))
    point_evidence = conventions.AMBIGUOUS if reading.semicolons else conventions.FIRST_BY_DEFAULT
    evidence = stages.then(call("number_evidence", bare, kind == "integer", point_evidence))
    plain = stages.then(call("plain_number", bare, evidence, *reading.choice(DECIMAL)))
    return call(f"read_{kind}", plain), evidence


def _date_or_timestamp(
    stages: _Stages, text: exp.Column, column: schema_pb2.Column, reading: Reading
) -> tuple[exp.Expr, exp.Column]:
    """Return SQL for a text's value as a timestamp, and for its evidence about the date order."""
    source = reading.source
    odd = stages.then(call("unusual", text))
    words = stages.then(call("day_words", odd))
    evidence = stages.then(call("date_evidence", words))
    year = source.first_year or _first_year(column)
    words = stages.then(
        call("with_century", words, _cast(exp.convert(year), "INT"), source.date_order == "ymd")
    )
    value = call("read_day", words, evidence, *reading.choice(DATE_ORDER))
    if source.date_order == "ymd":  # this order does not say how to read 03/04/2020
        value = exp.case().when(call("regexp_matches", words, r"^\d{4} |[a-z]"), value)
    if column.type == schema_pb2.COLUMN_TYPE_TIMESTAMP:
        value = value + call("read_clock", odd, stages.then(call("clock_parts", odd)))
    value = exp.case().when(odd.is_(exp.null()), _cast(text, "TIMESTAMP")).else_(value)
    if source.serial_dates:
        origin, unit = _SERIALS[source.serial_dates]
        serial = call("read_serial", text, _cast(exp.convert(origin), "TIMESTAMP"), unit)
        value = call("coalesce", serial, value)
    return call("in_calendar", stages.then(value)), evidence


def _first_year(column: schema_pb2.Column) -> int | None:
    """Return the earliest year that a two-digit year stands for, going by the column's bounds.

    The 100 years from then are centred on the bounds. It is None if they are missing or too wide.
    """
    if column.HasField("min"):
        low, high = constant(column.min), constant(column.max)
        if isinstance(low, date) and isinstance(high, date) and high.year - low.year < 100:
            return max(low.year - (99 - (high.year - low.year)) // 2, 1000)
    return None
