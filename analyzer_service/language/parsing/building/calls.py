"""Builds the syntax of calls, casts and windows."""

from contextlib import suppress
from decimal import Decimal

from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.lexing.constants import Type, read_count, read_type, typed
from analyzer_service.language.syntax import (
    Call,
    Fault,
    Frame,
    Literal,
    Name,
    Node,
    SortKey,
    Window,
)
from apexdp._errors import excerpt

_TRIMS = {"LEADING": "LTRIM", "TRAILING": "RTRIM", "BOTH": "TRIM"}
_ORDERED = ("PERCENTILE_CONT", "PERCENTILE_DISC", "QUANTILE_CONT", "QUANTILE_DISC", "MODE")
_CALLS = (exp.Anonymous, exp.WithinGroup, exp.Filter)


def call(builder: Builder, tree: exp.Anonymous) -> Node:
    """A call, under the name that it is written with."""
    name = builder.advance()
    function = name.text.upper()
    if function == "EXISTS" and any(isinstance(each, exp.Select) for each in tree.expressions):
        query = builder.value(exp.Subquery(this=tree.expressions[0]))
        return Call(name.start, builder.end, function, [query])
    builder.expect("(")
    builder.take("*")
    quantifier = builder.take("DISTINCT", "ALL")
    side = builder.take(*_TRIMS)
    bare = builder.take("FROM")  # as in TRIM(LEADING FROM x)
    arguments: list[Node] = []
    words = []
    for each in tree.expressions:
        if arguments:
            words.append(builder.expect(",", "FROM", "FOR", "IN").key)
        arguments.append(builder.value(each))
    end = builder.expect(")").end
    match function, words:
        case "TRIM", ["FROM"] if not bare:
            arguments.reverse()
        case "POSITION", ["IN"]:
            function, arguments = "STRPOS", arguments[::-1]
        case "SUBSTRING" | "SUBSTR", ["FOR"]:
            arguments.insert(1, Literal(arguments[1].start, arguments[1].start, Decimal(1)))
        case (("SUBSTRING" | "SUBSTR"), ["FROM", "FOR"]):
            pass
        case _ if (words != ["FROM"] or bare) and set(words) - {","}:
            raise Fault(name.start, f"Separate the arguments of {excerpt(function)} with commas.")
    distinct = bool(quantifier and quantifier.key == "DISTINCT")
    return Call(name.start, end, _TRIMS[side.key] if side else function, arguments, distinct)


def cast(builder: Builder, tree: exp.TryCast) -> Node:
    """CAST(x AS type) or TRY_CAST(x AS type)."""
    name = builder.expect("TRY_CAST")
    builder.expect("(")
    inner = builder.value(tree.this)
    builder.expect("AS")
    target = read_type(builder)
    place = Node(name.start, builder.expect(")").end)
    return _converted(inner, target, place=place, lenient=name.text.upper() == "TRY_CAST")


def postfix_cast(builder: Builder, tree: exp.Cast) -> Node:
    """x::type."""
    inner = builder.value(tree.this)
    builder.expect("::")
    target = read_type(builder)
    return _converted(inner, target, place=Node(inner.start, target.end), lenient=False)


def _converted(inner: Node, target: Type, *, place: Node, lenient: bool) -> Node:
    start, end, kind = place.start, place.end, target.kind
    text = inner.value if isinstance(inner, Literal) and isinstance(inner.value, str) else None
    if text is not None and kind in ("date", "timestamp", "interval"):
        try:
            return typed(kind, text, start=start, end=end)
        except Fault:
            if kind == "interval" or not (lenient or _is_timestamp(text)):
                raise
    if kind == "interval":
        raise Fault(target.start, "Only a constant can be an interval, as in INTERVAL '7 days'.")
    node = Call(start, end, "CAST", [inner, Literal(target.start, target.end, kind)])
    if target.size and kind == "text":
        return Call(start, end, "LEFT", [node, target.size])
    node.arguments += filter(None, [target.size])
    return node


def _is_timestamp(text: str) -> bool:
    with suppress(Fault):
        return bool(typed("timestamp", text, start=0, end=0))
    return False


def within_group(builder: Builder, tree: exp.WithinGroup) -> Node:
    """F(q) WITHIN GROUP (ORDER BY x), as F(x, q)."""
    node = _modified(builder, tree.this)
    word = builder.expect("WITHIN")
    builder.expect("GROUP")
    builder.expect("(")
    keys = ordering(builder, tree.expression)
    node.end = builder.expect(")").end
    if (
        node.function not in _ORDERED
        or len(keys) != 1
        or len(node.arguments) != (node.function != "MODE")
    ):
        raise Fault(
            word.start,
            "WITHIN GROUP is for a quantile of one value, as in PERCENTILE_CONT(0.5) WITHIN GROUP "
            "(ORDER BY x).",
        )
    shares = map(_complement, node.arguments) if keys[0].descending else node.arguments
    node.arguments = [keys[0].by, *shares]
    return node


