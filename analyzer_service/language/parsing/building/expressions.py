"""Builds the syntax of columns, constants, arithmetic and CASE."""

from decimal import Decimal

from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.lexing.constants import decimal, read_typed
from analyzer_service.language.parsing.lexing.tokens import ARITHMETIC, NAME
from analyzer_service.language.syntax import (
    Amount,
    Call,
    Comparison,
    Fault,
    Literal,
    Name,
    Node,
    Star,
)
from apexdp._common.limits import MAX_TERM_NESTING


def column(builder: Builder, tree: exp.Column) -> Node:
    """A column, `table.column` or `table.*`."""
    if builder.peek().role != NAME:
        raise builder.unexpected()
    first = builder.name()
    if not builder.take("."):
        return first
    if builder.take("*"):
        builder.checked(tree.this, exp.Star)
        return Star(first.start, builder.end, first.name)
    return Name(first.start, builder.peek().end, builder.name().name, first.name)


def star(builder: Builder, _: exp.Star) -> Node:
    """The * of `SELECT *`."""
    return Star(builder.expect("*").start, builder.end)


def literal(builder: Builder, _: exp.Literal) -> Node:
    """A number, a text, a date, an interval, or a threshold such as 10%."""
    token = builder.peek()
    if token.kind == "text":
        return Literal(token.start, token.end, builder.advance().unquoted)
    if token.kind == "word":
        return read_typed(builder)
    if token.kind != "number":
        raise builder.unexpected()
    number = decimal(builder.advance())
    if builder.peek().key == "%" and not builder.peek().role:
        return Amount(token.start, builder.advance().end, number, True)
    return Literal(token.start, token.end, number)


def word(builder: Builder, _: exp.Expr) -> Node:
    """TRUE, FALSE or NULL."""
    token = builder.expect("TRUE", "FALSE", "NULL")
    return Literal(token.start, token.end, None if token.key == "NULL" else token.key == "TRUE")


def bracketed(builder: Builder, tree: exp.Paren) -> Node:
    """The expression in parentheses, with its position widened to include them."""
    start = builder.expect("(").start
    inner = builder.value(tree.this)
    inner.start, inner.end = start, builder.expect(")").end
    return inner


def row(builder: Builder, _: exp.Tuple) -> Node:
    """Refuse a list in parentheses, where one value is needed."""
    raise Fault(
        builder.peek().start,
        "Expected one value. A list in parentheses is only for IN, as in (a, b) IN ((1, 2)), and "
        "for GROUP BY. To count different pairs, write COUNT(DISTINCT CONCAT(a, '|', b)).",
    )


def signed(builder: Builder, tree: exp.Neg) -> Node:
    """Leading signs. A minus makes a negative constant, or else 0 minus the operand."""
    signs = [builder.expect("-", "+")]
    while sign := builder.take("-", "+"):
        signs.append(sign)
    number = isinstance(tree.this, exp.Literal) and builder.peek().kind == "number"
    if not number and len(signs) > MAX_TERM_NESTING:
        raise Fault(signs[0].start, f"This has more than {MAX_TERM_NESTING} operations. Use fewer.")
    node = builder.value(tree.this, levels=1 if number else len(signs))
    for sign in reversed(signs):
        if sign.key == "+":
            node.start = sign.start
        elif isinstance(node, Literal) and isinstance(node.value, Decimal):
            node = Literal(sign.start, node.end, node.value.copy_negate())
        elif isinstance(node, Amount):
            node = Amount(sign.start, node.end, node.number.copy_negate(), True)
        else:
            zero = Literal(sign.start, sign.start, Decimal(0))
            node = Call(sign.start, node.end, "-", [zero, node])
    return node


def arithmetic(builder: Builder, tree: exp.Binary) -> Node:
    """A sign between two values."""
    left = builder.value(tree.this)
    if builder.peek().key not in ARITHMETIC:
        raise builder.unexpected()
    sign = builder.advance().key
    right = builder.value(tree.expression)
    return Call(left.start, right.end, "POWER" if sign in ("^", "**") else sign, [left, right])


def members(builder: Builder, tree: exp.Tuple) -> list[Node]:
    """The values of a list in parentheses."""
    builder.expect("(")
    nodes = builder.values(builder.checked(tree).expressions)
    builder.expect(")")
    return nodes


def case(builder: Builder, tree: exp.Case) -> Node:
    """CASE, as a call. `CASE x WHEN 1` becomes `CASE WHEN x = 1`."""
    start = builder.expect("CASE").start
    subject = builder.value(tree.this) if tree.this else None
    arguments: list[Node] = []
    for branch in tree.args["ifs"]:
        builder.expect("WHEN")
        test = builder.value(builder.checked(branch, exp.If).this)
        if subject:
            builder.repeats = True
            test = Comparison(test.start, test.end, subject, "=", [test])
        builder.expect("THEN")
        arguments += [test, builder.value(branch.args["true"])]
    otherwise = builder.value(tree.args.get("default")) if builder.take("ELSE") else None
    end = builder.expect("END")
    return Call(
        start, end.end, "CASE", [*arguments, otherwise or Literal(end.start, end.start, None)]
    )
