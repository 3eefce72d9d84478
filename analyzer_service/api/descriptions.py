"""Checks the public description of a dataset that an owner adds."""

import math
from collections.abc import Iterable
from typing import Any

from apexdp._common.limits import (
    MAX_BINS,
    MAX_COLUMNS,
    MAX_LOOKUP_CELLS,
    MAX_LOOKUP_CHAIN,
    MAX_NAME,
    MAX_PERSON_ROWS,
    MAX_ROWS,
    MAX_RUN_SECONDS,
)
from apexdp._common.lookups import joined_on
from apexdp._common.schema import TYPE_NAMES, constant
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp.v1 import schema_pb2

_MOST_DELTA = 0.1
_BOUNDED = ("integer", "number", "date", "timestamp")


def check(dataset: schema_pb2.Dataset) -> None:
    """Raise `InvalidInput`, with the cause and the fix, if a description is not valid."""
    _check_name(dataset.name, "The dataset's name")
    if dataset.HasField("rows") and not 0 < dataset.rows <= MAX_ROWS:
        raise InvalidInput("rows must be the table's size. Leave it out to keep that private.")
    if (
        dataset.HasField("rows_at_most")
        and not max(dataset.rows, 1) <= dataset.rows_at_most <= MAX_ROWS
    ):
        raise InvalidInput("rows_at_most must be from the table's size to 1e15. Or leave it out.")
    if not (math.isfinite(seconds := dataset.response_seconds) and 0 <= seconds <= MAX_RUN_SECONDS):
        raise InvalidInput(f"response_seconds must be from 0 to {MAX_RUN_SECONDS:g}.")
    if dataset.mode not in schema_pb2.Mode.values():
        raise InvalidInput("The mode must be optimistic or pessimistic.")
    if dataset.HasField("person"):
        _check_name(dataset.person.id, "The id under [person]")
        if not 0 < dataset.person.max_rows <= MAX_PERSON_ROWS:
            raise InvalidInput(f"max_rows under [person] must be from 1 to {MAX_PERSON_ROWS:,}.")
    if not 0 < len(dataset.columns) <= MAX_COLUMNS:
        raise InvalidInput(f"List from 1 to {MAX_COLUMNS} columns under [columns].")
    if not (dataset.delta == 0 or 1e-300 <= dataset.delta <= _MOST_DELTA):
        raise InvalidInput(
            f"delta must be at most {_MOST_DELTA}, and should be far below 1 over the number of "
            "people, such as 1e-6. Leave it out for pure ε."
        )
    _check_columns(dataset.columns)
    tables = [dataset.name.casefold(), *(each.name.casefold() for each in dataset.lookups)]
    if len(set(tables)) < len(tables):
        raise InvalidInput("Each table under [joins] needs a name of its own.")
    if sum(len(x.columns) * (len(x.rows) + 1) for x in dataset.lookups) > MAX_LOOKUP_CELLS:
        raise InvalidInput(f"The tables under [joins] have over {MAX_LOOKUP_CELLS:,} cells in all.")
    for lookup in dataset.lookups:
        _check_name(lookup.name, "A name under [joins]")
        _check_columns(lookup.columns)
    for lookup in dataset.lookups:
        if problem := _lookup_problem(lookup, dataset) or _chain_problem(lookup, dataset):
            raise InvalidInput(f"The look-up table {excerpt(lookup.name)} {problem}")


def resolve_savings(dataset: schema_pb2.Dataset, *, in_place: bool) -> None:
    """Set the dataset's `in_place`, and decide whether `reuse` and `regions` are on.

    Both settings save budget, and are on by default. Both are sound only if the rows cannot change
    without the analyzer knowing. So they are off for rows that stay in an external database
    (`in_place`), unless the owner declares those rows `fixed`.
    """
    dataset.in_place = in_place
    for saving in ("reuse", "regions"):
        stated = getattr(dataset, saving) if dataset.HasField(saving) else None
        setattr(dataset, saving, stated is not False and (dataset.fixed or not in_place))


def _check_columns(columns: Iterable[schema_pb2.Column]) -> None:
    seen = set()
    for column in columns:
        _check_name(column.name, "A column's name")
        if column.name.casefold() in seen:
            raise InvalidInput(f"Two columns are called {excerpt(column.name)}, ignoring case.")
        seen.add(column.name.casefold())
        if problem := _column_problem(column):
            raise InvalidInput(f"The column {excerpt(column.name)} {problem}")


def _lookup_problem(lookup: schema_pb2.Lookup, dataset: schema_pb2.Dataset) -> str | None:
    """What is wrong with a look-up table, as the end of a sentence, or None."""
    found = joined_on(dataset, lookup.name, lookup.on)
    if not found:
        names = nearest(lookup.on, (column.name for column in dataset.columns))
        return f"is joined on {excerpt(lookup.on)}, which is not under [columns]. {names}"
    choices = [(table or dataset, (table or dataset).columns[at]) for table, at in found]
    if len(choices) > 1:
        both = " or ".join(excerpt(f"{table.name}.{x.name}") for table, x in choices[:3])
        return f"is joined on {excerpt(lookup.on)}, which several tables have. Write {both}."
    columns = (choices[0][1], *lookup.columns)
    fields = [TYPE_NAMES[each.type].replace("category", "text") for each in columns]
    if fields[:1] != fields[1:2]:
        return f"needs a key of the same type as {excerpt(lookup.on)}."
    keys = set()
    for row in lookup.rows:
        kinds = [cell.WhichOneof("kind") for cell in row.cells]
        if len(kinds) != len(lookup.columns) or kinds[0] is None:
            return "has a row with no key, or with too few or too many cells."
        if any(kind not in (None, field) for kind, field in zip(kinds, fields[1:], strict=True)):
            return "has a cell that is not of its column's type."
        key, *_ = (constant(cell) for cell in row.cells if cell.WhichOneof("kind"))
        if key in keys:
            return f"has the key {excerpt(str(key))} twice, so a row would become two. Keep one."
        keys.add(key)
    return None


def _chain_problem(lookup: schema_pb2.Lookup, dataset: schema_pb2.Dataset) -> str | None:
    """What is wrong with the way from a look-up table to the dataset, or None."""
    for _ in range(MAX_LOOKUP_CHAIN):
        found = joined_on(dataset, lookup.name, lookup.on)
        if len(found) != 1 or found[0][0] is None:  # a mistake in `on` is that table's problem
            return None
        lookup = found[0][0]
    return (
        f"is joined through a circle of tables, or a chain of over {MAX_LOOKUP_CHAIN}. Join one "
        "of them on a column under [columns]."
    )


def _check_name(name: str, what: str) -> None:
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise InvalidInput(f"{what} must be 1 to {MAX_NAME} printable characters: {excerpt(name)}.")


def _column_problem(column: schema_pb2.Column) -> str | None:
    """What is wrong with a column, as the end of a sentence, or None."""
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
