"""A [joins.NAME] section: a small public CSV file, read into the dataset's description."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path

from apexdp import InvalidInput
from apexdp._errors import excerpt, nearest
from apexdp._schema import TYPE_NAMES, TYPES, constant
from apexdp.v1 import schema_pb2
from gateway.sections import Section
from gateway.texts import decoded

_MOST_BYTES = 2**22
_SPELLINGS = {
    "integer": re.compile(r"-?(?:0|[1-9][0-9]{0,17})"),  # 007 is a code, and not a number
    "number": re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,2})?"),
    "date": re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}"),
}


def read_lookup(
    name: str, content: object, dataset: schema_pb2.Dataset, folder: Path
) -> schema_pb2.Lookup:
    if not isinstance(content, dict):
        raise InvalidInput(f"Describe {excerpt(name)} under [joins.NAME], with path, key and on.")
    section = Section(content, f"under [joins.{name}]", "path", "key", "on", "columns", "missing")
    path, on = folder / section.need("path", str), section.need("on", str)
    kinds = {column.name.casefold(): TYPE_NAMES[column.type] for column in dataset.columns}
    if on.casefold() not in kinds:
        names = nearest(on, (column.name for column in dataset.columns))
        raise InvalidInput(f"{excerpt(on)}, under [joins.{name}], is not under [columns]. {names}")
    key = section.get("key", str, on)
    header, rows = _table(path, key)
    places = {each.casefold(): at for at, each in enumerate(header)}
    if len(places) < len(header):
        raise InvalidInput(f"Two columns of {path} have the same name. Rename one.")
    wanted = dict.fromkeys(x.casefold() for x in [key, *(section.texts("columns") or header)])
    lookup, missing = schema_pb2.Lookup(name=name, on=on), {"", *section.texts("missing")}
    made = [lookup.rows.add() for _ in rows]
    for column in wanted:
        if column not in places:
            raise InvalidInput(f"{path} has no column {excerpt(column)}. {nearest(column, header)}")
        cells = [None if row[places[column]] in missing else row[places[column]] for row in rows]
        present = [cell for cell in cells if cell is not None]
        kind = _kind(present) if lookup.columns else kinds[on.casefold()]
        values = [_value(cell, kind, path) for cell in cells]
        lookup.columns.append(_column(header[places[column]], kind, values))
        for row, value in zip(made, values, strict=True):
            row.cells.append(value)
    return lookup


def _table(path: Path, key: str) -> tuple[list[str], list[list[str]]]:
    """The separator is the one that makes the key a column of the first line."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise InvalidInput(f"{path} is larger than a look-up table may be, 4 MiB.")
        text = decoded(raw, str(path))
        for separator in "\t;|,":
            lines = csv.reader(
                io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
            )
            table = ([cell.strip() for cell in line] for line in lines if "".join(line).strip())
            header = next(table, [])
            if key.casefold() in map(str.casefold, header):
                break
        rows = list(table)
    except (OSError, ValueError, csv.Error) as error:
        raise InvalidInput(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    width = max((at + 1 for at, name in enumerate(header) if name), default=0)
    if not rows:
        raise InvalidInput(f"{path} needs a line of names, and a row for each key.")
    if any(len(row) < width or any(row[width:]) for row in rows):
        raise InvalidInput(f"A row of {path} does not have one cell for each name. Mend it.")
    return header[:width], rows


def _kind(cells: Sequence[str]) -> str:
    fitting = (kind for kind, form in _SPELLINGS.items() if all(map(form.fullmatch, cells)))
    return next(fitting, "category") if cells else "text"


def _value(cell: str | None, kind: str, path: Path) -> schema_pb2.Value:
    if cell is None:
        return schema_pb2.Value()
    try:
        match kind:
            case "integer":
                return schema_pb2.Value(integer=int(cell))
            case "number" if math.isfinite(float(cell)):
                return schema_pb2.Value(number=float(cell))
            case "boolean":
                return schema_pb2.Value(boolean=bool(["false", "true"].index(cell.lower())))
            case "date":
                return schema_pb2.Value(date=cell)
            case "timestamp":
                return schema_pb2.Value(timestamp=cell)
            case "text" | "category":
                return schema_pb2.Value(text=cell)
    except ValueError:
        pass
    raise InvalidInput(f"{excerpt(cell)}, in {path}, is not of type {kind}. Mend it.")


def _column(name: str, kind: str, values: Sequence[schema_pb2.Value]) -> schema_pb2.Column:
    """The table is public, so its own values and bounds are too."""
    column = schema_pb2.Column(name=name, type=TYPES[kind])
    present = [value for value in values if value.WhichOneof("kind")]
    if kind == "category":
        column.values.extend(dict.fromkeys(value.text for value in present))
    elif kind in _SPELLINGS and present:
        ordered = sorted(present, key=constant)
        column.min.CopyFrom(ordered[0])
        column.max.CopyFrom(ordered[-1])
    return column
