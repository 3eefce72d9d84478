"""Builds arithmetic and the functions of numbers.

As in DuckDB, integers and decimals stay exact, and anything that a float enters is a float.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal, DecimalException
from typing import Any

from analyzer_service.language.rows.arithmetic import MOST_DIGITS, ON_CONSTANTS, Scaled
from analyzer_service.language.rows.operands import (
    Misfit,
    Operand,
    apply,
    constant,
    integer_in,
    sizes,
    typed,
)
from analyzer_service.language.syntax import Fault
from apexdp._services.expressions import NUMBERS
from apexdp._services.expressions.numbers import MOST_PLACES
from apexdp.v1 import workload_pb2 as pb

OUT_OF_RANGE = "This divides by 0, or is out of range. Check it."


def number(operand: Operand | int) -> Operand:
    """An operand that must be a number."""
    operand = constant(operand) if isinstance(operand, int) else typed(operand, "integer")
    if operand.kind == "boolean":
        raise Fault(operand.node.start, "A condition is not a number. Write CAST(... AS INTEGER).")
    if operand.kind not in NUMBERS:
        raise Misfit
    return operand


def calculate(left: Operand | int, sign: str, right: Operand | int) -> Operand:
    """One of + - * / % on two numbers."""
    a, b = number(left), number(right)
    integral = sign != "/" and a.integral and b.integral
    plain = not (a.expression.arguments or b.expression.arguments)
    if plain and isinstance(a.value, Decimal) and isinstance(b.value, Decimal):
        try:
            return replace(constant(ON_CONSTANTS[sign](a.value, b.value)), integral=integral)
        except DecimalException:
            raise Misfit(OUT_OF_RANGE) from None
    size = sizes([a, b], 2)
    result = a.scaled.combined(sign, b.scaled)
    return Operand(
        result.shifted(0),
        "number",
        exact=result,
        integral=integral,
        whole=sign != "/" and a.whole and b.whole,
        **size,
    )


def plain(function: Any) -> Callable[..., Operand]:
    """The builder of a function that takes numbers, and gives a float."""
    return lambda *given: apply(function, *map(number, given))


def absolute(given: Operand) -> Operand:
    """ABS, which is applied before a scaled number is divided back."""
    a = number(given)
    inner = pb.Expression(function=pb.FUNCTION_ABS, arguments=[a.scaled.expression])
    exact = Scaled(inner, a.scaled.digits)
    known = {"integral": a.integral, "whole": a.whole, "seconds": a.seconds, **sizes([a])}
    return Operand(exact.shifted(0), "number", exact=exact, **known)


def rounded(function: Any, given: Operand, places: Operand | None = None) -> Operand:
    """ROUND or TRUNC. Each keeps its argument's type."""
    a = number(given)
    kept = integer_in(places, -MOST_PLACES, MOST_PLACES) if places else 0
    if a.whole and kept >= 0:
        return a
    digits = a.scaled.digits
    if digits is None:
        result = apply(function, a, integer=kept)
        return replace(result, integral=a.integral, whole=kept <= 0)
    if digits <= kept:
        return a
    # One division of whole numbers gives a half exactly where the decimal has one.
    scale = max(kept, 0)
    shifted = replace(a, expression=a.scaled.shifted(scale))
    result = apply(function, shifted, integer=kept - scale)
    exact = Scaled(result.expression, scale)
    return replace(
        result, expression=exact.shifted(0), exact=exact, integral=a.integral, whole=not scale
    )


def to_whole(function: Any, given: Operand) -> Operand:
    """FLOOR or CEIL. Of a decimal it is a decimal, and of anything else a float."""
    a = number(given)
    result = a if a.whole else apply(function, a)
    is_decimal = a.scaled.digits is not None and not a.integral
    exact = Scaled(result.expression, 0) if is_decimal else None
    return replace(result, exact=exact, integral=False, whole=True)


def integer(operand: Operand) -> Operand:
    """An operand whose values are whole, marked as what SQL calls an integer."""
    return replace(operand, exact=Scaled(operand.expression, 0), integral=True, whole=True)


def as_decimal(a: Operand, places: Operand) -> Operand:
    """A number as a DECIMAL with so many places."""
    kept = integer_in(places, 0, 38)
    if a.scaled.digits is not None or kept > MOST_DIGITS:
        return replace(rounded(pb.FUNCTION_ROUND, a, places), integral=False)
    steps = apply(pb.FUNCTION_ROUND, calculate(a, "*", 10**kept) if kept else a)
    exact = Scaled(steps.expression, kept)
    return Operand(
        exact.shifted(0), "number", exact=exact, whole=a.whole or not kept, **sizes([steps])
    )


def sign_of(a: Operand) -> Operand:
    """SIGN."""
    return integer(apply(pb.FUNCTION_SIGN, number(a)))


def quotient(a: Operand, b: Operand | int) -> Operand:
    """DIV: a division whose fraction is dropped."""
    return integer(rounded(pb.FUNCTION_ROUND_TO_ZERO, calculate(a, "/", b)))


def divided(a: Operand, b: Operand) -> Operand:
    """The operator //, which drops the fraction only between integers."""
    return quotient(a, b) if number(a).integral and number(b).integral else calculate(a, "/", b)


def logarithm(*given: Operand) -> Operand:
    """LOG(x), to base 10, or LOG(base, x)."""
    *base, power = (apply(pb.FUNCTION_LOG10, number(each)) for each in given)
    return calculate(power, "/", base[0]) if base else power


def power(a: Operand, b: Operand) -> Operand:
    """POWER."""
    natural = isinstance(b.value, Decimal) and b.whole and b.value >= 0
    return replace(apply(pb.FUNCTION_POWER, number(a), number(b)), whole=a.whole and natural)


def pi() -> Operand:
    """PI()."""
    return constant(Decimal(repr(math.pi)))


def bucket(a: Operand, low: Operand, high: Operand, count: Operand) -> Operand:
    """WIDTH_BUCKET: 1 to `count` within the range, 0 before it, and one more after it."""
    buckets = integer_in(count, 1, 2**31)
    if low.constant and low.value == high.value:
        raise Fault(high.node.start, "The range is empty. Its two ends must differ.")
    spread = calculate(calculate(a, "-", low), "*", buckets)
    place = apply(pb.FUNCTION_FLOOR, calculate(spread, "/", calculate(high, "-", low)))
    ends = constant(0), constant(buckets + 1)
    return integer(apply(pb.FUNCTION_CLAMP, calculate(place, "+", 1), *ends))
