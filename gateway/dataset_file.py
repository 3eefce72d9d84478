"""A dataset file, read into the request that publishes it."""

import tomllib
from collections.abc import Mapping
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from apexdp import InvalidInput
from apexdp._errors import excerpt, nearest
from apexdp._schema import TYPE_NAMES
from apexdp.v1 import owner_pb2, schema_pb2
from gateway.texts import decoded

_MOST_BYTES = 2**23
_NUMBER = (int, Decimal)
_KINDS: dict[Any, str] = {
    str: 'a "text"',
    int: "a whole number",
    bool: "true or false",
    list: "a [list]",
    dict: "a table",
    _NUMBER: "a number",
}
_TYPES = {name: number for number, name in TYPE_NAMES.items()}
_MODES = {"optimistic": schema_pb2.MODE_OPTIMISTIC, "pessimistic": schema_pb2.MODE_PESSIMISTIC}


class _Table:
    """A TOML table with known keys."""

    def __init__(self, values: Mapping[str, Any], place: str, *keys: str) -> None:
        self._values = values
        self._place = place
        for key in values:
            if key not in keys:
                raise InvalidInput(f"{excerpt(key)} is not a key {place}. {nearest(key, keys)}")

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        value = self._values.get(key, default)
        fits = type(value) in (kind if isinstance(kind, tuple) else (kind,))
        if key in self._values and not fits:
            raise InvalidInput(f"{key} {self._place} must be {_KINDS[kind]}.")
        if type(value) is int and not -(2**63) <= value < 2**63:
            raise InvalidInput(f"{key} {self._place} is too large.")
        return value

    def need(self, key: str, kind: Any) -> Any:
        if key not in self._values:
            raise InvalidInput(f"{key} is missing {self._place}. Add it, as {_KINDS[kind]}.")
        return self.get(key, kind)

    def choice(self, key: str, choices: Mapping[str, Any], default: str | None = None) -> Any:
        word = self.get(key, str, default) if default else self.need(key, str)
        if word not in choices:
            unknown = f"{excerpt(word)} is not a {key} {self._place}."
            raise InvalidInput(f"{unknown} Choose from {', '.join(choices)}.")
        return choices[word]

    def texts(self, key: str) -> list[str]:
        values = self.get(key, list, [])
        if not all(type(value) in (str, int) for value in values):
            raise InvalidInput(f'{key} {self._place} must list texts, such as ["A", "B"].')
        return [str(value) for value in values]


def read(path: Path) -> owner_pb2.AddDatasetRequest:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if len(raw) > _MOST_BYTES or path.suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx"):
            raise InvalidInput("This looks like the data. Give the .toml file that describes it.")
        content = tomllib.loads(decoded(raw, "The file"), parse_float=Decimal)
        return _request(content, path.absolute().parent)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InvalidInput(f"{path} is not valid TOML: {error}.") from None
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None


def _request(content: dict[str, Any], folder: Path) -> owner_pb2.AddDatasetRequest:
    top = _Table(
        content, "at the top", "name", "rows", "response_seconds", "source", "budget", "columns"
    )
    budget = _Table(top.need("budget", dict), "under [budget]", "epsilon", "mode")
    rows = top.get("rows", int)
    dataset = schema_pb2.Dataset(
        name=top.need("name", str),
        rows=rows if rows is None else max(rows, 0),
        mode=budget.choice("mode", _MODES, "optimistic"),
        response_seconds=float(top.get("response_seconds", _NUMBER, 0)),
        columns=[_column(name, spec) for name, spec in top.need("columns", dict).items()],
    )
    return owner_pb2.AddDatasetRequest(
        dataset=dataset,
        source=_source(top.need("source", dict), folder),
        epsilon=str(budget.need("epsilon", _NUMBER)),
    )


def _source(content: dict[str, Any], folder: Path) -> schema_pb2.Source:
    source = _Table(content, "under [source]", "path", "header", "missing", "encoding")
    return schema_pb2.Source(
        path=str(folder / Path(source.need("path", str)).expanduser()),
        no_header=not source.get("header", bool, True),
        missing=source.texts("missing"),
        encoding=source.get("encoding", str, ""),
    )


def _column(name: str, content: object) -> schema_pb2.Column:
    if not isinstance(content, dict):
        raise InvalidInput(f'Describe the column {excerpt(name)} as {{ type = "integer" }}.')
    spec = _Table(content, f"in the column {excerpt(name)}", "type", "min", "max", "values")
    kind = spec.choice("type", _TYPES)
    low, high = (_bound(content.get(key), TYPE_NAMES[kind]) for key in ("min", "max"))
    return schema_pb2.Column(name=name, type=kind, min=low, max=high, values=spec.texts("values"))


def _bound(value: object, kind: str) -> schema_pb2.Value | None:
    """A bound of the wrong type is passed on, for the analyzer to refuse."""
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
