"""What a dataset's public description must satisfy before it is published."""

import math
from typing import Any

from apexdp._errors import InvalidInput, excerpt
from apexdp._limits import (
    MAX_BINS,
    MAX_COLUMNS,
    MAX_NAME,
    MAX_PERSON_ROWS,
    MAX_ROWS,
    MAX_RUN_SECONDS,
)
from apexdp._schema import TYPE_NAMES, constant
from apexdp.v1 import schema_pb2

_BOUNDED = ("integer", "number", "date", "timestamp")


def check(dataset: schema_pb2.Dataset) -> None:
    _check_name(dataset.name, "The dataset's name")
    if dataset.HasField("rows") and not 0 < dataset.rows <= MAX_ROWS:
        raise InvalidInput("rows must be the table's size. Leave it out to keep that private.")
    if not (math.isfinite(held := dataset.response_seconds) and 0 <= held <= MAX_RUN_SECONDS):
        raise InvalidInput(f"response_seconds must be from 0 to {MAX_RUN_SECONDS:g}.")
    if dataset.mode not in schema_pb2.Mode.values():
        raise InvalidInput("The mode must be optimistic or pessimistic.")
    if dataset.HasField("person"):
        _check_name(dataset.person.id, "The id under [person]")
        if not 0 < dataset.person.max_rows <= MAX_PERSON_ROWS:
            raise InvalidInput(f"max_rows under [person] must be from 1 to {MAX_PERSON_ROWS:,}.")
    if not 0 < len(dataset.columns) <= MAX_COLUMNS:
        raise InvalidInput(f"List from 1 to {MAX_COLUMNS} columns under [columns].")
    seen = set()
    for column in dataset.columns:
        _check_name(column.name, "A column's name")
        if column.name.casefold() in seen:
            raise InvalidInput(f"Two columns are called {excerpt(column.name)}, ignoring case.")
        seen.add(column.name.casefold())
        if fault := _fault(column):
            raise InvalidInput(f"The column {excerpt(column.name)} {fault}")


def _check_name(name: str, what: str) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise InvalidInput(f"{what} must be 1 to {MAX_NAME} printable characters: {excerpt(name)}.")


def _fault(column: schema_pb2.Column) -> str | None:
    kind = TYPE_NAMES.get(column.type)
    if kind is None:
        return f"needs a type: one of {', '.join(TYPE_NAMES.values())}."
    if bool(column.values) != (kind == "category"):
        return "needs values if, and only if, it is a category."
    if len(set(column.values)) != len(column.values) or len(column.values) > MAX_BINS:
        return f"must list each value once, and at most {MAX_BINS:,}."
    if any(not value or value != value.strip() for value in column.values):
        return "lists a value that is empty or has spaces around it. Cells are trimmed: trim it."
    if not (column.HasField("min") or column.HasField("max")):
        return None
    if kind not in _BOUNDED:
        return f"is of type {kind}, which has no min or max. Remove them."
    fields = {column.min.WhichOneof("kind"), column.max.WhichOneof("kind")}
    if not fields <= {kind, "integer" if kind == "number" else kind}:
        return f"needs both min and max, each of type {kind}, or neither."
    bounds: list[Any] = [constant(column.min), constant(column.max)]
    return "has a min above its max. Swap them." if bounds[0] > bounds[1] else None
