"""Rounds a column's bounds outwards, so that they show its scale and not anyone's value."""

from datetime import date
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from apexdp._common.rounding import round_up

_HUGE = 1e300  # a larger number could round up to infinity


def around_numbers(least: float, greatest: float, *, whole: bool) -> tuple[Decimal, Decimal]:
    """Return round bounds that enclose the two numbers. With `whole`, the bounds are integers."""
    low, high = (Decimal(repr(min(max(end, -_HUGE), _HUGE))) for end in (least, greatest))
    # Values that lie close together get wide bounds, since narrow ones would reveal them.
    size = max((high - low) / 4, max(abs(low), abs(high)) / 500) or Decimal(1)
    step = round_up(max(size, Decimal(1)) if whole else size)
    start = (low / step).to_integral_value(ROUND_FLOOR) * step
    end = (high / step).to_integral_value(ROUND_CEILING) * step
    if 0 < start <= end / 3:
        start = Decimal(0)
    return start + 0, max(end, start + step) + 0  # adding 0 turns -0 into 0


def around_days(first: date, last: date) -> tuple[date, date]:
    """Return bounds that cover whole years, or whole decades if the dates span over ten years.

    The upper bound is December 31, since one more day would add a group to a GROUP BY of years.
    """
    step = 10 if last.year - first.year > 10 else 1
    start = max(first.year // step * step, 1)
    return date(start, 1, 1), date((last.year // step + 1) * step - 1, 12, 31)
