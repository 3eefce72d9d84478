"""Reads a whole dataset file. The analyzer checks what its values mean."""

from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from apexdp import InvalidInput
from apexdp._common.schema import TYPE_NAMES, TYPES
from apexdp._errors import excerpt
from apexdp.v1 import owner_pb2, schema_pb2
from gateway.dataset_files.lookups import add_lookups
from gateway.dataset_files.sections import NUMBER, Section, parse_toml
from gateway.dataset_files.source_section import read_source
from gateway.text_files import decoded

_MOST_BYTES = 2**23
_TOP_KEYS = ("name", "rows", "rows_at_most", "pad_replies", "response_seconds")
_SECTIONS = ("source", "budget", "person", "joins", "columns")
_MODES = {"optimistic": schema_pb2.MODE_OPTIMISTIC, "pessimistic": schema_pb2.MODE_PESSIMISTIC}


def read(path: Path) -> owner_pb2.AddDatasetRequest:
    """The request that publishes the dataset in a file. A mistake in it raises `InvalidInput`."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if len(raw) > _MOST_BYTES or path.suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx"):
            raise InvalidInput("This looks like the data. Give the .toml file that describes it.")
        return _request(parse_toml(decoded(raw, "The file")), path.absolute().parent)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{path} has a value that cannot be used: {error}.") from None
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None


def _request(content: dict[str, Any], folder: Path) -> owner_pb2.AddDatasetRequest:
    top = Section(content, "at the top", *_TOP_KEYS, *_SECTIONS)
    if {"id", "max_rows"} & top.require("budget", dict).keys():
        raise InvalidInput("id and max_rows go under [person]. Add that line, or remove its #.")
    budget = Section(
        top.require("budget", dict),
        "under [budget]",
        "epsilon",
        "mode",
        "reuse",
        "regions",
        "delta",
    )
    rows, most_rows = top.get("rows", int), top.get("rows_at_most", int)
    source = top.require("source", dict)
    dataset = schema_pb2.Dataset(
        name=top.require("name", str),
        rows=rows if rows is None else max(rows, 0),
        rows_at_most=most_rows if most_rows is None else max(most_rows, 0),
        pad_replies=top.get("pad_replies", bool),
        mode=budget.choice("mode", _MODES, "optimistic"),
        response_seconds=float(top.get("response_seconds", NUMBER, 0)),
        person=_person(top.get("person", dict)),
        columns=[_column(name, spec) for name, spec in top.require("columns", dict).items()],
        reuse=budget.get("reuse", bool),
        regions=budget.get("regions", bool),
        delta=float(budget.get("delta", NUMBER, 0)),
        fixed=Section(source, "under [source]", *source).get("fixed", bool, False),
    )
    add_lookups(top.get("joins", dict, {}), dataset, folder)
    return owner_pb2.AddDatasetRequest(
        dataset=dataset,
        source=read_source(source, folder),
        epsilon=str(budget.require("epsilon", NUMBER)),
    )


def _person(content: dict[str, Any] | None) -> schema_pb2.Person | None:
    if content is None:
        return None
    person = Section(content, "under [person]", "id", "max_rows")
    most = min(max(person.require("max_rows", int), 0), 2**32 - 1)
    return schema_pb2.Person(id=person.require("id", str), max_rows=most)


def _column(name: str, content: object) -> schema_pb2.Column:
    if not isinstance(content, dict):
        raise InvalidInput(f'Describe the column {excerpt(name)} as {{ type = "integer" }}.')
    spec = Section(content, f"in the column {excerpt(name)}", "type", "min", "max", "values")
    kind = spec.choice("type", TYPES)
    low, high = (_bound(content.get(key), TYPE_NAMES[kind]) for key in ("min", "max"))
    return schema_pb2.Column(name=name, type=kind, min=low, max=high, values=spec.texts("values"))


def _bound(value: object, kind: str) -> schema_pb2.Value | None:
    """A column's min or max as a message. If its type is wrong, the analyzer refuses it."""
    match value:
        case None:
            return None
        case bool():
            return schema_pb2.Value(boolean=value)
        case int() if -(2**63) <= value < 2**63:
            return schema_pb2.Value(integer=value)
        case int() | Decimal():
            return schema_pb2.Value(number=float(Decimal(value)))
        case date() | str() if kind == "timestamp" or isinstance(value, datetime):
            return schema_pb2.Value(timestamp=str(value))
        case date() | str() if kind == "date":
            return schema_pb2.Value(date=str(value))
    return schema_pb2.Value(text=str(value))
