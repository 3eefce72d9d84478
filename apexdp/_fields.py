"""Converts protobuf fields to plain Python values, and the client's results to JSON."""

from collections.abc import Collection
from dataclasses import is_dataclass
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from apexdp._common.schema import constant
from apexdp.v1 import analyzer_pb2, schema_pb2

Plain: TypeAlias = int | float | str | bool | date
# A value of a result's row. A date or a timestamp is in ISO form, and None is NULL.
Cell: TypeAlias = int | float | str | bool | None
Interval: TypeAlias = list[Any] | None  # its low and its high end, which have the value's type

_SCALARS = frozenset({int, float, str, bool, type(None)})


def plain(value: schema_pb2.Value) -> Plain | None:
    """A `Value` message as a Python value, or None if it is empty, which stands for NULL."""
    found = constant(value) if value.WhichOneof("kind") else None
    if isinstance(found, Decimal):
        return int(found) if value.HasField("integer") else value.number
    return found


class Table(NamedTuple):
    """The result of a query, as plain lists."""

    columns: list[str]
    rows: list[list[Cell]]
    intervals: list[list[Interval]]
    kinds: list[str]  # the field of `Value` that each column uses, or "" if it has only NULLs


def table_of(answer: analyzer_pb2.Answer) -> Table:
    """An answer's columns, rows and intervals."""
    # A slice of a repeated field is a list, which is faster to loop over.
    rows = [[_cell(each) for each in row.cells[:]] for row in answer.rows]
    intervals: list[list[Interval]] = [
        [[_cell(x.low), _cell(x.high)] if x.HasField("low") else None for x in row.cells[:]]
        for row in answer.intervals
    ]
    kinds: list[str] = []
    for place in range(len(answer.columns)):
        first = next((at for at, row in enumerate(rows) if row[place] is not None), None)
        kind = None if first is None else answer.rows[first].cells[place].WhichOneof("kind")
        kinds.append(kind or "")
    return Table(list(answer.columns), rows, intervals, kinds)


def _cell(value: schema_pb2.Value) -> Cell:
    kind = value.WhichOneof("kind")
    return getattr(value, kind) if kind else None


def basis_name(basis: analyzer_pb2.Basis.ValueType) -> str:
    """Where an answer's noise comes from, as "fresh", "stored", "tightened" or "family"."""
    return analyzer_pb2.Basis.Name(basis).removeprefix("BASIS_").lower()


def as_json(value: Any, without: Collection[str] = ()) -> Any:
    """A value in JSON's types. A dataclass loses its private fields, and those that are None.

    `without` names more fields to leave out.
    """
    if type(value) in _SCALARS:
        return value
    if isinstance(value, list):
        return [each if type(each) in _SCALARS else as_json(each) for each in value]
    if is_dataclass(value):
        return {
            key: as_json(each)
            for key, each in vars(value).items()
            if each is not None and key[0] != "_" and key not in without
        }
    if isinstance(value, dict):
        return {name: as_json(each) for name, each in value.items()}
    return value.isoformat() if isinstance(value, date) else value


class Result:
    """The base of the dataclasses that the client returns."""

    def to_dict(self) -> dict[str, Any]:
        """The JSON that the `apex` command prints."""
        fields: dict[str, Any] = as_json(self)
        return fields