def _complement(share: Node) -> Node:
    if isinstance(share, Literal) and isinstance(share.value, Decimal):
        return Literal(share.start, share.end, 1 - share.value)
    return Call(share.start, share.end, "-", [Literal(share.start, share.start, Decimal(1)), share])


def filtered(builder: Builder, tree: exp.Filter) -> Node:
    """A call with FILTER (WHERE condition)."""
    node = _modified(builder, tree.this)
    builder.expect("FILTER")
    builder.expect("(")
    builder.take("WHERE")
    node.filter = builder.value(builder.checked(tree.expression, exp.Where).this)
    node.end = builder.expect(")").end
    return node


def windowed(builder: Builder, tree: exp.Window) -> Node:
    """A call with OVER. A window's name is resolved at the end of its SELECT."""
    node = _modified(builder, tree.this)
    builder.expect("OVER")
    base: Name | None
    if builder.peek().key == "(":
        base, node.window = window(builder, tree)
    else:
        base, node.window = builder.name(), Window([], [], None)
    if base:
        builder.named_windows.append((node, base))
    node.end = builder.end
    return node


def _modified(builder: Builder, tree: exp.Expr) -> Call:
    """The call before WITHIN GROUP, FILTER or OVER."""
    node = builder.value(tree)
    if not isinstance(tree, _CALLS) or not isinstance(node, Call):
        raise Fault(builder.peek().start, "This may only follow the call of an aggregate, once.")
    return node


def window(builder: Builder, tree: exp.Window) -> tuple[Name | None, Window]:
    """A window in parentheses, and the name of the window that it adds to."""
    builder.expect("(")
    base = builder.name() if tree.args.get("alias") else None
    partition = []
    if builder.take("PARTITION"):
        builder.expect("BY")
        partition = builder.values(tree.args["partition_by"])
    keys = ordering(builder, tree.args.get("order"))
    frame = _frame(builder)
    builder.expect(")")
    return base, Window(partition, keys, frame)


def extended(added: Window, name: Name, windows: dict[str, Window]) -> Window:
    """A window of the WINDOW clause, with the parts that are added where it is named."""
    base = windows.get(name.name.casefold())
    if base is None:
        raise Fault(name.start, f"No window is called {excerpt(name.name)}. Define it in WINDOW.")
    if added.partition or (added.ordering and base.ordering) or (base.frame and any(added)):
        raise Fault(
            name.start, "Only an ORDER BY or a frame that it lacks can be added to a window."
        )
    return Window(base.partition, added.ordering or base.ordering, added.frame or base.frame)


def ordering(builder: Builder, tree: exp.Expr | None) -> list[SortKey]:
    """The keys of an ORDER BY, if there is one."""
    if tree is None:
        return []
    builder.expect("ORDER")
    builder.expect("BY")
    keys = []
    for each in builder.listed(builder.checked(tree, exp.Order).expressions):
        by = builder.value(builder.checked(each, exp.Ordered).this)
        direction = builder.take("ASC", "DESC")
        nulls = builder.take("NULLS") and builder.expect("FIRST", "LAST")
        descending = bool(direction and direction.key == "DESC")
        keys.append(SortKey(by, descending, bool(nulls and nulls.key == "FIRST")))
    return keys


def _frame(builder: Builder) -> Frame | None:
    word = builder.take("ROWS", "RANGE", "GROUPS")
    if word is None:
        return None
    if word.key == "GROUPS":
        raise Fault(word.start, "A frame in GROUPS is not answered. Write ROWS or RANGE.")
    both = builder.take("BETWEEN")
    first = _bound(builder, "PRECEDING")
    last = _bound(builder, "FOLLOWING") if both and builder.expect("AND") else 0
    if first is not None and last is not None and first > last:
        raise Fault(word.start, "This frame starts after it ends. Swap its bounds.")
    return Frame(word.key == "ROWS", first, last)


def _bound(builder: Builder, unbounded: str) -> int | None:
    if builder.take("UNBOUNDED"):
        builder.expect(unbounded)
        return None
    if builder.take("CURRENT"):
        builder.expect("ROW")
        return 0
    if builder.peek().key == "INTERVAL":
        raise Fault(builder.peek().start, "Give a frame in rows, as in ROWS 6 PRECEDING.")
    rows = read_count(builder).value
    assert isinstance(rows, Decimal)
    return int(rows) * (1 if builder.expect("PRECEDING", "FOLLOWING").key == "FOLLOWING" else -1)
