"""The calendar, on arrays of instants.

An instant is a number of microseconds since 1970 in UTC. Weeks follow ISO 8601.
"""

import numpy as np

from apexdp._services.cells import Ints

SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
FIRST_DAY, LAST_DAY = -719_162, 2_932_896  # of the years 1 to 9999, counted from 1970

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
    return first_days(months - months % _MONTHS[unit]) * DAY


def extract(part: str, instants: Ints) -> Ints:
    """One part of each instant, such as its year or its hour.

    "doy" is the day of the year. The day of the week is "dow", from 0 for Sunday, or "isodow", from
    1 for Monday. "isoyear" is the year that the week belongs to.
    """
    match part:
        case "year":
            return 1970 + _months(instants) // 12
        case "quarter" | "month":
            return _months(instants) % 12 // _MONTHS[part] + 1
        case "week":  # a week belongs to the year of its Thursday
            return (extract("doy", truncate("week", instants) + 3 * DAY) - 1) // 7 + 1
        case "isoyear":
            return extract("year", truncate("week", instants) + 3 * DAY)
        case "day" | "doy":
            return (instants - truncate("month" if part == "day" else "year", instants)) // DAY + 1
        case "dow":
            return (instants // DAY + 4) % 7
        case "isodow":
            return (instants // DAY + 3) % 7 + 1
    return instants // _LENGTHS[part] % (24 if part == "hour" else 60)


def add_months(instants: Ints, count: Ints) -> Ints:
    """Each instant some months later. A day that the month lacks becomes its last."""
    months = _months(instants)
    days = first_days(months + count) + instants // DAY - first_days(months)
    kept: Ints = np.minimum(days, first_days(months + count + 1) - 1)
    return kept * DAY + instants % DAY


def first_days(months: Ints) -> Ints:
    """The first day of each month. Both are counted from the start of 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _months(instants: Ints) -> Ints:
    """The number of whole months from January 1970 to each instant."""
    return (instants // DAY).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
