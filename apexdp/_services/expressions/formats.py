"""Writes dates and timestamps as texts, by patterns such as '%Y-%m', in English."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apexdp._services.cells import Ints
from apexdp._services.expressions import calendar

LONGEST_PATTERN = 100
WIDEST_FIELD = 9  # characters, as in September

MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
DAYS = ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")


class Field(NamedTuple):
    """What a code such as %m writes."""

    part: str  # of the time, as `calendar.extract` names it
    stop: int  # the part is below this
    write: Callable[[int], str]


def _name_fields(code: str, part: str, names: tuple[str, ...]) -> dict[str, Field]:
    """The codes for names: short or whole, ^ in capitals, # in lower case, 9 padded to nine."""

    def field(texts: list[str]) -> Field:
        return Field(part, len(texts), texts.__getitem__)

    forms = {code: "{:.3}", code.upper(): "{}", f"9{code.upper()}": "{:9}"}
    return {
        f"%{flag}{letters}": field([case(form.format(name)) for name in names])
        for letters, form in forms.items()
        for flag, case in {"": str.title, "^": str.upper, "#": str.lower}.items()
    }


def _number_fields(code: str, width: int, field: Field) -> dict[str, Field]:
    """The code for a number with leading zeros, and the one with - for it without them."""
    padded = field._replace(write=lambda value: field.write(value).zfill(width))
    return {f"%{code}": padded, f"%-{code}": field}


FIELDS = {
    **_number_fields("Y", 4, Field("year", 10_000, str)),
    **_number_fields("G", 4, Field("isoyear", 10_000, str)),
    **_number_fields("y", 2, Field("year", 10_000, lambda year: str(year % 100))),
    **_number_fields("q", 1, Field("quarter", 5, str)),
    **_number_fields("m", 2, Field("month", 13, str)),
    **_number_fields("V", 2, Field("week", 54, str)),
    **_number_fields("d", 2, Field("day", 32, str)),
    **_number_fields("j", 3, Field("doy", 367, str)),
    **_number_fields("w", 1, Field("dow", 7, str)),
    **_number_fields("u", 1, Field("isodow", 8, str)),
    **_number_fields("H", 2, Field("hour", 24, str)),
    **_number_fields("I", 2, Field("hour", 24, lambda hour: str(hour % 12 or 12))),
    **_number_fields("M", 2, Field("minute", 60, str)),
    **_number_fields("S", 2, Field("second", 60, str)),
    **_name_fields("b", "month", ("", *MONTHS)),
    **_name_fields("a", "dow", DAYS),
    "%p": Field("hour", 24, lambda hour: "AM" if hour < 12 else "PM"),
    "%P": Field("hour", 24, lambda hour: "am" if hour < 12 else "pm"),
    "%%": Field("dow", 7, lambda _: "%"),
}

_CODE = re.compile("(%[-^#]?9?.?)", re.DOTALL)


def codes_in(pattern: str) -> list[str]:
    """The codes in a pattern. It is valid if all are in `FIELDS`."""
    return _CODE.findall(pattern)


def formatted(pattern: str, instants: Ints) -> NDArray[Any]:
    """Each instant as a text. The instants must lie in the years 1 to 9999."""
    pieces = _CODE.split(pattern)
    texts = np.array(pieces[:1], object).repeat(len(instants))
    for code, after in zip(pieces[1::2], pieces[2::2], strict=True):
        texts += _texts(code)[calendar.extract(FIELDS[code].part, instants)]
        texts += np.array([after], object)
    return texts


@cache
def _texts(code: str) -> NDArray[Any]:
    """What a code writes for each value of its part."""
    return np.array([*map(FIELDS[code].write, range(FIELDS[code].stop))], object)
