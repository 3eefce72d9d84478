"""Builds the functions of dates and timestamps, and the operators, which take numbers too."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from decimal import Decimal

from analyzer_service.language.parsing.lexing.constants import typed as spelt
from analyzer_service.language.rows.builders.casts import converted
from analyzer_service.language.rows.builders.numbers import (
    calculate,
    integer,
    number,
    quotient,
    to_whole,
)
from analyzer_service.language.rows.constants import choice_in
from analyzer_service.language.rows.operands import (
    INTERVALS,
    LENGTHS,
    Misfit,
    Operand,
    apply,
    as_integer,
    constant,
    require_whole,
    text_in,
    typed,
)
from analyzer_service.language.syntax import Interval
from analyzer_service.query.terms import SECONDS
from apexdp._services.expressions import NUMBERS, PARTS, TIMES, UNITS
from apexdp.v1 import workload_pb2 as pb

_DAY = SECONDS["day"]
_EPOCH = constant(datetime(1970, 1, 1))
_MONDAY = constant(datetime(2000, 1, 3))  # where DuckDB's buckets start
_AVERAGE_MONTH = Decimal("30.436875")  # days


def time(a: Operand) -> Operand:
    """An operand that must be a date or a timestamp. It may be written in quotes."""
    if (a := typed(a, "date")).kind not in TIMES:
        raise Misfit
    return a


def operation(sign: str, a: Operand, b: Operand) -> Operand:
    """One of + - * / %, on numbers, times and lengths of time."""
    if sign == "+" and (b.kind in TIMES or (a.kind in INTERVALS and isinstance(b.value, str))):
        a, b = b, a
    if sign in "+-" and (a.kind in TIMES or (b.kind in INTERVALS and isinstance(a.value, str))):
        if sign == "-" and (b.kind in TIMES or isinstance(b.value, str)):
            return _elapsed(time(a), typed(b, a.kind))
        return _shifted(time(a), b if sign == "+" else operation("*", b, constant(-1)))
    if sign == "-" and b.kind in TIMES:
        return _elapsed(time(typed(a, b.kind)), b)
    if a.kind in INTERVALS or b.kind in INTERVALS:
        return _on_intervals(sign, a, b)
    same_unit = sign in "+-" and (a.seconds == b.seconds or a.value == 0)
    keeps_unit = same_unit or (sign == "*" and b.value == -1)
    return replace(calculate(a, sign, b), seconds=(a.seconds or b.seconds) if keeps_unit else None)


def _elapsed(later: Operand, earlier: Operand) -> Operand:
    days = later.kind == earlier.kind == "date"
    result = apply(pb.FUNCTION_ELAPSED, later, earlier)
    return replace(result, integral=days, whole=days, seconds=_DAY if days else 1)


def _count(a: Operand) -> Operand:
    """An INTERVAL or a difference of times as its seconds or months. A number stays as it is."""
    if isinstance(a.value, Interval):
        return constant(a.value.length * LENGTHS[a.value.unit][1], a.node)
    if a.kind in INTERVALS:
        return replace(a, kind="number")
    if isinstance(a.value, Decimal) and a.kind in NUMBERS:  # ABS(-1) becomes a plain constant
        a = replace(constant(a.value, a.node), seconds=a.seconds)
    return calculate(a, "*", _DAY) if a.seconds == _DAY else replace(a, seconds=None)


def _on_intervals(sign: str, a: Operand, b: Operand) -> Operand:
    left, right = (
        x.kind if x.kind in INTERVALS else "seconds" if x.seconds else "" for x in (a, b)
    )
    if sign == "*" and _DAY in (a.seconds, b.seconds):  # here a difference of dates is an integer
        return _on_intervals(sign, replace(a, seconds=None), replace(b, seconds=None))
    if left and right and left != right:
        raise Misfit("A month has no fixed length. Add months and days to a date one at a time.")
    sums = left == right or (sign == "-" and a.value == 0)
    if not {"+": sums, "-": sums, "*": left != right, "/": left, "%": left == right}[sign]:
        raise Misfit(
            "Add an INTERVAL to a time or to another INTERVAL, or multiply it by a number."
        )
    count = calculate(_count(a), sign, _count(b))
    return count if sign == "/" and right else _interval(count, left or right)


def _interval(count: Operand, kind: str) -> Operand:
    """An INTERVAL of so many seconds or months."""
    if isinstance(count.value, Decimal):
        return constant(Interval(count.value, kind.removesuffix("s")))
    return replace(count, kind=kind)


def _shifted(a: Operand, by: Operand) -> Operand:
    """A time plus some days, or plus an INTERVAL, which makes it a timestamp."""
    if a.kind == "date" and by.kind in (*NUMBERS, "null") and by.seconds != 1:
        require_whole(by)
        return apply(pb.FUNCTION_SHIFT, a, number(by), text="day")
    if by.kind not in (*INTERVALS, "null") and not by.seconds:
        raise Misfit("Add a length of time to a timestamp, such as INTERVAL '1 day'.")
    start, count = converted(a, "timestamp"), number(_count(by))
    if by.kind == "months":
        if not count.whole:
            raise Misfit("A month has no fixed length. Use a whole number of months, or days.")
        return apply(pb.FUNCTION_SHIFT, start, count, text="month")
    ticks = calculate(count, "*", 10**6)
    if isinstance(ticks.value, Decimal):
        ticks = as_integer(constant(int(ticks.value)))
    elif not ticks.whole:
        ticks = apply(pb.FUNCTION_ROUND, ticks)
    return apply(pb.FUNCTION_SHIFT, start, ticks, text="microsecond")


def added(*given: Operand) -> Operand:
    """DATE_ADD(time, INTERVAL), or DATE_ADD(unit, count, time)."""
    if len(given) == 2:
        return operation("+", time(given[0]), given[1])
    unit, count, start = given
    length = Interval(Decimal(1), choice_in(text_in(unit), LENGTHS, unit.node))
    return _shifted(time(start), operation("*", constant(length), number(count)))


def subtracted(a: Operand, length: Operand) -> Operand:
    """DATE_SUB(time, INTERVAL)."""
    if length.kind not in INTERVALS:
        raise Misfit
    return operation("-", time(a), length)


def _start(unit: str, a: Operand) -> Operand:
    return apply(pb.FUNCTION_TRUNCATE, a, text=unit)


def truncated(unit: Operand, a: Operand) -> Operand:
    """DATE_TRUNC."""
    if (name := choice_in(text_in(unit), (*UNITS, "decade"), unit.node)) != "decade":
        return _start(name, time(a))
    year = calculate(part("decade", a), "*", 10)
    return converted(made(year, constant(1), constant(1)), time(a).kind)


def bucket(width: Operand, a: Operand, origin: Operand = _MONDAY) -> Operand:
    """TIME_BUCKET and DATE_BIN: the start of a time's period, when one starts at `origin`."""
    if isinstance(width.value, str):
        place = width.node
        width = constant(spelt("interval", width.value, start=place.start, end=place.end).value)
    length = _count(width)
    if width.kind != "seconds" or not isinstance(length.value, Decimal):
        raise Misfit("Give an INTERVAL in weeks or a smaller unit. For months, use DATE_TRUNC.")
    start = converted(time(typed(origin, "timestamp")), "timestamp")
    # Whole seconds stay exact as floats in any year, and microseconds do not.
    on_a_second = isinstance(start.value, datetime) and not start.value.microsecond
    if length.value < 1 or length.value != int(length.value) or not on_a_second:
        raise Misfit("Give a positive length and a constant origin, both in whole seconds.")
    seconds = _count(_elapsed(_start("second", converted(time(a), "timestamp")), start))
    periods = to_whole(pb.FUNCTION_FLOOR, calculate(seconds, "/", length))
    found = _shifted(start, _interval(calculate(periods, "*", length), "seconds"))
    return found if length.value % _DAY else converted(found, time(a).kind)


