"""Builds the syntax of conditions: comparisons, the other tests, AND, OR and NOT."""

from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.expressions import members
from analyzer_service.language.parsing.building.plain import plain_values
from analyzer_service.language.parsing.lexing.tokens import COMPARISONS
from analyzer_service.language.syntax import (
    Call,
    Comparison,
    Fault,
    Junction,
    Negation,
    Node,
)

_SPELLINGS = {"==": "=", "!=": "<>"}
_TESTS = frozenset(
    {exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In, exp.Like, exp.ILike}
)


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
    return _joined(parts, every=every)


def in_pieces(builder: Builder, _: exp.Placeholder | None = None) -> Node:
    """An expression of a BIN query that is yet to be parsed, one operand of AND or OR at a time."""
    options: list[Node] = []
    while not options or builder.take("OR"):
        parts: list[Node] = []
        while not parts or builder.take("AND"):
            parts.append(builder.value(builder.parse_piece(operand=True)))
        options.append(_joined(parts, every=True))
    return _joined(options, every=False)


def _joined(parts: list[Node], *, every: bool) -> Node:
    return Junction(parts[0].start, parts[-1].end, every, parts) if parts[1:] else parts[0]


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
    _check_single(tree.this, left.start)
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
    elif not isinstance(builder.checked(tree.expression), exp.Null):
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
        right = plain_values(builder) + builder.values(tree.expressions)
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


def _operand(builder: Builder, tree: exp.Expr) -> Node:
    _check_single(tree, builder.peek().start)
    return builder.value(tree)


def _check_single(tree: exp.Expr, place: int) -> None:
    """Refuse a chain such as 1 < x < 5, which SQL's dialects refuse or group in different ways."""
    if type(tree) in _TESTS:
        raise Fault(
            place,
            "Comparisons cannot be chained. Join them with AND, or put one in parentheses.",
        )


def _negated(node: Node, negated: bool) -> Node:
    return Negation(node.start, node.end, node) if negated else node
