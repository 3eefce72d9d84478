"""CAST. A value that the wanted type cannot hold becomes NULL."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

import numpy as np

from apexdp._services.expressions.batches import NUMBERS, TEXTS, TIMES, Cells, row_by_row
from apexdp._services.expressions.calendar import MINUTE
from apexdp._services.expressions.times import in_calendar

LONGEST_READ = 100  # characters of a text that is read as a value of another type
LONGEST_WRITTEN = 26  # characters of a value as a text

_EPOCH = datetime(1970, 1, 1)
_SPACES = " \t\n\v\f\r"
_DECIMAL = re.compile(r"[-+]?(\d++\.?\d*+|\.\d++)(e[-+]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_INFINITY = re.compile("[-+]?inf(inity)?", re.ASCII | re.IGNORECASE)
_TIME = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)"
    r"(?:[ T](\d\d?):(\d\d)(?::(\d\d)(?:\.(\d++))?)?(?:Z|([-+])(\d\d)(?::?(\d\d))?)?)?",
    re.ASCII,
)
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), 1)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0"), 0)


def can_cast(source: str, target: str) -> bool:
    """Whether CAST converts the one type to the other."""
    families = ((*NUMBERS, "boolean"), TIMES)
    related = any(source in family and target in family for family in families)
    return target in (*_READERS, "text") and (related or source in TEXTS or target == "text")


def cast(a: Cells, kind: str, deadline: float) -> Cells:
    """Values as another type. The caller makes a result NULL where the value was."""
    if a.kind == kind or (a.kind in TEXTS and kind == "text"):
        return a._replace(kind=kind)
    if a.kind in TEXTS:
        read = _READERS[kind]
        found = row_by_row(
            kind=kind,
            function=lambda text: read(text.strip(_SPACES)) if len(text) <= LONGEST_READ else None,
            arguments=[a.keys],
            deadline=deadline,
        )
        return _or_null(in_calendar(kind, found.instants()), found) if kind in TIMES else found
    if a.kind in TIMES:
        a = in_calendar(a.kind if kind == "text" else kind, a.instants())
    if kind == "text":
        write = _WRITERS[a.kind]
        return _or_null(row_by_row(kind, write, arguments=[a.keys], deadline=deadline), a)
    if a.kind == "number" and kind == "integer":
        fits = (a.keys >= -(2.0**63)) & (a.keys < 2.0**63)
        return Cells(kind, np.where(fits, np.rint(a.keys), 0).astype(np.int64), ~fits)
    return a if kind in TIMES else Cells.of(kind, a.keys != 0 if kind == "boolean" else a.keys)


def _or_null(result: Cells, source: Cells) -> Cells:
    return result._replace(null=result.null | source.null)


def _read_integer(text: str) -> int | None:
    if not _DECIMAL.fullmatch(text):
        return None
    value = Decimal(text).to_integral_value(ROUND_HALF_UP)
    return int(value) if -(2**63) <= value < 2**63 else None


def _read_number(text: str) -> float | None:
    return float(text) if _DECIMAL.fullmatch(text) or _INFINITY.fullmatch(text) else None


def _read_time(text: str, *, day_only: bool) -> int | None:
    """The date that a text names, as written, or its instant in UTC."""
    if not (found := _TIME.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = map(int, found.groups("0")[:6])
    fraction, sign, hours, minutes = found.groups("0")[6:]
    try:
        since = datetime(year, month, day, hour, minute, second) - _EPOCH
    except ValueError:
        return None
    if day_only:
        return since.days
    ahead = (int(hours) * 60 + int(minutes)) * (-MINUTE if sign == "-" else MINUTE)
    return since // timedelta(microseconds=1) + int(fraction[:6].ljust(6, "0")) - ahead


def _write_timestamp(instant: int) -> str:
    text = str(_EPOCH + timedelta(microseconds=instant))
    return text.rstrip("0") if "." in text else text


_READERS: dict[str, Callable[[str], Any]] = {
    "integer": _read_integer,
    "number": _read_number,
    "boolean": lambda text: _TRUTHS.get(text.lower()),
    "date": lambda text: _read_time(text, day_only=True),
    "timestamp": lambda text: _read_time(text, day_only=False),
}
_WRITERS: dict[str, Callable[[Any], str]] = {
    "integer": str,
    "number": repr,
    "boolean": lambda truth: "true" if truth else "false",
    "date": lambda days: str(date(1970, 1, 1) + timedelta(days)),
    "timestamp": _write_timestamp,
}
