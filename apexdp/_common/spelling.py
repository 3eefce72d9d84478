"""Names and constants, as a query writes them."""

import re
from datetime import date, datetime

from apexdp._common.schema import Constant

_PLAIN_NAME = re.compile(r"(?!(?:distinct|not|null|true|false)$)[^\W\d]\w*", re.IGNORECASE)


def name_text(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else '"' + name.replace('"', '""') + '"'


def constant_text(value: Constant) -> str:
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
