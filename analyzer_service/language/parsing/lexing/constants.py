"""Reads numbers, dates, intervals and the names of types."""

import re
from decimal import Decimal
from typing import NamedTuple

from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.parsing.lexing.mistakes import TIME_OF_DAY
from analyzer_service.language.parsing.lexing.tokens import Token
from analyzer_service.language.syntax import Amount, Fault, Interval, Literal
from apexdp._common.schema import parse_date, parse_timestamp
from apexdp._errors import InvalidInput, excerpt

_TYPE_NAMES = {
    "integer": "INT INTEGER BIGINT SMALLINT TINYINT HUGEINT INT1 INT2 INT4 INT8 INT16 INT32 INT64 "
    "LONG SHORT SIGNED",
    "number": "DOUBLE FLOAT FLOAT4 FLOAT8 FLOAT64 REAL DECIMAL DEC NUMERIC NUMBER",
    "text": "TEXT VARCHAR STRING CHAR CHARACTER BPCHAR NVARCHAR",
    "boolean": "BOOLEAN BOOL LOGICAL",
    "date": "DATE",
    "timestamp": "TIMESTAMP TIMESTAMPTZ DATETIME",
    "interval": "INTERVAL",
}
_TYPES = {name: kind for kind, names in _TYPE_NAMES.items() for name in names.split()}
_DECIMALS = ("DECIMAL", "DEC", "NUMERIC", "NUMBER")
_SECOND_WORDS = {"DOUBLE": "PRECISION", "CHARACTER": "VARYING", "CHAR": "VARYING"}
TYPED_WORDS = frozenset(["DATE", "TIMESTAMP", "TIMESTAMPTZ", "DATETIME", "INTERVAL"])

_UNIT_NAMES = {
    "second": "s sec secs",
    "minute": "m min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w",
    "month": "mon mons",
    "year": "y yr yrs",
}
_ABBREVIATIONS = {name: unit for unit, names in _UNIT_NAMES.items() for name in names.split()}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12}
_MULTIPLES = {
    "quarter": Interval(Decimal(3), "month"),
    "decade": Interval(Decimal(10), "year"),
    "millisecond": Interval(Decimal("0.001"), "second"),
}
_UNITS = {*_SECONDS, *_MONTHS, *_MULTIPLES}
_PART = re.compile(r"\s*+([+-]?[0-9]{1,12}(?:\.[0-9]{1,6})?)\s*+([a-z]++)\s*+")
_CLOCK = re.compile(r"\s*+([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9]))?\s*+")
_HOW = "Write an interval as INTERVAL '7 days'."


class Type(NamedTuple):
    """The target of a cast. `size` is the scale of a DECIMAL, or the length of a VARCHAR."""

    kind: str  # a column type, or "interval"
    start: int
    end: int
    size: Literal | None


def decimal(token: Token) -> Decimal:
    """The exact value of a number token."""
    text = token.text
    exponent = text.lower().partition("e")[2]
    if len(text) > 400 or len(exponent) > 5 or (number := Decimal(text)).adjusted() > 308:
        raise Fault(token.start, f"{excerpt(text)} is out of range. Write a smaller number.")
    return number


def read_amount(cursor: Cursor) -> Amount:
    """Read a clause's number, which may be negative or a percentage."""
    start = cursor.peek().start
    minus = cursor.take("-")
    if cursor.peek().kind != "number":
        raise cursor.unexpected("a number" if minus else "'-' or a number")
    number = decimal(cursor.advance())
    percent = bool(cursor.take("%"))
    return Amount(start, cursor.end, number.copy_negate() if minus else number, percent)


def read_count(cursor: Cursor) -> Literal:
    """Read a whole number that has no sign."""
    token = cursor.peek()
    if token.kind != "number" or not token.text.isdigit():
        raise cursor.unexpected("a whole number")
    return Literal(token.start, token.end, decimal(cursor.advance()))


