"""Builds the syntax of columns, constants, operators and CASE."""

from decimal import Decimal

from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.lexing.constants import decimal, read_typed
from analyzer_service.language.parsing.lexing.operands import ARITHMETIC
from analyzer_service.language.parsing.lexing.tokens import COMPARISONS
from analyzer_service.language.syntax import (
    Amount,
    Call,
    Comparison,
    Fault,
    Junction,
    Literal,
    Name,
    Negation,
    Node,
    Star,
)

_SPELLINGS = {"==": "=", "!=": "<>", "^": "POWER", "**": "POWER"}
_TESTS = frozenset(
    {exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In, exp.Like, exp.ILike}
)


def column(builder: Builder, tree: exp.Column) -> Node:
    """A column, `table.column` or `table.*`."""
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
        "for GROUP BY.",
    )


def signed(builder: Builder, tree: exp.Neg) -> Node:
    """Leading signs. A minus makes a negative constant, or else 0 minus the operand."""
    signs = [builder.expect("-", "+")]
    while sign := builder.take("-", "+"):
        signs.append(sign)
    node = builder.value(tree.this)
    if not isinstance(node, Literal) or not isinstance(node.value, Decimal):
        builder.check_depth(len(signs))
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
    return Call(left.start, right.end, _SPELLINGS.get(sign, sign), [left, right])


def junction(builder: Builder, tree: exp.And | exp.Or) -> Node:
    """A run of ANDs or of ORs, which sqlglot nests to the left, as one flat node."""
    trees = [tree.expression]
    while type(tree.this) is type(tree):
        tree = builder.checked(tree.this)
        trees.append(tree.expression)
    every = isinstance(tree, exp.And)
    parts = [builder.value(tree.this)]
    for each in reversed(trees):
        builder.expect("AND" if every else "OR")
        parts.append(builder.value(each))
    return Junction(parts[0].start, parts[-1].end, every, parts)


def negation(builder: Builder, tree: exp.Not) -> Node:
    """A run of NOTs before a condition."""
    words = [builder.expect("NOT")]
    while another := builder.take("NOT"):
        words.append(another)
    node = builder.value(tree.this)
    for each in reversed(words):
        if isinstance(node, Negation):  # NOT NOT x is x, even if x is NULL
            node.part.start, node.part.end = each.start, node.end
            node = node.part
        else:
            node = Negation(each.start, node.end, node)
    return node


def comparison(builder: Builder, tree: exp.Binary) -> Node:
    """A comparison of two values, or a test that starts with IS."""
    left = builder.value(tree.this)
    if builder.peek().key not in COMPARISONS:
        return _is(builder, tree, left)
    _check_single(builder, tree.this)
    sign = builder.advance().key
    right = _operand(builder, tree.expression)
    return Comparison(left.start, right.end, left, _SPELLINGS.get(sign, sign), [right])


def _is(builder: Builder, tree: exp.Binary, left: Node) -> Node:
    first = builder.expect("IS", "ISNULL", "NOTNULL").key
    negated, what = first == "NOTNULL", "NULL"
    if first == "IS":
        negated, what = bool(builder.take("NOT")), builder.advance().key
    test: Node
    if what == "DISTINCT":
        builder.expect("FROM")
        right = _operand(builder, tree.expression)
        test = Call(left.start, right.end, "IS DISTINCT FROM", [left, right])
    elif not isinstance(tree.expression, exp.Null):
        raise Fault(left.start, "Put this test in parentheses, to use it as a value.")
    elif what in ("NULL", "UNKNOWN"):
        test = Comparison(left.start, builder.end, left, "IS NULL", [])
    else:
        test = Call(left.start, builder.end, f"IS {what}", [left])
    return _negated(test, negated)


def between(builder: Builder, tree: exp.Between) -> Node:
    """BETWEEN or NOT BETWEEN."""
    left = _operand(builder, tree.this)
    negated = bool(builder.take("NOT"))
    builder.expect("BETWEEN")
    low = _operand(builder, tree.args["low"])
    builder.expect("AND")
    high = _operand(builder, tree.args["high"])
    return _negated(Comparison(left.start, high.end, left, "BETWEEN", [low, high]), negated)


def like(builder: Builder, tree: exp.Binary) -> Node:
    """LIKE or ILIKE, as a call with the text and the pattern as its arguments."""
    left = _operand(builder, tree.this)
    negated = bool(builder.take("NOT"))
    name = builder.expect("LIKE", "ILIKE").key
    pattern = _operand(builder, tree.expression)
    return _negated(Call(left.start, pattern.end, name, [left, pattern]), negated)


def membership(builder: Builder, tree: exp.In) -> Node:
    """IN, NOT IN, = ANY or <> ALL, with a list or a subquery."""
    if isinstance(tree.this, exp.Tuple):
        return _row_membership(builder, tree)
    left = _operand(builder, tree.this)
    negated = bool(builder.take("NOT"))
    quantified = builder.expect("IN", "=", "==", "<>", "!=").key != "IN"
    if quantified:
        negated = builder.expect("ANY", "SOME", "ALL").key == "ALL"
    if query := tree.args.get("query"):
        right = [builder.value(query)]
    else:
        builder.expect("(")
        if quantified:
            builder.take("ARRAY")
            builder.expect("[")
        right = builder.values(tree.expressions)
        if quantified:
            builder.expect("]")
        builder.expect(")")
    return _negated(Comparison(left.start, builder.end, left, "IN", right), negated)


def _row_membership(builder: Builder, tree: exp.In) -> Node:
    """(a, b) IN ((1, 2), (3, 4)), as an OR of ANDs."""
    start = builder.peek().start
    columns = members(builder, tree.this)
    negated = bool(builder.take("NOT"))
    builder.expect("IN")
    uneven = Fault(
        builder.expect("(").start,
        "List rows with as many values as there are before IN, as in (a, b) IN ((1, 2), (3, 4)).",
    )
    if not columns or not tree.expressions:
        raise uneven
    options: list[Node] = []
    for each in builder.listed(tree.expressions):
        opening = builder.peek().start
        if not isinstance(each, exp.Tuple) or len(each.expressions) != len(columns):
            raise uneven
        pairs = zip(columns, members(builder, each), strict=True)
        tests: list[Node] = [Comparison(b.start, b.end, a, "=", [b]) for a, b in pairs]
        options.append(Junction(opening, builder.end, True, tests))
    builder.repeats = True
    return _negated(Junction(start, builder.expect(")").end, False, options), negated)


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


def _operand(builder: Builder, tree: exp.Expr) -> Node:
    _check_single(builder, tree)
    return builder.value(tree)


def _check_single(builder: Builder, tree: exp.Expr) -> None:
    """Refuse a chain such as 1 < x < 5, which SQL's dialects refuse or group in different ways."""
    if type(tree) in _TESTS:
        raise Fault(
            builder.peek().start,
            "Comparisons cannot be chained. Join them with AND, or put one in parentheses.",
        )


def _negated(node: Node, negated: bool) -> Node:
    return Negation(node.start, node.end, node) if negated else node
