"""Detects the type of a text column, by trying the loader's own conversions on sample cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import duckdb
from sqlglot import exp

from apexdp._common.schema import TYPES
from apexdp.v1 import schema_pb2, source_pb2
from data_service.ingest.cells import casts
from data_service.ingest.cells.casts import call

COMMON = 10  # a value is rare unless at least this many rows, or people, have it

_NEVER_VALUES = {"?", "NULL", "null", "\\N", "N/A", "n/a", "#N/A", "<NA>"}
# The added words mean NULL only in a column that is not text: NA is also Namibia's code.
NULL_WORDS = _NEVER_VALUES | {"NA", "na", "NaN", "nan", "NaT", "-", "--", "."}

_TRIED = ("boolean", "number", "timestamp")
_MOST_SHAPES = 300
DAY_NAME = re.compile(r"date|day|dob|birth", re.IGNORECASE)


@dataclass(frozen=True)
class _Example:
    """A sample cell, and the types that it can be read as."""

    text: str
    rows: float  # how many rows it represents
    readable_as: set[str]


def detect(
    connection: duckdb.DuckDBPyConnection, texts: dict[int, str], source: source_pb2.Source
) -> tuple[dict[str, str], set[str]]:
    """Return the type of each text column, by name, and the words that they use for NULL.

    `texts` maps each column's index in the table `cells` to its name.
    """
    kinds, null_words = {}, set()
    for at, examples in _examples(connection, list(texts), source).items():
        kind = kinds[texts[at]] = _kind(texts[at], examples)
        among = _NEVER_VALUES if kind == "text" else NULL_WORDS
        null_words |= {each.text for each in examples} & among
    return kinds, null_words


def _examples(
    connection: duckdb.DuckDBPyConnection, positions: Sequence[int], source: source_pb2.Source
) -> dict[int, list[_Example]]:
    """Return sample cells for each column.

    Cells that differ only in their digits have the same shape. The least and the greatest cell of
    each of the commonest shapes are the samples.
    """
    listed = []
    for at in positions:
        cell = exp.column(f"c{at}")
        shapes = (
            exp.select(call("count").as_("n"), call("min", cell), call("max", cell))
            .from_("cells")
            .where(cell.is_(exp.null()).not_())
            .group_by(call("translate", cell, "012345678", "9" * 9))
            .order_by("n DESC", call("min", cell))
            .limit(_MOST_SHAPES)
        )
        for rows, *ends in connection.execute(shapes.sql("duckdb")).fetchall():
            listed += [(at, text, rows / len(set(ends))) for text in sorted(set(ends))]

    lenient = source_pb2.Source(first_year=1950)
    lenient.MergeFrom(source)
    cells = exp.select(call("unnest", exp.cast(exp.Placeholder(), "VARCHAR[]")).as_("cell"))
    origin = exp.select(*(exp.column("cell").as_(f"f{at}") for at in range(len(_TRIED))))
    query = casts.select(
        origin=origin.from_(cells.subquery()),
        types=["VARCHAR"] * len(_TRIED),
        columns=[schema_pb2.Column(type=TYPES[kind]) for kind in _TRIED],
        reading=casts.Reading(lenient, {}),
    )
    read = exp.select(*(exp.column(f"c{at}").is_(exp.null()) for at in range(len(_TRIED))))
    casts.define_macros(connection)
    failures = connection.execute(
        read.from_(query.subquery()).sql("duckdb"), [[text for _, text, _ in listed]]
    ).fetchall()

    found: dict[int, list[_Example]] = {at: [] for at in positions}
    for (at, text, rows), failed in zip(listed, failures, strict=True):
        readable_as = {kind for kind, fails in zip(_TRIED, failed, strict=True) if not fails}
        found[at].append(_Example(text, rows, readable_as))
    return found


def _kind(name: str, examples: Sequence[_Example]) -> str:
    values = [each for each in examples if each.text not in NULL_WORDS]
    if not values or any(re.fullmatch(r"0\d{2,}", each.text) for each in values):
        return "text"  # leading zeros mark a code
    # Only whole words count as booleans, since 0 and 1, or F and N, may be codes.
    if all("boolean" in each.readable_as and each.text[1:].isalpha() for each in values):
        return "boolean"
    for kind in ("timestamp", "number") if DAY_NAME.search(name) else ("number", "timestamp"):
        fits = sum(each.rows for each in values if kind in each.readable_as)
        misfits = sum(each.rows for each in values) - fits
        if misfits <= fits / 9 or (misfits < COMMON and misfits < fits):
            return kind
    return "text"