def extracted(name: Operand, a: Operand) -> Operand:
    """EXTRACT."""
    return part(choice_in(text_in(name), [*PARTS, *_OTHER_PARTS], name.node), a)


def part(name: str, a: Operand) -> Operand:
    """One part of a time, or of a length of time."""
    if a.kind in ("age", "months") and name in ("year", "month"):
        months = replace(a, kind="number") if a.kind == "age" else _count(a)
        return quotient(months, 12) if name == "year" else calculate(months, "%", 12)
    if a.kind == "seconds" or a.seconds:
        return _part_of_length(name, _count(a))
    if a.kind in ("age", "months"):
        raise Misfit("This has only the parts year and month. For others, subtract two times.")
    if name in PARTS:
        return apply(pb.FUNCTION_EXTRACT, time(a), text=name)
    return _OTHER_PARTS[name](time(a))


def _part_of_length(name: str, seconds: Operand) -> Operand:
    """A part of a length that is written as days, hours, minutes and seconds."""
    if name == "epoch":
        return replace(seconds, exact=None, integral=False)
    if name not in ("day", "hour", "minute", "second"):
        raise Misfit(
            "A length of time has the parts epoch, day, hour, minute and second. For months or "
            "years, write DATE_DIFF('month', earlier, later)."
        )
    count = quotient(seconds, SECONDS[name])
    return count if name == "day" else calculate(count, "%", 24 if name == "hour" else 60)


