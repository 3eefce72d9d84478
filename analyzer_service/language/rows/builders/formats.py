"""Builds STRFTIME and TO_CHAR, which write a time as a text by a pattern."""

import re

from analyzer_service.language.rows.builders.times import time
from analyzer_service.language.rows.operands import Misfit, Operand, apply, text_in
from analyzer_service.language.syntax import Fault
from apexdp._errors import excerpt
from apexdp._services.expressions import NUMBERS, TIMES
from apexdp._services.expressions.formats import FIELDS, LONGEST_PATTERN
from apexdp.v1 import workload_pb2 as pb

_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%h": "%b"}
_CODE = re.compile("%-?.?", re.DOTALL)

# TO_CHAR's fields, with the letters of their codes. One that starts another comes after it.
_NUMBERS = {
    "YYYY": "Y",
    "IYYY": "G",
    "YY": "y",
    "Q": "q",
    "MM": "m",
    "IW": "V",
    "DDD": "j",
    "DD": "d",
    "ID": "u",
    "HH24": "H",
    "HH12": "I",
    "HH": "I",
    "MI": "M",
    "SS": "S",
}
_NAMES = {"MONTH": "9B", "MON": "b", "DAY": "9A", "DY": "a"}
_FIELD = re.compile(
    rf'"([^"]*)"|(FM)?(?!SSSS|IDDD)({"|".join([*_NUMBERS, *_NAMES])}|AM|PM)|(.)',
    re.IGNORECASE | re.ASCII | re.DOTALL,
)


def formatted(pattern: str, a: Operand) -> Operand:
    """A time as a text, by a pattern of the codes in `FIELDS`."""
    if len(pattern) > LONGEST_PATTERN:
        raise Misfit(f"The pattern is longer than {LONGEST_PATTERN} characters. Shorten it.")
    return apply(pb.FUNCTION_FORMAT, time(a), text=pattern)


def strftime(a: Operand, pattern: Operand) -> Operand:
    """STRFTIME, whose arguments may come in either order."""
    if pattern.kind in TIMES:
        a, pattern = pattern, a

    def code(found: re.Match[str]) -> str:
        if found[0] not in FIELDS and found[0] not in _SHORTHANDS:
            known = "%Y %y %m %d %H %I %M %S %p %b %B %a %A %j %w %u %G %V"
            raise Fault(pattern.node.start, f"{excerpt(found[0])} is not known here. Use {known}.")
        return _SHORTHANDS.get(found[0], found[0])

    return formatted(_CODE.sub(code, text_in(pattern)), a)


def to_char(a: Operand, pattern: Operand) -> Operand:
    """TO_CHAR."""
    if a.kind in NUMBERS:
        raise Misfit("TO_CHAR takes only times here. Write CAST(ROUND(number, 2) AS TEXT).")

    def code(found: re.Match[str]) -> str:
        quoted, bare, field, other = found.groups()
        if field:
            return _code(field, padded=not bare)
        if other and other != "T" and (other in '"\\' or (other.isascii() and other.isalpha())):
            raise Fault(
                pattern.node.start,
                f"{excerpt(found.string[found.start() :])} starts with no field that is known "
                f'here. Use {", ".join([*_NUMBERS, *_NAMES])} or AM. Put other text in "quotes".',
            )
        return (other or quoted).replace("%", "%%")

    return formatted(_FIELD.sub(code, text_in(pattern)), a)


def _code(field: str, *, padded: bool) -> str:
    """The code for a field of TO_CHAR. A name is written in the case of its field."""
    if letter := _NUMBERS.get(field.upper()):
        return f"%{letter}" if padded else f"%-{letter}"
    if letters := _NAMES.get(field.upper()):
        case = "^" if field.isupper() else "#" if field[0].islower() else ""
        return f"%{case}{letters if padded else letters[-1]}"
    return "%p" if field[0].isupper() else "%P"
