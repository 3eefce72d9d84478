"""Writes columns as the rows and intervals of an answer.

Building a million small messages one by one takes seconds. So each column is encoded at once, in
protobuf's wire format, and the answer parses the result.
"""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.tables import Flags, Values
from analyzer_service.results.tables.columns import Floats, Integers
from apexdp.v1 import analyzer_pb2, schema_pb2

Encoded = NDArray[np.object_]  # of bytes

_EPOCH = datetime(1970, 1, 1)
_TICKS = {"date": timedelta(days=1), "timestamp": timedelta(microseconds=1)}
# The least and the greatest key that a `Value` can hold.
_LIMITS: dict[str, tuple[float, float]] = {
    "number": (-np.finfo(np.float64).max, np.finfo(np.float64).max),
    "integer": (-(2**63), 2**63 - 1),
    "boolean": (0, 1),
    **{
        kind: ((datetime.min - _EPOCH) // tick, (datetime.max - _EPOCH) // tick)
        for kind, tick in _TICKS.items()
    },
}
_VARINT, _FIXED64, _DELIMITED = 0, 1, 2  # wire types


def writable(values: Values) -> Flags:
    """The cells that are not written as NULL. No message holds an infinity, or the year 10000."""
    if values.kind == "text":
        return ~values.null
    least, greatest = _LIMITS[values.kind]
    return ~values.null & (least <= values.keys) & (values.keys <= greatest)


def has_interval(values: Values) -> Flags:
    """The cells that are written with an interval."""
    if values.low is None or values.high is None or values.kind in ("text", "boolean"):
        return np.zeros_like(values.null)
    least, greatest = _LIMITS[values.kind]
    inside = [(least < end) & (end < greatest) for end in (values.low, values.high)]
    return writable(values) & inside[0] & inside[1]


def value_messages(values: Values) -> list[schema_pb2.Value]:
    """A column's cells as messages. An empty one is NULL."""
    cells = _field(analyzer_pb2.Row.CELLS_FIELD_NUMBER, _cells(values))
    return list(analyzer_pb2.Row.FromString(b"".join(cells.tolist())).cells)


def add_rows(answer: analyzer_pb2.Answer, columns: Sequence[Values]) -> None:
    """Append a row, and its intervals, for each cell of the columns."""
    for number, encode in (
        (answer.ROWS_FIELD_NUMBER, _cells),
        (answer.INTERVALS_FIELD_NUMBER, _intervals),
    ):
        # `cells` is field 1 of both kinds of row.
        cells = [_field(1, encode(values)).tolist() for values in columns]
        rows = np.fromiter(map(b"".join, zip(*cells, strict=True)), object)
        answer.MergeFromString(b"".join(_field(number, rows).tolist()))


def _cells(values: Values) -> Encoded:
    encoded, rows = np.full(len(values.null), b"", object), writable(values)
    encoded[rows] = _values(values.kind, values.keys[rows])
    return encoded


def _intervals(values: Values) -> Encoded:
    encoded, rows = np.full(len(values.null), b"", object), has_interval(values)
    if values.low is None or values.high is None or not rows.any():
        return encoded
    low, high = values.low[rows], values.high[rows]
    ends: list[NDArray[Any]] = [low, high]
    if values.kind != "number":
        ends = [np.ceil(low).astype(np.int64), np.floor(high).astype(np.int64)]
    # The ends can cross only if one of the measured intervals has failed.
    first, last = (_values(values.kind, pick(*ends)) for pick in (np.minimum, np.maximum))
    interval = analyzer_pb2.Interval
    encoded[rows] = _field(interval.LOW_FIELD_NUMBER, first) + _field(
        interval.HIGH_FIELD_NUMBER, last
    )
    return encoded


def _values(kind: str, keys: NDArray[Any]) -> Encoded:
    """Each key as an encoded `Value`."""
    if kind == "number":
        return _numbers(keys)
    if kind == "integer":
        return _integers(keys)
    listed = keys.tolist()
    known = {key: _message(kind, key).SerializeToString() for key in set(listed)}
    return np.fromiter(map(known.__getitem__, listed), object, len(listed))


def _numbers(keys: Floats) -> Encoded:
    packed = np.empty(len(keys), [("tag", "u1"), ("number", "<f8")])
    packed["tag"] = schema_pb2.Value.NUMBER_FIELD_NUMBER << 3 | _FIXED64
    packed["number"] = keys + 0.0  # so that -0 is written as 0
    return np.fromiter(packed.view("V9").tolist(), object, len(keys))


def _integers(keys: Integers) -> Encoded:
    """Each is padded to a varint of ten bytes, which a parser reads like the shortest one."""
    packed = np.empty((len(keys), 11), np.uint8)
    packed[:, 0] = schema_pb2.Value.INTEGER_FIELD_NUMBER << 3 | _VARINT
    bits = keys.astype(np.uint64)
    for at in range(10):
        packed[:, at + 1] = (bits >> 7 * at) & 127 | (128 if at < 9 else 0)
    return np.fromiter(packed.view("V11").ravel().tolist(), object, len(keys))


def _message(kind: str, key: Any) -> schema_pb2.Value:
    match kind:
        case "boolean":
            return schema_pb2.Value(boolean=bool(key))
        case "date":
            return schema_pb2.Value(date=date.isoformat(_EPOCH + key * _TICKS[kind]))
        case "timestamp":
            return schema_pb2.Value(timestamp=(_EPOCH + key * _TICKS[kind]).isoformat())
    return schema_pb2.Value(text=key)


def _field(number: int, messages: Encoded) -> Encoded:
    """Each encoded message as a field of another: its tag, its length, and itself."""
    lengths = np.fromiter(map(len, messages.tolist()), np.int64, len(messages))
    counts = np.bincount(lengths)
    headers = np.empty(len(counts), object)
    for length in np.flatnonzero(counts).tolist():
        headers[length] = _varint(number << 3 | _DELIMITED) + _varint(length)
    fields: Encoded = headers[lengths] + messages
    return fields


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
