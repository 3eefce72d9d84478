"""Operands: the parts of an expression while it is built, with their types and constant values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from analyzer_service.language.rows.arithmetic import Scaled
from analyzer_service.language.syntax import Fault, Interval, Literal, Node
from analyzer_service.query.terms import SECONDS, Term, as_instant
from apexdp._common.limits import MAX_PATTERN, MAX_TERM_PARTS
from apexdp._common.schema import Constant, parse_timestamp
from apexdp._errors import InvalidInput
from apexdp._services.expressions import NUMBERS, TIMES, result_type
from apexdp._services.expressions.batches import common_type
from apexdp.v1 import workload_pb2 as pb

# For each unit of an INTERVAL: whether it counts seconds or months, and how many.
LENGTHS = {
    **{unit: ("seconds", Decimal(length)) for unit, length in SECONDS.items()},
    "millisecond": ("seconds", Decimal("1e-3")),
    "microsecond": ("seconds", Decimal("1e-6")),
    "month": ("months", Decimal(1)),
    "quarter": ("months", Decimal(3)),
    "year": ("months", Decimal(12)),
    "decade": ("months", Decimal(120)),
    "century": ("months", Decimal(1200)),
}
INTERVALS = ("seconds", "months")

_MOST_LEVELS = 80  # protobuf reads no message that nests more than 100
_NOWHERE = Node(0, 0)


class Misfit(Exception):
    """A call's arguments do not fit. Without a message, the error shows how to write the call."""


@dataclass(frozen=True)
class Operand:
    """A column, a constant or a function of them."""

    expression: pb.Expression
    # A column's type, or one that only some functions take: "null" for a bare NULL, "seconds" or
    # "months" for an INTERVAL, which `expression` counts, and "age" for the months of AGE.
    kind: str
    node: Node = field(default_factory=lambda: _NOWHERE)  # where it is written, for errors
    constant: Literal | None = None  # its value, if it reads no column
    exact: Scaled | None = None  # its exact form, if SQL has it as an integer or a decimal
    integral: bool = False  # SQL has it as an integer, though it may be computed in floats
    whole: bool = False  # no value has a fraction
    seconds: int | None = None  # in its unit, if it is a difference of times
    term: Term | None = None  # what a constant that it is compared with is checked against
    parts: int = 1  # about how large `expression` is
    levels: int = 1  # and how deep, at most

    @property
    def scaled(self) -> Scaled:
        """The form that arithmetic uses."""
        return self.exact or Scaled(self.expression, None)

    @property
    def value(self) -> Constant | Interval | None:
        """Its constant value. That is None for NULL, and also if it is not constant."""
        return self.constant.value if self.constant else None


def constant(value: Constant | Interval | int | None, node: Node = _NOWHERE) -> Operand:
    """The operand for a constant, which errors place at `node`."""
    value = Decimal(value) if isinstance(value, int) and not isinstance(value, bool) else value
    known: dict[str, Any] = {"node": node, "constant": Literal(node.start, node.end, value)}
    match value:
        case None:
            return Operand(null("integer").expression, "null", whole=True, **known)
        case Interval(length, unit):
            if unit not in LENGTHS:
                raise Fault(node.start, f"Give this INTERVAL in one of {', '.join(LENGTHS)}.")
            kind, size = LENGTHS[unit]
            return replace(constant(length * size), kind=kind, **known)
        case Decimal():
            exact = Scaled.constant(value)
            return Operand(
                Scaled.inexact(value),
                "number",
                exact=exact,
                integral=value.as_tuple().exponent == 0,
                whole=exact.digits == 0,
                **known,
            )
        case str():
            if len(value) > MAX_PATTERN:
                too_long = f"This is longer than {MAX_PATTERN:,} characters. Shorten it."
                raise Fault(node.start, too_long)
            return Operand(pb.Expression(function=pb.FUNCTION_TEXT, text=value), "text", **known)
    kind = {bool: "boolean", date: "date", datetime: "timestamp"}[type(value)]
    key = Term("", text="", kind=kind, place=(0, "")).keys(value)[0]
    expression = pb.Expression(function=pb.FUNCTION_CONSTANT, text=kind, integer=key)
    return Operand(expression, kind, **known)


def null(kind: str) -> Operand:
    """A NULL of one type."""
    kind = "text" if kind == "category" else kind
    expression = pb.Expression(function=pb.FUNCTION_NULL, text=kind)
    return Operand(
        expression,
        kind,
        constant=Literal(0, 0, None),
        exact=Scaled(expression, 0) if kind == "integer" else None,
        integral=kind == "integer",
        whole=kind in NUMBERS,
    )