def _microseconds(a: Operand) -> Operand:
    seconds = _elapsed(converted(a, "timestamp"), _start("minute", a))
    return integer(apply(pb.FUNCTION_ROUND, calculate(seconds, "*", 10**6)))


def _ordinal(years: int) -> Callable[[Operand], Operand]:
    return lambda a: quotient(calculate(part("year", a), "+", years - 1), years)


def _iso_year(a: Operand) -> Operand:
    return part("year", _shifted(_start("week", converted(a, "date")), constant(3)))


_OTHER_PARTS: dict[str, Callable[[Operand], Operand]] = {
    "epoch": lambda a: _count(_elapsed(a, _EPOCH)),
    "isoyear": _iso_year,
    "yearweek": lambda a: calculate(calculate(_iso_year(a), "*", 100), "+", part("week", a)),
    "decade": lambda a: quotient(part("year", a), 10),
    "century": _ordinal(100),
    "millennium": _ordinal(1000),
    "millisecond": lambda a: quotient(_microseconds(a), 1000),
    "microsecond": _microseconds,
}


def difference(unit: Operand, earlier: Operand, later: Operand) -> Operand:
    """DATE_DIFF: how many units start after one time and by the other. Weeks are of 7 days."""
    name = choice_in(text_in(unit), (*UNITS, "decade"), unit.node)
    return _boundaries(name, time(earlier), time(later))


def _boundaries(unit: str, earlier: Operand, later: Operand) -> Operand:
    if unit in ("year", "decade"):
        return calculate(part(unit, later), "-", part(unit, earlier))
    if unit in ("hour", "minute", "second"):
        seconds = _count(_elapsed(_start(unit, later), _start(unit, earlier)))
        return integer(calculate(seconds, "/", SECONDS[unit]))
    ends = [converted(each, "date") for each in (later, earlier)]
    if unit in ("day", "week"):
        days = integer(replace(_elapsed(*ends), seconds=None))
        return days if unit == "day" else quotient(days, 7)
    # The first of a month is never more than 4 days from where months of average length put it.
    days = _elapsed(*(_start(unit, each) for each in ends))
    months = calculate(days, "/", constant(_AVERAGE_MONTH * LENGTHS[unit][1]))
    return integer(apply(pb.FUNCTION_ROUND, months))


def age(later: Operand, earlier: Operand) -> Operand:
    """AGE, as its whole months. The last month counts once its day and time have been reached."""
    ends = [converted(time(each), "timestamp") for each in (later, earlier)]
    a, b = (_elapsed(each, _start("month", each)) for each in ends)
    # Not a comparison, which inside an aggregate would see the times before they are clamped.
    ahead = calculate(apply(pb.FUNCTION_SIGN, apply(pb.FUNCTION_SUBTRACT, a, b)), "/", 2)
    months = quotient(calculate(_boundaries("month", ends[1], ends[0]), "+", ahead), 1)
    return replace(months, kind="age")


def made(*given: Operand) -> Operand:
    """MAKE_DATE."""
    require_whole(*given)
    return apply(pb.FUNCTION_MAKE_DATE, *map(number, given))


def last_day(a: Operand) -> Operand:
    """LAST_DAY. It starts from a month of 31 days, since adding months stops at a month's end."""
    day = converted(time(a), "date")
    january = made(part("year", day), constant(1), constant(31))
    return apply(pb.FUNCTION_SHIFT, january, calculate(part("month", day), "-", 1), text="month")


def from_epoch(seconds: Operand) -> Operand:
    """TO_TIMESTAMP, of the seconds since 1970."""
    return _shifted(_EPOCH, _interval(number(seconds), "seconds"))
