"""Round bounds, which show the scale of a column and not anybody's value."""

from datetime import date
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from apexdp._common.rounding import round_up

_HUGE = 1e300  # a larger one could round up to infinity


def around_numbers(least: float, greatest: float, *, whole: bool) -> tuple[Decimal, Decimal]:
    low, high = (Decimal(repr(min(max(end, -_HUGE), _HUGE))) for end in (least, greatest))
    # Values that lie close together get a wide frame, or the bounds would spell them out.
    size = max((high - low) / 4, max(abs(low), abs(high)) / 500) or Decimal(1)
    step = round_up(max(size, Decimal(1)) if whole else size)
    start = (low / step).to_integral_value(ROUND_FLOOR) * step
    end = (high / step).to_integral_value(ROUND_CEILING) * step
    if 0 < start <= end / 3:
        start = Decimal(0)
    return start + 0, max(end, start + step) + 0  # adding 0 turns -0 into 0


def around_days(first: date, last: date) -> tuple[date, date]:
    """Whole years, or decades if they span more than one. A day past them would add a group."""
    step = 10 if last.year - first.year > 10 else 1
    start = max(first.year // step * step, 1)
    return date(start, 1, 1), date((last.year // step + 1) * step - 1, 12, 31)
