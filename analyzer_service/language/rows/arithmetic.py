"""Arithmetic that is exact wherever SQL's is: between constants, and on integers and decimals."""

from contextlib import suppress
from decimal import Context, Decimal, DecimalException
from typing import NamedTuple

from analyzer_service.language.syntax import Call, Fault, Literal, Node
from apexdp._common.limits import MAX_TERM_NESTING
from apexdp.v1 import workload_pb2 as pb

SIGNS = {
    "+": pb.FUNCTION_ADD,
    "-": pb.FUNCTION_SUBTRACT,
    "*": pb.FUNCTION_MULTIPLY,
    "/": pb.FUNCTION_DIVIDE,
    "%": pb.FUNCTION_MODULO,
}

_EXACT = Context(prec=60, Emax=308)
ON_CONSTANTS = {
    "+": _EXACT.add,
    "-": _EXACT.subtract,
    "*": _EXACT.multiply,
    "/": _EXACT.divide,
    "%": _EXACT.remainder,
}
MOST_DIGITS = 9  # decimal places that are kept exact


def require_shallow(node: Node, depth: int) -> None:
    """Raise `Fault` if an expression nests too deeply. This bounds every recursion on it."""
    if depth > MAX_TERM_NESTING:
        raise Fault(node.start, f"This nests more than {MAX_TERM_NESTING} operations. Use fewer.")


def plain_sum(node: Node, depth: int = 0) -> Decimal | None:
    """The value of arithmetic on constant numbers, or None for anything else, mistakes included.

    A long list of bins may have very many of these, and this is far quicker than building them.
    """
    match node:
        case Literal(value=Decimal() as number):
            return number
        case Call(function=sign, arguments=[left, right]) if sign in SIGNS:
            if depth > MAX_TERM_NESTING or (a := plain_sum(left, depth + 1)) is None:
                return None
            with suppress(DecimalException):
                return (
                    None if (b := plain_sum(right, depth + 1)) is None else ON_CONSTANTS[sign](a, b)
                )
    return None


class Scaled(NamedTuple):
    """An expression whose value may be scaled by a power of ten, to keep decimals exact.

    If `digits` is set, `expression` gives a whole number: the true value times 10^digits. If it is
    None, `expression` gives the true value, which need not be a number.

    The data service computes in floats, which hold whole numbers exactly. So age * 0.1 is computed
    as age * 1 / 10, which at age 3 gives 0.3 and not 0.30000000000000004.
    """

    expression: pb.Expression
    digits: int | None

    @classmethod
    def constant(cls, value: Decimal) -> "Scaled":
        """A constant, scaled to a whole number unless it has too many decimal places."""
        digits = max(-int(value.normalize(_EXACT).as_tuple().exponent), 0)
        if digits > MOST_DIGITS:
            return cls(_number(value), None)
        return cls(_number(value.scaleb(digits)), digits)

    @staticmethod
    def inexact(value: Decimal) -> pb.Expression:
        """A constant as the nearest float."""
        return _number(value)

    def shifted(self, digits: int) -> pb.Expression:
        """An expression for the true value times 10^digits. Pass 0 for the true value itself."""
        places = digits - (self.digits or 0)
        if places == 0:
            return self.expression
        if self.expression.function == pb.FUNCTION_NUMBER:
            return _number(Decimal(self.expression.number).scaleb(places))
        function = pb.FUNCTION_MULTIPLY if places > 0 else pb.FUNCTION_DIVIDE
        factor = _number(Decimal(10) ** abs(places))
        return pb.Expression(function=function, arguments=[self.expression, factor])

    def combined(self, sign: str, other: "Scaled") -> "Scaled":
        """The result of `self sign other`, which stays scaled where that keeps it exact."""
        digits, shifts = None, (0, 0)
        if self.digits is not None and other.digits is not None:
            common = max(self.digits, other.digits)
            if sign != "*":
                digits, shifts = None if sign == "/" else common, (common, common)
            elif self.digits + other.digits <= MOST_DIGITS:
                digits, shifts = self.digits + other.digits, (self.digits, other.digits)
        arguments = [self.shifted(shifts[0]), other.shifted(shifts[1])]
        return Scaled(pb.Expression(function=SIGNS[sign], arguments=arguments), digits)


def _number(value: Decimal) -> pb.Expression:
    return pb.Expression(function=pb.FUNCTION_NUMBER, number=min(max(float(value), -1e308), 1e308))
