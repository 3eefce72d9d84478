"""Reads constants, column types and dataset settings from the messages of schema.proto."""

from datetime import UTC, date, datetime
from decimal import Decimal
from typing import TypeAlias

from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2

Constant: TypeAlias = Decimal | str | bool | date | datetime

TYPE_NAMES = {
    schema_pb2.ColumnType.ValueType(number): name.removeprefix("COLUMN_TYPE_").lower()
    for name, number in schema_pb2.ColumnType.items()
    if number
}
TYPES = {name: number for number, name in TYPE_NAMES.items()}


def pads_replies(dataset: schema_pb2.Dataset) -> bool:
    """Whether replies are delayed, so that their timing reveals nothing about the rows.

    This padding is on unless the owner turned it off.
    """
    return dataset.pad_replies or not dataset.HasField("pad_replies")


def declared_rows(dataset: schema_pb2.Dataset) -> int:
    """The table's declared size, or else the declared bound on it, or else 0."""
    return dataset.rows or dataset.rows_at_most


def parse_date(text: str) -> date:
    """The date that an ISO 8601 text names. It raises `InvalidInput` for any other text."""
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InvalidInput(f"{excerpt(text)} is not a date. Write it as 2020-01-31.") from None


def parse_timestamp(text: str) -> datetime:
    """The instant that an ISO 8601 text names, in UTC and without a time zone attached."""
    try:
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise InvalidInput(
            f"{excerpt(text)} is not a timestamp. Write it as 2020-01-31 14:30:00."
        ) from None


def constant(value: schema_pb2.Value) -> Constant:
    """A `Value` message as a Python value, with any number as a `Decimal`.

    It raises `InvalidInput` if the message is empty, not finite, or not a real date or time.
    """
    match value.WhichOneof("kind"):
        case "integer":
            return Decimal(value.integer)
        case "number":
            number = Decimal(repr(value.number))
            if not number.is_finite():
                raise InvalidInput(f"{value.number} is not a finite number.")
            return number
        case "text":
            return value.text
        case "boolean":
            return value.boolean
        case "date":
            return parse_date(value.date)
        case "timestamp":
            return parse_timestamp(value.timestamp)
    raise InvalidInput("A value is empty. Set one of its fields.")
