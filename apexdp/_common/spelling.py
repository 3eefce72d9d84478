"""Writes names and constants as SQL text."""

import re
from datetime import date, datetime

from apexdp._common.schema import Constant

_PLAIN_NAME = re.compile(r"(?!(?:distinct|not|null|true|false)$)[^\W\d]\w*", re.IGNORECASE)


def name_text(name: str) -> str:
    """A name as it is written in a query, in double quotes if it needs them."""
    return name if _PLAIN_NAME.fullmatch(name) else '"' + name.replace('"', '""') + '"'


def constant_text(value: Constant) -> str:
    """A constant as an SQL literal, such as `1.5`, `'text'` or `DATE '2020-01-31'`."""
    match value:
        case bool():
            return str(value).upper()
        case str():
            return "'" + value.replace("'", "''") + "'"
        case datetime():
            return f"TIMESTAMP '{value}'"
        case date():
            return f"DATE '{value}'"
    if abs(value.adjusted()) > 20 and value:
        return str(value)
    digits = f"{value:f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits
