"""Builds CAST. One that changes no value adds nothing to the expression."""

from dataclasses import replace

from analyzer_service.language.rows.builders import numbers
from analyzer_service.language.rows.operands import (
    Misfit,
    Operand,
    apply,
    as_integer,
    null,
    text_in,
)
from apexdp._services.expressions import NUMBERS, TEXTS, TIMES
from apexdp._services.expressions.casts import can_cast
from apexdp.v1 import workload_pb2 as pb


def cast(a: Operand, target: Operand, places: Operand | None = None) -> Operand:
    """CAST, with the name of a type, and the places of a DECIMAL."""
    result = converted(a, text_in(target))
    if places is None:
        return result
    return numbers.as_decimal(a if a.kind in NUMBERS else result, places)


def converted(a: Operand, kind: str) -> Operand:
    """An operand as a value of this type."""
    if a.kind == "null" and can_cast("text", kind):
        return null(kind)
    if a.kind not in (*NUMBERS, *TEXTS, *TIMES, "boolean") or (a.seconds == 1 and kind == "text"):
        raise Misfit("A length of time has no such type. Write EXTRACT(epoch FROM ...).")
    if not can_cast(a.kind, kind):
        fix = "Write EXTRACT(epoch FROM ...)." if a.kind in TIMES else "Use MAKE_DATE."
        raise Misfit(f"A value of type {a.kind} cannot be cast to {kind}. {fix}")
    if a.kind in NUMBERS:
        return _from_number(a, kind)
    if a.kind == kind or (a.kind in TEXTS and kind == "text"):
        return a
    return replace(
        apply(pb.FUNCTION_CAST, a, text=kind), whole=a.kind == "boolean" or kind == "integer"
    )


def _from_number(a: Operand, kind: str) -> Operand:
    if kind == "number":
        return replace(a, exact=None, integral=False)
    if kind == "integer" and (a.integral or a.kind == "integer"):
        return numbers.integer(a)
    if kind == "integer" and a.scaled.digits is not None:
        a = numbers.rounded(pb.FUNCTION_ROUND, a)  # unlike a float, a decimal rounds away from 0
    if kind == "text":
        no_point = a.integral or (a.scaled.digits == 0 and not a.constant)
        a, written = as_integer(a), "integer" if no_point else "number"
        a = a if a.kind == written else apply(pb.FUNCTION_CAST, a, text=written)
    return apply(pb.FUNCTION_CAST, a, text=kind)