def typed(operand: Operand, kind: str) -> Operand:
    """An operand where one of this type is expected. Only a NULL or a time in quotes changes."""
    if operand.kind == "null":
        return replace(null(kind), node=operand.node)
    if kind not in TIMES or not isinstance(operand.value, str):
        return operand
    try:
        moment = parse_timestamp(operand.value)
    except InvalidInput as error:
        raise Fault(operand.node.start, str(error)) from None
    is_day = kind == "date" and moment == as_instant(moment.date())
    return constant(moment.date() if is_day else moment, operand.node)


def as_integer(operand: Operand) -> Operand:
    """An integer constant with the type integer, which keeps all 64 bits. Others are unchanged."""
    value = operand.value
    if not (isinstance(value, Decimal) and operand.integral and -(2**63) <= value < 2**63):
        return operand
    expression = pb.Expression(function=pb.FUNCTION_CONSTANT, text="integer", integer=int(value))
    return replace(operand, expression=expression, kind="integer")


def unified(operands: Sequence[Operand]) -> list[Operand]:
    """Operands that are compared, or chosen among, with constants in the type of the others."""
    kinds = [each.kind for each in operands if each.kind != "null"]
    kind = next((each for each in kinds if each in TIMES), kinds[0] if kinds else "integer")
    units = {each.seconds for each in operands if each.seconds}
    if len(units) > 1:
        units = set()  # days and seconds are both plain numbers
    unit = units.pop() if units else int(set(kinds) == {"seconds"})
    found = [_in_unit(each, unit) if unit and each.kind == "seconds" else each for each in operands]
    found = [typed(each, "integer" if kind in (*NUMBERS, *INTERVALS) else kind) for each in found]
    integers = [*map(as_integer, found)]
    found = integers if all(each.kind == "integer" for each in integers) else found
    if common_type(each.kind for each in found) in (None, *INTERVALS, "age"):
        first, *others = dict.fromkeys(map(_called, kinds))
        raise Misfit(
            f"This mixes {first} with {others[0]}. Use values of one type, or CAST one of them."
            if others
            else "A month has no fixed length. Add the INTERVAL to a date, and use the result."
        )
    return found


def _called(kind: str) -> str:
    if kind in (*INTERVALS, "age"):
        return "an INTERVAL"
    return "a " + {"integer": "number", "category": "text"}.get(kind, kind)


def _in_unit(interval: Operand, unit: int) -> Operand:
    """An INTERVAL as a difference of times whose unit has this many seconds."""
    if isinstance(interval.value, Interval):
        length = interval.value.length * LENGTHS[interval.value.unit][1]
        return replace(constant(length / unit, interval.node), seconds=unit)
    count = replace(interval, kind="number")
    return replace(apply(pb.FUNCTION_DIVIDE, count, constant(unit)), seconds=unit)


def apply(function: Any, *arguments: Operand, **fields: Any) -> Operand:
    """A value of the enum `Function` on some operands. Raises `Misfit` if the types do not fit."""
    size = sizes(arguments)
    untyped = any(each.kind == "null" for each in arguments)
    for guess in ("integer", "text", "timestamp", "boolean") if untyped else ("",):
        given = [null(guess) if each.kind == "null" else each for each in arguments]
        expression = pb.Expression(
            function=function, arguments=[each.expression for each in given], **fields
        )
        if kind := result_type(expression, [each.kind for each in given]):
            is_integer = kind == "integer"
            exact = Scaled(expression, 0) if is_integer else None
            return Operand(
                expression, kind, exact=exact, integral=is_integer, whole=is_integer, **size
            )
    raise Misfit


def sizes(arguments: Sequence[Operand], levels: int = 1) -> dict[str, Any]:
    """The fields `parts` and `levels` of a function of these operands, if they are within limits.

    Some functions use an argument twice, so the query's length does not bound them.
    """
    parts = 1 + sum(each.parts for each in arguments)
    levels += max(each.levels for each in arguments)
    if parts > MAX_TERM_PARTS:
        raise Misfit(f"This has more than {MAX_TERM_PARTS:,} parts. Use fewer.")
    if levels > _MOST_LEVELS:
        raise Misfit("This nests too many operations. Use fewer.")
    return {"parts": parts, "levels": levels}


def text_in(operand: Operand) -> str:
    """The value of an argument that must be a constant text."""
    if not isinstance(operand.value, str):
        raise Fault(operand.node.start, "Expected a 'text' here.")
    return operand.value


def integer_in(operand: Operand, low: int, high: int) -> int:
    """The value of an argument that must be a constant whole number in a range."""
    value = operand.value
    is_whole = operand.kind in NUMBERS and operand.whole
    if not (isinstance(value, Decimal) and is_whole and low <= value <= high):
        raise Fault(operand.node.start, f"Expected a whole number from {low:,} to {high:,} here.")
    return int(value)


def require_whole(*operands: Operand) -> None:
    """Raise `Fault` at the first of these numbers that may have a fraction."""
    for each in operands:
        if each.kind in NUMBERS and not each.whole:
            raise Fault(each.node.start, "This must be a whole number. Use ROUND or FLOOR.")
