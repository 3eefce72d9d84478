"""Builds conditions as values, and the functions that choose among values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from analyzer_service.language.rows.arithmetic import Scaled
from analyzer_service.language.rows.constants import constant_for
from analyzer_service.language.rows.operands import (
    Misfit,
    Operand,
    apply,
    constant,
    typed,
    unified,
)
from analyzer_service.language.syntax import Fault, Literal
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_LOOKUP_CELLS
from apexdp._services.expressions import NUMBERS
from apexdp._services.expressions.batches import LISTS
from apexdp.v1 import workload_pb2 as pb

# For each sign: its function, and whether that takes the two sides in reverse.
_TESTS = {
    "=": (pb.FUNCTION_EQUAL, False),
    "<": (pb.FUNCTION_LESS, False),
    "<=": (pb.FUNCTION_AT_MOST, False),
    ">": (pb.FUNCTION_LESS, True),
    ">=": (pb.FUNCTION_AT_MOST, True),
}
_BYTES_PER_PART = 1024  # of the constants of IN


def condition(operand: Operand) -> Operand:
    """An operand that must be a condition."""
    if operand.kind not in ("boolean", "null"):
        raise Fault(operand.node.start, "This is not a condition. Compare a column with a value.")
    return typed(operand, "boolean")


def negation(a: Operand) -> Operand:
    """NOT."""
    return apply(pb.FUNCTION_NOT, condition(a))


def junction(every: bool, parts: Sequence[Operand]) -> Operand:
    """AND if `every`, and otherwise OR."""
    first, *rest = map(condition, parts)
    return apply(pb.FUNCTION_AND if every else pb.FUNCTION_OR, first, *rest) if rest else first


def comparison(left: Operand, operator: str, right: Sequence[Operand]) -> Operand:
    """A `Comparison` node as a value."""
    match operator:
        case "IS NULL":
            return apply(pb.FUNCTION_IS_NULL, left)
        case "<>":
            return negation(comparison(left, "=", right))
        case "BETWEEN":
            return junction(
                True, [_compared(left, ">=", right[0]), _compared(left, "<=", right[1])]
            )
        case "IN":
            return junction(False, [_compared(left, "=", each) for each in right])
    return _compared(left, operator, right[0])


def membership(left: Operand, listed: Sequence[Literal]) -> Operand:
    """IN, for an operand that reads a column and a list of constants."""
    term = _as_term(left)
    spans = (term.keys(constant_for(term, each, declared=True)) for each in listed)
    keys = sorted({at for at, above in spans if term.domain.span(at, above).edges})
    if len(keys) > MAX_LOOKUP_CELLS:
        raise Misfit(f"This lists more than {MAX_LOOKUP_CELLS:,} values. Use fewer.")
    constants = pb.Constants(**{LISTS[left.kind]: keys})
    result = apply(pb.FUNCTION_IN, left, keys=constants)
    return replace(result, parts=result.parts + constants.ByteSize() // _BYTES_PER_PART)


def _compared(a: Operand, sign: str, b: Operand) -> Operand:
    function, reverse = _TESTS[sign]
    sides = [_checked(a, b, declared=sign == "="), _checked(b, a, declared=sign == "=")]
    return apply(function, *unified(sides)[:: -1 if reverse else 1])


def _checked(side: Operand, other: Operand, *, declared: bool) -> Operand:
    """One side of a comparison. A constant is checked against the other side, as in WHERE."""
    if not side.constant or other.constant or other.kind not in LISTS:
        return side
    value = constant_for(_as_term(other), side.constant, declared=declared)
    return side if value is side.value else constant(value, side.node)


def _as_term(operand: Operand) -> Term:
    if operand.kind not in LISTS:
        raise Misfit("An INTERVAL is not compared like this. Add it to a date first.")
    values = operand.term.values if operand.term else {}
    text = operand.term.text if operand.term else "the other side"
    return Term(
        "", text=text, kind=operand.kind, place=(0, ""), values=values, seconds=operand.seconds
    )


def distinct(a: Operand, b: Operand) -> Operand:
    """IS DISTINCT FROM."""
    sides = [
        side if side.value is None else _checked(side, other, declared=True)
        for side, other in ((a, b), (b, a))
    ]
    return apply(pb.FUNCTION_DISTINCT, *unified(sides))


def has_truth(truth: bool, a: Operand) -> Operand:
    """IS TRUE or IS FALSE."""
    return apply(pb.FUNCTION_COALESCE, condition(a) if truth else negation(a), constant(False))


def case(*given: Operand) -> Operand:
    """CASE, with pairs of a condition and a value, and then the default."""
    if len(given) % 2 == 0:
        raise Misfit
    tests = [*map(condition, given[:-1:2])]

    def build(*values: Operand) -> Operand:
        pairs = (each for pair in zip(tests, values, strict=False) for each in pair)
        return apply(pb.FUNCTION_CASE, *pairs, values[-1])

    return _chosen(build, [*given[1::2], given[-1]])


def one_of(function: Any, *given: Operand) -> Operand:
    """COALESCE, LEAST or GREATEST."""
    return _chosen(lambda *values: apply(function, *values), given) if given[1:] else given[0]


def null_if(a: Operand, b: Operand) -> Operand:
    """NULLIF."""
    result = _chosen(lambda *values: apply(pb.FUNCTION_NULLIF, *values), [a, b])
    return replace(result, integral=a.integral, whole=a.whole)


def _chosen(build: Callable[..., Operand], given: Sequence[Operand]) -> Operand:
    """A function whose result is one of these values. It keeps what is known of them all."""
    values = unified(given)
    result = build(*values)
    if result.kind not in NUMBERS:
        return result
    digits = [each.scaled.digits for each in values if each.scaled.digits is not None]
    exact = None
    if len(digits) == len(values):
        scaled = [replace(each, expression=each.scaled.shifted(max(digits))) for each in values]
        exact = Scaled((build(*scaled) if max(digits) else result).expression, max(digits))
    units = {each.seconds for each in values if each.seconds or not each.constant}
    return replace(
        result,
        exact=exact,
        integral=all(each.integral for each in values),
        whole=all(each.whole for each in values),
        seconds=units.pop() if len(units) == 1 else None,
        levels=result.levels + 1,
    )
