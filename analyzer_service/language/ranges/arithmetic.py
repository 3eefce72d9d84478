"""The extents of the functions of numbers, from their arguments' extents: interval arithmetic.

Rounding to a float never reverses an order, so the same operation on the ends of a range bounds
it exactly. Each rule takes the node and its arguments, none of which is empty. The caller adds NULL
if an argument can be NULL.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import numpy as np

from analyzer_service.language.ranges.extents import EXACT, Extent, union
from apexdp._common.limits import MAX_BINS
from apexdp._services.expressions import numbers
from apexdp.v1 import workload_pb2 as pb

Rule: TypeAlias = Callable[..., Extent]

# Nearer to 0 than this counts as 0. `x > 0` leaves 5e-324, which is no useful bound for 1 / x.
_TINY = 1e-300


def _around(ends: Iterable[float], *, null: bool = False, whole: bool = False) -> Extent:
    """The least range that holds some numbers. A NaN among them is NULL."""
    listed = [float(each) for each in ends]
    real = [each for each in listed if not math.isnan(each)]
    low, high = min(real, default=math.inf), max(real, default=-math.inf)
    return Extent.between("number", low, high, null=null or len(real) < len(listed), whole=whole)


def _corners(node: pb.Expression, a: Sequence[float], b: Sequence[float]) -> list[float]:
    function = numbers.BINARY[node.function]
    return [float(function(np.float64(x), np.float64(y))) for x, y in product(a, b)]


def _ends(a: Extent) -> list[float]:
    return [float(a.low), float(a.high)]


def _sizes(a: Extent, sign: int) -> list[float]:
    """The least and the greatest size of the values that have a sign, or nothing if none has."""
    least = math.ulp(0)
    side = a.cut(least, math.inf) if sign > 0 else a.cut(-math.inf, -least)
    sizes = sorted(map(abs, _ends(side))) if side.has_values else []
    return [0.0 if sizes[0] < _TINY else sizes[0], sizes[1]] if sizes else []


def _holds_zero(a: Extent) -> bool:
    return a.cut(0, 0).has_values


def _sum(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    return _around(_corners(node, _ends(a), _ends(b)), whole=a.whole and b.whole)


def difference(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    """The rule for a - b. It knows that x - x % 10 is a multiple of 10."""
    left, right = node.arguments
    if right.function == pb.FUNCTION_MODULO and right.arguments[0] == left:
        step = abs(right.arguments[1].number)  # which is 0 unless it is a constant
        if step and step.is_integer() and max(-a.low, a.high) < min(EXACT, step * MAX_BINS):
            first, last = (round((end - math.fmod(end, step)) / step) for end in _ends(a))
            return Extent.of("number", np.arange(first, last + 1) * step, null=False)
    return _sum(node, a, b)


def _product(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    if node.arguments[0] == node.arguments[1]:
        a = b = _absolute(node, a)
    ends = _corners(node, _ends(a), _ends(b))
    null = any(_holds_zero(x) and not y.bounded for x, y in ((a, b), (b, a)))  # 0 times infinity
    return _around(map(_nan_to_zero, ends), null=null, whole=a.whole and b.whole)


def _nan_to_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


def _quotient(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    ends = [
        _nan_to_zero(float(np.float64(x) / size)) * sign
        for sign in (-1, 1)
        for x, size in product(_ends(a), _sizes(b, sign))
    ]
    return _around(ends, null=_holds_zero(b) or not (a.bounded or b.bounded))


def _remainder(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    whole, size = a.whole and b.whole, max(map(abs, _ends(b)))
    size = size if math.isinf(size) else math.nextafter(size, 0)
    low, high = max(min(a.low, 0), -size), min(max(a.high, 0), size)
    null = _holds_zero(b) or (a.kind == "number" and not a.bounded)
    return Extent.between("number", low, high, null=null, whole=whole)


def _power(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    zero = [0.0] * _holds_zero(a)
    ends = _corners(node, _sizes(a, 1) + zero, _ends(b))
    # A negative base gives a positive result, a negative one, or none. So does -0.0.
    sizes = _corners(node, _sizes(a, -1) + zero, _ends(b))
    single = b.low == b.high and abs(b.low) < EXACT
    if single and b.whole:
        ends += [-size if b.low % 2 else size for size in sizes]
    elif not single or a.low == -math.inf:
        ends += [
            size * sign for size in sizes for sign in ((1, -1) if a.low < 0 or b.low < 0 else (1,))
        ]
    whole = a.whole and b.whole and b.low >= 0
    return _around(ends, null=a.low < 0 and not b.whole, whole=whole)


def _absolute(_: pb.Expression, a: Extent) -> Extent:
    return _around(_sizes(a, -1) + _sizes(a, 1) + [0.0] * _holds_zero(a), whole=a.whole)


def _rising(node: pb.Expression, a: Extent) -> Extent:
    whole = node.function in (pb.FUNCTION_FLOOR, pb.FUNCTION_CEIL, pb.FUNCTION_SIGN)
    return _around(numbers.UNARY[node.function](np.array(_ends(a))), whole=whole)


def _root(_: pb.Expression, a: Extent) -> Extent:
    return _around(np.sqrt(_sizes(a, 1) + [0.0] * _holds_zero(a)), null=a.low < 0)


def _logarithm(node: pb.Expression, a: Extent) -> Extent:
    function = numbers.UNARY[node.function]
    ends = [function(np.float64(size)) if size else -math.inf for size in _sizes(a, 1)]
    return _around(ends, null=a.low <= 0)


def _rounding(node: pb.Expression, a: Extent) -> Extent:
    low, high = numbers.rounded(node, np.array(_ends(a))).tolist()
    scale = 10.0**node.integer
    if node.integer and max(-low, high) * scale < EXACT / 8 and (high - low) * scale < MAX_BINS:
        steps = np.arange(round(low * scale), round(high * scale) + 1)
        power = float(10 ** abs(node.integer))
        found = Extent.of(
            "number", steps / power if node.integer > 0 else steps * power, null=False
        )
        if not (a.whole and node.integer > 0):
            return found
    exact = a.whole and max(-low, high) * scale < EXACT
    return _around([low, high], whole=node.integer <= 0 or exact)


def _extreme(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    """The rule for LEAST and GREATEST of two values of one type. It sees to NULL itself."""
    least = node.function == pb.FUNCTION_LEAST
    winners = [
        x
        if y.null or x.kind == "text"
        else x.cut(-math.inf, y.high)
        if least
        else x.cut(y.low, math.inf)
        for x, y in ((a, b), (b, a))
    ]
    return replace(union(a.kind, winners), null=a.null and b.null)


def clamped(a: Extent, low: Extent, high: Extent) -> Extent:
    """The values of CLAMP, for arguments of one type."""
    null = a.null or low.null or high.null
    if not (a.has_values and low.has_values and high.has_values):
        return Extent.of(a.kind, [], null=null)
    for function, limit in ((pb.FUNCTION_GREATEST, low), (pb.FUNCTION_LEAST, high)):
        node = pb.Expression(function=function)
        a = _extreme(node, replace(a, null=False), replace(limit, null=False))
    return replace(a, null=null)


RULES: dict[int, Rule] = {
    pb.FUNCTION_ADD: _sum,
    pb.FUNCTION_SUBTRACT: difference,
    pb.FUNCTION_MULTIPLY: _product,
    pb.FUNCTION_DIVIDE: _quotient,
    pb.FUNCTION_MODULO: _remainder,
    pb.FUNCTION_POWER: _power,
    pb.FUNCTION_ABS: _absolute,
    pb.FUNCTION_SQRT: _root,
    **dict.fromkeys((pb.FUNCTION_FLOOR, pb.FUNCTION_CEIL, pb.FUNCTION_SIGN), _rising),
    **dict.fromkeys((pb.FUNCTION_CBRT, pb.FUNCTION_EXP), _rising),
    **dict.fromkeys((pb.FUNCTION_LN, pb.FUNCTION_LOG10, pb.FUNCTION_LOG2), _logarithm),
    **dict.fromkeys(numbers.ROUNDINGS, _rounding),
    **dict.fromkeys((pb.FUNCTION_LEAST, pb.FUNCTION_GREATEST), _extreme),
}