def read_type(cursor: Cursor) -> Type:
    """Read the name of a type, in any of its usual spellings."""
    word, size = cursor.peek(), None
    if word.key not in _TYPES:
        if word.kind != "word":
            raise cursor.unexpected("a type")
        if word.key in ("TIME", "TIMETZ"):
            raise Fault(word.start, TIME_OF_DAY)
        raise Fault(
            word.start,
            f"There is no type {excerpt(word.text)} here. Cast to INTEGER, DOUBLE, DECIMAL, TEXT, "
            "BOOLEAN, DATE or TIMESTAMP.",
        )
    kind = _TYPES[cursor.advance().key]
    if word.key in _SECOND_WORDS:
        cursor.take(_SECOND_WORDS[word.key])
    if (kind == "text" or word.key in _DECIMALS) and cursor.take("("):
        size = read_count(cursor)
        if kind == "number":
            size = (
                read_count(cursor)
                if cursor.take(",")
                else Literal(size.start, size.end, Decimal(0))
            )
        cursor.expect(")")
    if word.key == "TIMESTAMP" and starts_zone(cursor, 0):
        cursor.at += 3
    if cursor.peek().key == "(":
        raise Fault(cursor.peek().start, f"{word.key} takes no size here. Leave it out.")
    return Type(kind, word.start, cursor.end, size)


def starts_zone(cursor: Cursor, ahead: int) -> bool:
    """Whether WITH TIME ZONE or WITHOUT TIME ZONE starts at a token. In UTC they are the same."""
    words = [cursor.peek(ahead + offset).key for offset in range(3)]
    return words[0] in ("WITH", "WITHOUT") and words[1:] == ["TIME", "ZONE"]


def read_typed(cursor: Cursor) -> Literal:
    """Read a DATE, TIMESTAMP or INTERVAL constant."""
    kind, start, _, _ = read_type(cursor)
    token = cursor.peek()
    if token.kind != "text" and (kind, token.kind) != ("interval", "number"):
        raise cursor.unexpected("a 'text'")
    cursor.advance()
    body = token.unquoted if token.kind == "text" else token.text
    if kind == "interval" and cursor.peek().key.lower().removesuffix("s") in _UNITS:
        # After INTERVAL '1 day', the word quarter is an alias.
        if not _PART.fullmatch(body.lower()):
            body += f" {cursor.advance().text}"
        if cursor.peek().key == "TO":
            raise Fault(start, _HOW)
    return typed(kind, body, start=start, end=cursor.end)


def typed(kind: str, body: str, *, start: int, end: int) -> Literal:
    """The date, timestamp or interval that a text spells."""
    if kind == "interval":
        return Literal(start, end, _interval(body.lower(), start))
    try:
        read = parse_date if kind == "date" else parse_timestamp
        return Literal(start, end, read(body.upper()))
    except InvalidInput as error:
        raise Fault(start, str(error)) from None


def _interval(body: str, place: int) -> Interval:
    """The interval that a text such as '1 year 2 months' spells, in the least of its units."""
    parts: list[Interval] = []
    at = 0
    while len(parts) < len(_UNITS) and (found := _PART.match(body, at)):
        word, at = found[2], found.end()
        unit = _ABBREVIATIONS.get(word) or word.removesuffix("s")
        if unit not in _UNITS:
            units = ", ".join([*_SECONDS, *_MONTHS])
            raise Fault(place, f"{excerpt(word)} is not a unit of an interval. Use {units}.")
        times, unit = _MULTIPLES.get(unit, (1, unit))
        parts.append(Interval(Decimal(found[1]) * times, unit))
    if clock := _CLOCK.fullmatch(body, at):
        lengths = map(Decimal, clock.groups("0"))
        parts += map(Interval, lengths, ("hour", "minute", "second"))
    elif at < len(body) or not parts:
        raise Fault(place, _HOW)
    if len(parts) == 1:
        return parts[0]
    for sizes in (_SECONDS, _MONTHS):
        if all(part.unit in sizes for part in parts):
            least = min((part.unit for part in parts), key=sizes.__getitem__)
            scaled = (part.length * (sizes[part.unit] // sizes[least]) for part in parts)
            return Interval(sum(scaled, Decimal(0)), least)
    raise Fault(
        place,
        "A month has no fixed number of days. Add two intervals in turn, as in "
        "x + INTERVAL '1 month' + INTERVAL '2 days'.",
    )
