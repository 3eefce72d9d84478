"""Works out a function of constants, with the code that the data service uses on rows."""

import math
from dataclasses import replace
from decimal import Decimal

from analyzer_service.language.rows.arithmetic import SIGNS
from analyzer_service.language.rows.builders.numbers import OUT_OF_RANGE
from analyzer_service.language.rows.operands import Misfit, Operand, constant, null
from analyzer_service.language.syntax import Call, Literal, Node
from analyzer_service.query.terms import constant_at
from apexdp._common.spelling import constant_text
from apexdp._errors import excerpt
from apexdp._services import expressions
from apexdp.v1 import workload_pb2 as pb

# A call of these on constants stays in the message, though its value is known. Stored answers are
# found by the bytes of their expressions, which were written that way.
_KEPT = {"ABS", "LOWER", "UPPER", "LENGTH", *map(str.upper, expressions.MEASURES)}
# For constants that are not NULL, a NULL from these is a mistake in the query.
_NEVER_NULL = {*SIGNS, "//", "DIV", "MOD", "CAST", "DATE", "DATE_ADD", "DATEADD", "MAKE_DATE"}


def extra_tests(part: pb.Expression) -> int:
    """What one value of a slow function takes beyond any other's. `Scope.spend` has the unit."""
    if part.function == pb.FUNCTION_SIMILARITY:
        return 1000 if part.text == "smith_waterman" else 40
    return 2 * part.text.count("%") if part.function == pb.FUNCTION_FORMAT else 0


def evaluated(node: Node, result: Operand, given: list[Operand]) -> Operand:
    """The constant for `result`, which a node built from the constants that are `given`."""
    name = node.function if isinstance(node, Call) else ""
    if result.kind == "age":
        return replace(evaluated(node, replace(result, kind="number"), given), kind="age")
    (key,) = expressions.evaluate(result.expression, {}, 1).listed()
    is_finite = not isinstance(key, float) or math.isfinite(key)
    value = constant_at(result.kind, key) if key is not None and is_finite else None
    if isinstance(value, Decimal) and result.integral:
        value = Decimal(int(value))
    is_kept = name in _KEPT or (name in SIGNS and any(x.expression.arguments for x in given))
    if is_kept:
        return replace(result, constant=Literal(0, 0, value)) if is_finite else result
    first = given[0].value if given else None
    if value is None and name in ("CAST", "DATE") and isinstance(first, str | Decimal):
        shown = excerpt(first) if isinstance(first, str) else constant_text(first)
        raise Misfit(f"{shown} is not a value of type {result.kind}. Check it.")
    defined = name in _NEVER_NULL and all(each.value is not None for each in given)
    if not is_finite or (value is None and defined):
        raise Misfit(OUT_OF_RANGE)
    if value is None:
        return null(result.kind)
    found = replace(constant(value), integral=result.integral, seconds=result.seconds)
    return replace(found, exact=None) if result.scaled.digits is None else found
