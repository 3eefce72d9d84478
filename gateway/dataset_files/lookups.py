"""Reads the [joins.NAME] sections, whose small public CSV files become look-up tables.

Each whole table is put in the dataset's public schema.
"""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from apexdp import InvalidInput
from apexdp._common.limits import MAX_LOOKUP_CELLS
from apexdp._common.lookups import joined_on
from apexdp._common.schema import TYPE_NAMES, TYPES, constant
from apexdp._errors import excerpt, nearest
from apexdp.v1 import schema_pb2
from gateway.dataset_files.sections import Section
from gateway.text_files import decoded

_MOST_BYTES = 2**22
_MOST_TITLE_LINES = 20
_SPELLINGS = {
    "integer": re.compile(r"-?(?:0|[1-9][0-9]{0,17})"),
    "number": re.compile(r"-?(?:0|[1-9][0-9]{0,17})?(?:\.[0-9]+|(?<=\d))(?:[eE][+-]?[0-9]{1,2})?"),
    "date": re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}"),
    "boolean": re.compile(r"true|false", re.IGNORECASE),
}
_CODE = re.compile(r"0[0-9]+|[0-9]{19,}")  # 007 is not a number
_FIGURES = re.compile(r"[\s.,/'()+−-]*+\d[\d\s.,/'()+−-]*")

Cells = dict[int, str]  # one column's cells by line number, without the missing ones


def add_lookups(sections: Mapping[str, object], dataset: schema_pb2.Dataset, folder: Path) -> None:
    """Add the look-up tables under [joins] to a dataset. A relative path starts at `folder`.

    A table may be joined on a column of another, which is then read first, wherever it stands.
    """
    waiting = {name: _section(name, content) for name, content in sections.items()}
    while waiting:
        before = len(waiting)
        for name, section in list(waiting.items()):
            if found := joined_on(dataset, name, section.require("on", str)):
                table, at = found[0]  # the analyzer refuses a name that has several meanings
                on = (table or dataset).columns[at]
                dataset.lookups.append(_lookup(name, waiting.pop(name), on=on, folder=folder))
        if len(waiting) == before:
            raise _not_joined(waiting, dataset)


def _section(name: str, content: object) -> Section:
    if not isinstance(content, dict):
        raise InvalidInput(f"Describe {excerpt(name)} under [joins.NAME], with path, key and on.")
    keys = ("path", "key", "on", "columns", "missing", "texts")
    return Section(content, f"under [joins.{name}]", *keys)


def _not_joined(waiting: Mapping[str, Section], dataset: schema_pb2.Dataset) -> InvalidInput:
    """The error for tables whose `on` is no column of the dataset or of the tables read so far."""
    known = [column.name for column in dataset.columns]
    known += [f"{table.name}.{x.name}" for table in dataset.lookups for x in table.columns]
    ons = [f"{excerpt(x.require('on', str))}, under [joins.{name}]," for name, x in waiting.items()]
    names = nearest(next(iter(waiting.values())).require("on", str), known)
    others = f" Nor is {ons[1]} and tables cannot be joined in a circle." if ons[1:] else ""
    return InvalidInput(
        f"{ons[0]} is not under [columns], or in a look-up table that is joined to the dataset. "
        f"{names}{others}"
    )


def _lookup(
    name: str, section: Section, *, on: schema_pb2.Column, folder: Path
) -> schema_pb2.Lookup:
    """The look-up table that a section describes.

    The key column comes first, and has the type of the column that it is joined on. The types of
    the other columns are inferred from their cells.
    """
    path, key = folder / section.require("path", str), section.get("key", str, on.name)
    header, rows = _table(path, key)
    places = {each.casefold(): at for at, each in enumerate(header)}
    if len(places) < len(header):
        raise InvalidInput(f"Two columns of {path} have the same name. Rename one.")
    wanted = dict.fromkeys(x.casefold() for x in [key, *(section.texts("columns") or header)])
    texts = [each.casefold() for each in section.texts("texts")]
    for column in (*wanted, *texts):
        if column not in places:
            raise InvalidInput(f"{path} has no column {excerpt(column)}. {nearest(column, header)}")
    if len(rows) * len(wanted) > MAX_LOOKUP_CELLS:
        raise InvalidInput(f"{path} has over {MAX_LOOKUP_CELLS:,} cells. List fewer under columns.")
    lookup = schema_pb2.Lookup(name=name, on=section.require("on", str))
    missing = {"", *section.texts("missing")}
    made = {line: lookup.rows.add() for line in rows}
    for column in wanted:
        at = places[column]
        cells = {line: row[at] for line, row in rows.items() if row[at] not in missing}
        if lookup.columns:
            kind = "category" if column in texts and cells else _kind(cells, header[at], path)
        elif keyless := rows.keys() - cells.keys():
            raise InvalidInput(f"Line {min(keyless)} of {path} has no {header[at]}. Remove it.")
        else:
            kind = TYPE_NAMES[on.type]
        values = {line: _value(cell, kind, line, path=path) for line, cell in cells.items()}
        lookup.columns.append(_column(header[at], kind, list(values.values())))
        for line, row in made.items():
            row.cells.append(values.get(line, schema_pb2.Value()))
    return lookup


