"""Generators: HISTOGRAM, PREFIX and VALUES, each a single call that stands for many bins.

The bins come from the call's arguments and the public schema, never from the rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias, TypeGuard

from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.builders.catalog import GENERATORS
from analyzer_service.language.rows.constants import constant_for
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Interval, Literal, Node
from analyzer_service.query.conditions import RowSet, within
from analyzer_service.query.terms import SECONDS, Term, as_instant
from apexdp._common.schema import Constant
from apexdp._common.spelling import constant_text
from apexdp._services.values import Key

Bounds: TypeAlias = tuple[Constant, Constant]

_EXACT = Context(prec=100)
_MONTHS = {"month": 1, "year": 12}


@dataclass(frozen=True)
class Bins:
    """A sequence of labelled bins, built on demand so that their number can be checked first."""

    size: int
    at: Callable[[int], tuple[str, RowSet]]  # the label and the rows of the bin at an index
    # The value that all rows share in the bin at an index. This is None if the bins are ranges.
    value: Callable[[int], Constant] | None = None
    # The least key of the bin at an index, if the bins are adjacent ranges of one term.
    start: Callable[[int], Key] | None = None


def is_generator(node: Node) -> TypeGuard[Call]:
    """Whether a node calls HISTOGRAM, PREFIX or VALUES."""
    return isinstance(node, Call) and node.function in GENERATORS


def generated_bins(call: Call, scope: Scope, bounds: Bounds | None = None) -> Bins:
    """The bins that a call of a generator stands for. `bounds` stand in for undeclared ones."""
    if call.distinct or call.filter or call.window:
        raise Fault(call.start, f"{call.function} takes no DISTINCT, FILTER or OVER. Remove it.")
    if call.function == "VALUES":
        if len(call.arguments) != 1:
            raise Fault(call.start, "VALUES takes one column, as in VALUES(sex).")
        return each_value(term_of(call.arguments[0], scope), call)
    if len(call.arguments) not in (2, 4):
        raise Fault(call.start, f"Write {call.function}(column, from, to, width).")
    return _ranges(call, term_of(call.arguments[0], scope), bounds)


def each_value(term: Term, node: Node) -> Bins:
    """A bin for every value that the schema declares."""
    bounds: Any = term.bounds
    value: Callable[[int], Constant]
    if term.values or term.kind == "boolean":
        listed: list[Constant] = [*term.values] or [False, True]
        count, value = len(listed), listed.__getitem__
    elif term.kind == "integer" and bounds:
        count, value = int(bounds[1] - bounds[0]) + 1, lambda at: bounds[0] + at
    elif term.kind == "date" and bounds:
        count, value = (bounds[1] - bounds[0]).days + 1, lambda at: bounds[0] + timedelta(at)
    else:
        fix = "List the texts to count" if term.kind == "text" else "Use HISTOGRAM"
        raise Fault(
            node.start,
            f"The schema lists no values for {term.text}, and taking them from the rows would "
            f"reveal them. {fix} instead.",
        )

    def make(at: int) -> tuple[str, RowSet]:
        found = value(at)
        rows = within(term, term.domain.span(*term.keys(found)))
        return f"{term.text} = {constant_text(found)}", rows

    if term.values:
        return Bins(count, make, value)
    first = term.keys(value(0))[0]
    return Bins(size=count, at=make, value=value, start=lambda at: first + at)


def each_period(term: Term, unit: str, text: str, node: Node) -> Bins:
    """A bin for every month, or other unit of time, that overlaps the declared bounds."""
    bounds: Any = term.bounds
    low, high = _period_start(as_instant(bounds[0]), unit), as_instant(bounds[1])
    length, unit = (3, "month") if unit == "quarter" else (1, unit)
    width = Literal(node.start, node.end, Interval(Decimal(length), unit))
    count, step = _time_steps(low, high + timedelta(microseconds=high < datetime.max), width)

    def value(at: int) -> Constant:
        start = step(at)
        timed = unit in ("second", "minute", "hour")
        return start if timed or not isinstance(start, datetime) else start.date()

    def make(at: int) -> tuple[str, RowSet]:
        try:
            stop = term.keys(step(at + 1))[0]
        except (OverflowError, ValueError):  # past the year 9999
            stop = None
        rows = within(term, term.domain.span(term.keys(step(at))[0], stop))
        return f"{text} = {constant_text(value(at))}", rows

    return Bins(size=count, at=make, value=value, start=lambda at: term.keys(step(at))[0])


def _period_start(moment: datetime, unit: str) -> datetime:
    """The start of the month, or other unit of time, that contains a moment."""
    if unit in SECONDS:  # the first day of the year 1 was a Monday
        return moment - (moment - datetime.min) % timedelta(seconds=SECONDS[unit])
    months = _MONTHS.get(unit, 3)
    return datetime(moment.year, moment.month - (moment.month - 1) % months, 1)


def _ranges(call: Call, term: Term, inferred: Bounds | None) -> Bins:
    """The bins of HISTOGRAM, which are adjacent, or of PREFIX, which all have the same start."""
    if term.kind not in ("integer", "number", "date", "timestamp"):
        raise Fault(call.start, f"{term.text} is of type {term.kind}. Use VALUES or list bins.")
    *ends, width = map(folded, call.arguments[1:])
    bounds = tuple(constant_for(term, end) for end in ends) or term.bounds or inferred
    if bounds is None:
        raise Fault(call.start, f"{term.text} has no declared bounds. Give from, to and width.")
    limits: list[Any] = [as_instant(end) if isinstance(end, date) else end for end in bounds]
    low, high = limits
    if low >= high:
        raise Fault(call.start, "The range is empty. Its start must be below its end.")
    if term.seconds:
        width = Literal(width.start, width.end, constant_for(term, width))
    steps = _time_steps if isinstance(low, datetime) else _number_steps
    count, step = steps(low, high, width)

    @lru_cache(maxsize=4)
    def edge(at: int) -> tuple[str, Key]:
        value = step(at) if at < count else high
        if isinstance(value, datetime) and value == as_instant(value.date()):
            value = value.date()
        return constant_text(value), term.keys(value)[0]

    def make(at: int) -> tuple[str, RowSet]:
        first, start = edge(0 if call.function == "PREFIX" else at)
        last, stop = edge(at + 1)
        sign = "<"
        if at + 1 == count and not ends:  # a declared maximum is included
            sign, stop = "<=", term.keys(high)[1]
        label = f"{term.text} >= {first} AND {term.text} {sign} {last}"
        return label, within(term, term.domain.span(start, stop))

    if call.function == "PREFIX":
        return Bins(count, make)
    return Bins(count, make, start=lambda at: term.keys(step(at))[0])


def _number_steps(low: Any, high: Any, node: Node) -> tuple[int, Callable[[int], Constant]]:
    """How many ranges cover `low` to `high`, and a function from an index to a range's start.

    `node` is the width of a range.
    """
    width = node.value if isinstance(node, Literal) else None
    if not isinstance(width, Decimal) or width <= 0:
        raise Fault(node.start, "The width must be a positive number.")
    count = math.ceil((Fraction(high) - Fraction(low)) / Fraction(width))
    return count, lambda at: _EXACT.fma(width, at, low)


def _time_steps(low: Any, high: Any, node: Node) -> tuple[int, Callable[[int], Constant]]:
    """Like `_number_steps`, for times. The width is an interval or a number of days."""
    width = node.value if isinstance(node, Literal) else None
    length, unit = width if isinstance(width, Interval) else (width, "day")
    if isinstance(length, Decimal) and unit in SECONDS:
        tick = timedelta(microseconds=1)
        if (ticks := int(length * SECONDS[unit] * 10**6)) > 0:
            return -((low - high) // tick // ticks), lambda at: low + at * ticks * tick
    if isinstance(length, Decimal) and unit in _MONTHS and length == int(length) > 0:
        if low.day > 28:
            raise Fault(node.start, "Steps of months must start on or before the 28th.")
        months, first = int(length) * _MONTHS[unit], 12 * low.year + low.month - 1
        reached = 12 * high.year + high.month - 1 - first
        reached += low.replace(year=high.year, month=high.month) < high

        def step(at: int) -> Constant:
            year, month = divmod(first + at * months, 12)
            moment: datetime = low.replace(year=year, month=month + 1)
            return moment

        return -(-reached // months), step
    raise Fault(node.start, "The width must be a number of days, or such as INTERVAL '1 month'.")
