"""The functions of dates and timestamps. The caller makes a result NULL where an argument is."""

from collections.abc import Callable

import numpy as np

from apexdp._services.cells import Ints
from apexdp._services.expressions import calendar, formats
from apexdp._services.expressions.batches import Cells
from apexdp._services.expressions.calendar import DAY, FIRST_DAY, LAST_DAY
from apexdp.v1 import workload_pb2 as pb

# The units of SHIFT, each with a count that leaves the calendar from any day, and cannot overflow.
SHIFTS = {"month": 130_000, "day": 4_000_000, "microsecond": 4_000_000 * DAY}


def in_calendar(kind: str, instants: Ints) -> Cells:
    """Instants as dates or as timestamps. Those outside the years 1 to 9999 are NULL."""
    null = (instants < FIRST_DAY * DAY) | (instants >= (LAST_DAY + 1) * DAY)
    return Cells(kind, np.where(null, 0, instants // DAY if kind == "date" else instants), null)


def grain_of(node: pb.Expression) -> int:
    """The precision, in microseconds, that a node needs of a timestamp that is its argument.

    Rounding the timestamp down to a multiple of this does not change the node's value.
    """
    match node.function:
        case pb.FUNCTION_EXTRACT | pb.FUNCTION_TRUNCATE:
            return calendar.grain(node.text)
        case pb.FUNCTION_FORMAT:
            needed = (formats.FIELDS[code].part for code in formats.codes_in(node.text))
            return min(map(calendar.grain, needed), default=DAY)
        case pb.FUNCTION_CAST if node.text == "date":
            return DAY
    return DAY if node.function == pb.FUNCTION_IS_NULL else 1


def _elapsed(_: pb.Expression, a: Cells, b: Cells) -> Cells:
    unit = DAY if a.kind == b.kind == "date" else calendar.SECOND
    return Cells.of("number", (a.instants() - b.instants()) / unit)


def _extracted(node: pb.Expression, a: Cells) -> Cells:
    return Cells.of("integer", calendar.extract(node.text, a.instants()))


def _truncated(node: pb.Expression, a: Cells) -> Cells:
    starts = calendar.truncate(node.text, a.instants())
    return Cells.of(a.kind, starts // DAY if a.kind == "date" else starts)


def _shifted(node: pb.Expression, a: Cells, b: Cells) -> Cells:
    count = b.counts(SHIFTS[node.text])
    if node.text == "month":
        return in_calendar(a.kind, calendar.add_months(a.instants(), count))
    return in_calendar(a.kind, a.instants() + count * (DAY if node.text == "day" else 1))


def _made(_: pb.Expression, *parts: Cells) -> Cells:
    year, month, day = (each.counts(10_000) for each in parts)
    months = (year - 1970) * 12 + month - 1
    days = calendar.first_days(months) + day - 1
    real = (month >= 1) & (month <= 12) & (day >= 1) & (days < calendar.first_days(months + 1))
    dates = in_calendar("date", days * DAY)
    return dates._replace(null=dates.null | ~real)


def _formatted(node: pb.Expression, a: Cells) -> Cells:
    times = in_calendar("timestamp", a.instants())
    return Cells("text", formats.formatted(node.text, times.keys), times.null)


FUNCTIONS: dict[int, Callable[..., Cells]] = {
    pb.FUNCTION_ELAPSED: _elapsed,
    pb.FUNCTION_EXTRACT: _extracted,
    pb.FUNCTION_TRUNCATE: _truncated,
    pb.FUNCTION_SHIFT: _shifted,
    pb.FUNCTION_MAKE_DATE: _made,
    pb.FUNCTION_FORMAT: _formatted,
}