def _table(path: Path, key: str) -> tuple[list[str], dict[int, list[str]]]:
    """A CSV file's column names, and its rows by line number."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise InvalidInput(f"{path} is larger than a look-up table may be, 4 MiB.")
        header, rows = _split(decoded(raw, str(path)), key, path)
    except (OSError, ValueError, csv.Error) as error:
        raise InvalidInput(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if not rows:
        raise InvalidInput(f"{path} needs a line of names, and a row for each key.")
    width = max(at + 1 for at, name in enumerate(header) if name)
    for line, row in rows.items():
        if len(row) < width or any(row[width:]):
            raise InvalidInput(f"Line {line} of {path} does not have {width} cells. Fix it.")
    return header[:width], rows


def _split(text: str, key: str, path: Path) -> tuple[list[str], dict[int, list[str]]]:
    """The header and the rows of CSV text, with the separator detected.

    The header is the first line that has `key` as a cell, so titles above it are skipped. If
    several separators find a header, the one that gives the most rows is used.
    """
    readings = []
    for separator in ",\t;|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        filled = (line for line in reader if "".join(line).strip())
        lines = ((reader.line_num, [cell.strip() for cell in line]) for line in filled)
        for _, header in islice(lines, _MOST_TITLE_LINES):
            if key and key.casefold() in map(str.casefold, header):
                readings.append((header, dict(lines)))
                break
    if not readings and text.strip():
        names = nearest(key, re.findall(r'[^,;|\t"]+', text.strip().partition("\n")[0]))
        raise InvalidInput(f"{path} has no column {excerpt(key)}. Name its key with key. {names}")
    return max(readings, key=lambda reading: len(reading[1]), default=([], {}))


def _kind(cells: Cells, name: str, path: Path) -> str:
    """The column type that fits all these cells.

    A column that is mostly numbers or dates, with a few in another format, is an error. As text it
    would compare in the wrong order, so the owner must ask for that under `texts`.
    """
    if not cells:
        return "text"
    odd = {
        kind: [line for line, cell in cells.items() if not form.fullmatch(cell)]
        for kind, form in _SPELLINGS.items()
    }
    kind = min(odd, key=lambda kind: len(odd[kind]))
    if not odd[kind]:
        return kind
    figures = sum(bool(_FIGURES.fullmatch(cell)) for cell in cells.values())
    if 2 * figures <= len(cells) or any(map(_CODE.fullmatch, cells.values())):
        return "category"
    raise InvalidInput(
        f"{excerpt(cells[odd[kind][0]])}, at line {odd[kind][0]} of {path}, is not written like "
        f"-1234.5 or 2020-01-31. Fix it, list it under missing, or list {excerpt(name)} under "
        "texts."
    )


def _value(cell: str, kind: str, line: int, path: Path) -> schema_pb2.Value:
    with suppress(ValueError, InvalidInput):
        match kind:
            case "integer":
                value = schema_pb2.Value(integer=int(re.sub(r"\.0\Z", "", cell)))
            case "number":
                value = schema_pb2.Value(number=float(cell))
            case "boolean":
                value = schema_pb2.Value(boolean=bool(["false", "true"].index(cell.lower())))
            case "date":
                value = schema_pb2.Value(date=cell)
            case "timestamp":
                value = schema_pb2.Value(timestamp=cell)
            case _:
                value = schema_pb2.Value(text=cell)
        constant(value)  # refuses NaN, and a day that no calendar has
        return value
    raise InvalidInput(f"{excerpt(cell)}, at line {line} of {path}, is no {kind}. Fix it.")


def _column(name: str, kind: str, values: Sequence[schema_pb2.Value]) -> schema_pb2.Column:
    """A column's schema, with values or bounds taken from its cells, as the table is public."""
    column = schema_pb2.Column(name=name, type=TYPES[kind])
    if kind == "category":
        column.values.extend(dict.fromkeys(value.text for value in values))
    elif kind in ("integer", "number", "date"):
        ordered = sorted(values, key=constant)
        column.min.CopyFrom(ordered[0])
        column.max.CopyFrom(ordered[-1])
    return column
