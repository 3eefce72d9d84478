"""Converts protobuf fields to plain Python values, and the client's results to JSON."""

from dataclasses import is_dataclass
from datetime import date
from decimal import Decimal
from typing import Any, TypeAlias

from apexdp._common.schema import constant
from apexdp.v1 import analyzer_pb2, schema_pb2

Plain: TypeAlias = int | float | str | bool | date


def plain(value: schema_pb2.Value) -> Plain | None:
    """A `Value` message as a Python value, or None if it is empty, which stands for NULL."""
    found = constant(value) if value.WhichOneof("kind") else None
    if isinstance(found, Decimal):
        return int(found) if value.HasField("integer") else value.number
    return found


def basis_name(basis: analyzer_pb2.Basis.ValueType) -> str:
    """Where an answer's noise comes from, as "fresh", "stored", "tightened" or "family"."""
    return analyzer_pb2.Basis.Name(basis).removeprefix("BASIS_").lower()


def as_json(value: Any) -> Any:
    """A value in JSON's types. A dataclass loses its private fields, and those that are None."""
    if is_dataclass(value):
        fields = vars(value).items()
        return {key: as_json(each) for key, each in fields if each is not None and key[0] != "_"}
    if isinstance(value, list):
        return [as_json(each) for each in value]
    if isinstance(value, dict):
        return {name: as_json(each) for name, each in value.items()}
    return value.isoformat() if isinstance(value, date) else value


class Result:
    """The base of the dataclasses that the client returns."""

    def to_dict(self) -> dict[str, Any]:
        """The JSON that the `apex` command prints."""
        fields: dict[str, Any] = as_json(self)
        return fields
