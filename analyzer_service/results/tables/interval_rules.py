"""For each function of one row: where its true value can lie, given its arguments' intervals.

Arithmetic on floats never reverses an order. So a function that only rises or only falls with each
argument is bounded by its own values at the ends of their intervals.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from analyzer_service.query.tables import Flags, Values
from analyzer_service.results.tables import columns
from analyzer_service.results.tables.columns import Bounds, Floats, corners
from apexdp._services.expressions import PARTS, TIMES, Cells, evaluate
from apexdp._services.expressions.calendar import DAY, FIRST_DAY, LAST_DAY, SECOND
from apexdp.v1 import workload_pb2 as pb

# For a part of a time: no shorter span leaves one of its values and comes round to it again.
_CYCLES = {"quarter": 270 * DAY, "month": 333 * DAY, "week": 357 * DAY, "doy": 364 * DAY}
_CYCLES |= {"day": 27 * DAY, "dow": 6 * DAY, "isodow": 6 * DAY, "hour": 23 * 3600 * SECOND}
_CYCLES |= {"minute": 59 * 60 * SECOND, "second": 59 * SECOND}


class Range(NamedTuple):
    """What a true value can be: between two ends, NULL, or either."""

    low: Floats
    high: Floats
    nullable: Flags
    valued: Flags  # it may be something other than NULL

    @classmethod
    def of(cls, values: Values, kind: str = "") -> "Range":
        """The range of a column. Dates are converted if `kind` is timestamp."""
        scale = DAY if (values.kind, kind) == ("date", "timestamp") else 1
        low, high = columns.bounds(values)
        return cls(
            low * scale, high * scale, columns.may_be_null(values), columns.may_be_value(values)
        )


def strict(arguments: Sequence[Values], ends: Bounds, *, may_fail: Flags | bool = False) -> Range:
    """The range of a function that is NULL if any argument is. A NaN end may be NULL as well."""
    nullable = np.any([columns.may_be_null(each) for each in arguments], axis=0)
    valued = np.all([columns.may_be_value(each) for each in arguments], axis=0)
    return Range(*ends, nullable | may_fail | np.isnan(ends[0]) | np.isnan(ends[1]), valued)


def anything(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    """The range of a function that has no rule."""
    endless = np.full(len(arguments[0].null), np.inf)
    return strict(arguments, (-endless, endless), may_fail=True)


def applied(node: pb.Expression, arguments: Sequence[Cells]) -> Cells:
    """A node's function on these values, in place of its arguments that are not constants."""
    shallow = pb.Expression()
    shallow.CopyFrom(node)
    for at, argument in enumerate(shallow.arguments):
        if argument.function != pb.FUNCTION_TEXT:  # some functions require a constant text
            argument.CopyFrom(pb.Expression(function=pb.FUNCTION_COLUMN, text=str(at)))
    named = {str(at): cells for at, cells in enumerate(arguments)}
    return evaluate(shallow, named, len(arguments[0].null))


def _end(values: Values, *, upper: bool) -> Cells:
    """One end of each interval, as values that a function can read."""
    end = columns.bounds(values)[upper]
    if values.kind not in TIMES:
        return Cells.of("boolean" if values.kind == "boolean" else "number", end)
    days = end / (1 if values.kind == "date" else DAY)
    inside = (days >= FIRST_DAY) & (days < LAST_DAY + 1)
    keys = np.where(inside, np.floor(end) if upper else np.ceil(end), 0).astype(np.int64)
    return Cells(values.kind, keys, ~inside)


def _monotone(node: pb.Expression, arguments: Sequence[Values], falls: int | None = None) -> Range:
    """A function that rises with every argument, except the one at `falls`."""
    ends = []
    for upper in (False, True):
        given = [_end(each, upper=upper != (at == falls)) for at, each in enumerate(arguments)]
        found = applied(node, given)
        ends.append(np.where(found.null, np.nan, found.floats()))
    return strict(arguments, (ends[0], ends[1]))


def _on_positives(node: pb.Expression, arguments: Sequence[Values]) -> Range:
    """A square root or a logarithm."""
    found = _monotone(node, arguments)
    low = np.fmax(found.low, 0) if node.function == pb.FUNCTION_SQRT else found.low
    return found._replace(low=low, valued=found.valued & ~np.isnan(found.high))


def _absolute(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    low, high = columns.bounds(arguments[0])
    return strict(arguments, (np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)))


