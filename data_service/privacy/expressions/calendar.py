"""EXTRACT and DATE_TRUNC on arrays of instants.

An instant is a number of microseconds since 1970 in UTC. Weeks follow ISO 8601.
"""

import numpy as np

from apexdp._services.cells import Ints

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_LENGTHS = {"second": SECOND, "minute": MINUTE, "hour": HOUR, "day": DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def grain(unit: str) -> int:
    """The precision, in microseconds, that `extract` and `truncate` need for a unit of time.

    Rounding an instant down to a multiple of this does not change their results.
    """
    return _LENGTHS.get(unit, DAY)


def truncate(unit: str, instants: Ints) -> Ints:
    """Each instant rounded down to the start of its unit of time, such as its month."""
    if unit in _LENGTHS:
        return instants - instants % _LENGTHS[unit]
    if unit == "week":
        return (instants // DAY - extract("isodow", instants) + 1) * DAY
    months = _months(instants)
    first = (months - months % _MONTHS[unit]).astype("datetime64[M]")
    return first.astype("datetime64[D]").astype(np.int64) * DAY


def extract(part: str, instants: Ints) -> Ints:
    """One part of each instant, such as its year or its hour.

    "doy" is the day of the year. The day of the week is "dow", from 0 for Sunday, or "isodow", from
    1 for Monday.
    """
    match part:
        case "year":
            return 1970 + _months(instants) // 12
        case "quarter" | "month":
            return _months(instants) % 12 // _MONTHS[part] + 1
        case "week":  # a week belongs to the year of its Thursday
            return (extract("doy", truncate("week", instants) + 3 * DAY) - 1) // 7 + 1
        case "day" | "doy":
            return (instants - truncate("month" if part == "day" else "year", instants)) // DAY + 1
        case "dow":
            return (instants // DAY + 4) % 7
        case "isodow":
            return (instants // DAY + 3) % 7 + 1
    return instants // _LENGTHS[part] % (24 if part == "hour" else 60)


def _months(instants: Ints) -> Ints:
    """The number of whole months from January 1970 to each instant."""
    return (instants // DAY).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