def _product(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    first, second = map(columns.bounds, arguments)
    products = [a * b for a in first for b in second]
    unsure = np.isnan(products)  # 0 times infinity
    ends = corners(list(np.where(unsure, 0, products)))
    return strict(arguments, ends, may_fail=np.any(unsure, axis=0))


def _quotient(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    above, (low, high) = map(columns.bounds, arguments)
    # An end at 0 is approached from inside the interval, which its sign must say.
    below = (np.where(low == 0, 0.0, low), np.where(high == 0, -0.0, high))
    quotients = [a / b for a in above for b in below]
    least, most = corners(quotients)
    crosses = (low < 0) & (high > 0)
    ends = (np.where(crosses, -np.inf, least), np.where(crosses, np.inf, most))
    unsure = np.any(np.isnan(quotients), axis=0) | ((low <= 0) & (high >= 0))
    found = strict(arguments, ends, may_fail=unsure)
    return found._replace(valued=found.valued & ((low != 0) | (high != 0)))


def _remainder(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    (low, high), (least, most) = map(columns.bounds, arguments)
    size = np.maximum(-least, most)
    first, last = np.fmod(low, size), np.fmod(high, size)
    steady = (least == most) & (high - low < size) & (first <= last) & ((low >= 0) | (high <= 0))
    ends = (
        np.where(steady, first, np.clip(low, -size, 0)),
        np.where(steady, last, np.clip(high, 0, size)),
    )
    return strict(arguments, ends, may_fail=((least <= 0) & (most >= 0)) | np.isinf(high - low))


def _power(_: pb.Expression, arguments: Sequence[Values]) -> Range:
    (low, high), exponents = map(columns.bounds, arguments)
    fixed = exponents[0] == exponents[1]
    whole = fixed & (exponents[0] % 1 == 0)
    bases = (np.where(whole, low, np.maximum(low, 0)), high, np.clip(0, low, high))
    least, most = corners([base**exponent for base in bases for exponent in exponents])
    wild = (low < 0) & (~fixed | (whole & (high >= 0) & (exponents[0] < 0)))
    ends = (np.where(wild, -np.inf, least), np.where(wild, np.inf, most))
    return strict(arguments, ends, may_fail=(low < 0) & ~whole)


def _cast(node: pb.Expression, arguments: Sequence[Values]) -> Range:
    if node.text == "text":
        return anything(node, arguments)._replace(nullable=columns.may_be_null(arguments[0]))
    if node.text != "boolean":
        return _monotone(node, arguments)
    low, high = columns.bounds(arguments[0])
    return strict(arguments, (((low > 0) | (high < 0)) * 1.0, ((low != 0) | (high != 0)) * 1.0))


def _shift(node: pb.Expression, arguments: Sequence[Values]) -> Range:
    """Months that end early send several days to one, and that can reverse two times of day."""
    found = _monotone(node, arguments)
    slack = DAY if (node.text, arguments[0].kind) == ("month", "timestamp") else 0
    return found._replace(low=found.low - slack, high=found.high + slack)


def _part(node: pb.Expression, arguments: Sequence[Values]) -> Range:
    found, times = _monotone(node, arguments), Range.of(arguments[0], "timestamp")
    steady = (found.low <= found.high) & (times.high - times.low <= _CYCLES.get(node.text, np.inf))
    every = PARTS[node.text]
    ends = (np.where(steady, found.low, every[0]), np.where(steady, found.high, every[-1]))
    return strict(arguments, ends)


def _membership(node: pb.Expression, arguments: Sequence[Values]) -> Range:
    low, high = columns.bounds(arguments[0])
    keys = np.array([*node.keys.integers, *node.keys.numbers], np.float64)
    some = np.searchsorted(keys, high, "right") > np.searchsorted(keys, low)
    return strict(arguments, ((some & (low == high)) * 1.0, some * 1.0))


Rule = Callable[[pb.Expression, Sequence[Values]], Range]

# These rules are for arguments that are not texts.
RULES: dict[int, Rule] = {
    **dict.fromkeys((pb.FUNCTION_ADD, pb.FUNCTION_CLAMP, pb.FUNCTION_TRUNCATE), _monotone),
    **dict.fromkeys((pb.FUNCTION_ROUND, pb.FUNCTION_ROUND_TO_ZERO, pb.FUNCTION_SIGN), _monotone),
    **dict.fromkeys((pb.FUNCTION_FLOOR, pb.FUNCTION_CEIL), _monotone),
    **dict.fromkeys((pb.FUNCTION_CBRT, pb.FUNCTION_EXP), _monotone),
    **dict.fromkeys(
        (pb.FUNCTION_SUBTRACT, pb.FUNCTION_ELAPSED, pb.FUNCTION_COMPARE),
        partial(_monotone, falls=1),
    ),
    **dict.fromkeys(
        (pb.FUNCTION_LESS, pb.FUNCTION_AT_MOST, pb.FUNCTION_NOT), partial(_monotone, falls=0)
    ),
    **dict.fromkeys(
        (pb.FUNCTION_SQRT, pb.FUNCTION_LN, pb.FUNCTION_LOG10, pb.FUNCTION_LOG2), _on_positives
    ),
    pb.FUNCTION_ABS: _absolute,
    pb.FUNCTION_MULTIPLY: _product,
    pb.FUNCTION_DIVIDE: _quotient,
    pb.FUNCTION_MODULO: _remainder,
    pb.FUNCTION_POWER: _power,
    pb.FUNCTION_CAST: _cast,
    pb.FUNCTION_SHIFT: _shift,
    pb.FUNCTION_EXTRACT: _part,
    pb.FUNCTION_IN: _membership,
}
