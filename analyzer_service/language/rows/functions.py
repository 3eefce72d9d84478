"""Binds SQL functions of one row, such as ABS(age - 40) or LOWER(name).

The parser gives every function as a `Call`, so the grammar lists none of them. `term_of` turns a
call into a `Term`, which conditions and GROUP BY then use like a column:

1. `_build_call` finds the function by name, builds its arguments, and returns an `Expression`,
   the message of workload.proto that the data service evaluates.
2. `_build` type-checks that with `expressions.type_of`, as the data service does again later.
3. `_known_values` works out the values or bounds that it can have, which GROUP BY needs.
4. `Scope.derived` wraps it in a `Term`.

A function of a look-up table's column is the exception. That table is public, so `_lookup_term`
computes the function here.

docs/contributing.md lists the steps to add a function.
"""

from datetime import date
from decimal import Decimal
from typing import Any

from analyzer_service.language.rows.arithmetic import SIGNS, Scaled, folded, require_shallow
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Literal, Name, Node
from analyzer_service.query.terms import SECONDS, Term
from apexdp._common.limits import MAX_PATTERN
from apexdp._errors import excerpt, nearest
from apexdp._services import expressions
from apexdp.v1 import workload_pb2 as pb

GENERATORS = ("HISTOGRAM", "PREFIX", "VALUES")
AGGREGATES = ("COUNT", "SUM", "AVG", "MEDIAN", "QUANTILE", "MIN", "MAX")

_TESTS_PER_PART = 8  # building one part of an expression takes as long as this many tests
_TEXT_FUNCTIONS = {
    "LOWER": pb.FUNCTION_LOWER,
    "UPPER": pb.FUNCTION_UPPER,
    "LENGTH": pb.FUNCTION_LENGTH,
}
# Every function and operator that a query may use, with the form that error messages suggest.
_USAGE = {
    "ABS": "ABS(number)",
    "DATE_PART": "DATE_PART('hour', timestamp)",
    "DATE_TRUNC": "DATE_TRUNC('month', date)",
    "EXTRACT": "EXTRACT(hour FROM timestamp)",
    **{name: f"{name}(text)" for name in _TEXT_FUNCTIONS},
    **{name: f"text {name} 'pattern'" for name in ("LIKE", "ILIKE")},
    **{name.upper(): f"{name.upper()}(text, text, 'words')" for name in expressions.MEASURES},
    **{sign: f"number {sign} number" for sign in SIGNS},
    "-": "number - number, or date - date",
}


def term_of(node: Node, scope: Scope) -> Term:
    """The term for a column, or for a function of columns. Anything else raises `Fault`."""
    if isinstance(node, Name):
        return scope.column(node)
    node = folded(node)
    if not isinstance(node, Call):
        raise Fault(node.start, "Expected a column here.")
    if looked_up := _lookup_term(node, scope, 0):
        return looked_up
    expression = _build(node, scope, 0).shifted(0)
    kind = expressions.type_of(expression, scope.kinds) or ""
    return scope.derived(
        expression, kind, node, known=lambda: _known_values(expression, node, scope)
    )


def comparison_term(left: Node, right: Node, scope: Scope) -> tuple[Term, bool]:
    """A term that compares two expressions, and whether they were swapped to build it.

    The term is -1, 0 or 1, as the first is below, equal to or above the second. The two are put in
    a fixed order, so that a < b and b <= a test the same term and are seen to be disjoint.
    """
    sides = [_build(side, scope, 0).shifted(0) for side in (left, right)]
    swapped = sides[0].SerializeToString() > sides[1].SerializeToString()
    expression = pb.Expression(
        function=pb.FUNCTION_COMPARE, arguments=sides[:: -1 if swapped else 1]
    )
    if expressions.type_of(expression, scope.kinds) is None:
        kinds = " with a ".join(expressions.type_of(side, scope.kinds) or "" for side in sides)
        raise Fault(left.start, f"This compares a {kinds}. Compare values of one type.")
    return scope.derived(
        expression, kind="integer", node=Node(left.start, right.end), known=dict
    ), swapped


def _build(node: Node, scope: Scope, depth: int) -> Scaled:
    """The type-checked expression for a column, a constant or a call."""
    require_shallow(node, depth)
    scope.spend(_TESTS_PER_PART, node)
    match folded(node):
        case Name() as name:
            term = scope.column(name)
            if term.looked_up:
                raise Fault(
                    node.start,
                    f"{term.text} is in a look-up table, so it can be compared only with "
                    "constants, through LIKE, LOWER, UPPER or LENGTH if you like.",
                )
            column = pb.Expression(function=pb.FUNCTION_COLUMN, text=term.name)
            return Scaled(column, 0 if term.kind == "integer" else None)
        case Literal(value=Decimal() as number):
            return Scaled.constant(number)
        case Literal(value=str()):
            return Scaled(pb.Expression(function=pb.FUNCTION_TEXT, text=_text(node)), None)
        case Call() as call:
            built = _build_call(call, scope, depth)
            columns = (
                p.function == pb.FUNCTION_COLUMN for p in expressions.parts(built.expression)
            )
            if expressions.type_of(built.expression, scope.kinds) is None:
                raise _misused(call)
            if depth == 0 and not any(columns):
                raise Fault(node.start, "This reads no column. Write its value instead.")
            return built
    raise Fault(
        node.start,
        "Expected a column, a number or a text here. For a length of time, write "
        "later - earlier > INTERVAL '2 hours'.",
    )


def _build_call(call: Call, scope: Scope, depth: int) -> Scaled:
    """The expression for one call, with a branch for each SQL function. `_build` checks types."""
    name, given = call.function, call.arguments
    if name not in _USAGE:
        raise _unknown(call)

    def build_all(nodes: list[Node]) -> list[Scaled]:
        return [_build(each, scope, depth + 1) for each in nodes]

    def apply_to(function: Any, nodes: list[Node], digits: int | None, **fields: Any) -> Scaled:
        """A function of its arguments' values. `digits` is 0 if it is always whole, else None."""
        arguments = [each.shifted(0) for each in build_all(nodes)]
        return Scaled(pb.Expression(function=function, arguments=arguments, **fields), digits)

    if name in SIGNS:
        left, right = build_all(given)
        if name == "-" and expressions.type_of(left.expression, scope.kinds) in expressions.TIMES:
            sides = [left.expression, right.expression]
            return Scaled(pb.Expression(function=pb.FUNCTION_ELAPSED, arguments=sides), None)
        return left.combined(name, right)
    if name == "ABS" and len(given) == 1:
        # Unlike most functions, ABS may be applied before a `Scaled` number is divided back.
        ((inner, digits),) = build_all(given)
        return Scaled(pb.Expression(function=pb.FUNCTION_ABS, arguments=[inner]), digits)
    if name in _TEXT_FUNCTIONS:
        return apply_to(_TEXT_FUNCTIONS[name], given, 0 if name == "LENGTH" else None)
    if name in ("LIKE", "ILIKE") and len(given) == 2:
        subject, pattern = _like_arguments(call)
        return apply_to(pb.FUNCTION_LIKE, [subject], None, text=pattern)
    if name == "DATE_TRUNC" and len(given) == 2:
        return apply_to(
            pb.FUNCTION_TRUNCATE, given[1:], None, text=one_of(given[0], expressions.UNITS)
        )
    if name in ("EXTRACT", "DATE_PART") and len(given) == 2:
        return apply_to(pb.FUNCTION_EXTRACT, given[1:], 0, text=one_of(given[0], expressions.PARTS))
    if name.lower() in expressions.MEASURES and len(given) in (2, 3):
        usual = "characters" if name.lower() in expressions.SEQUENCE_MEASURES else "words"
        tokens = one_of(given[2], expressions.TOKENS) if given[2:] else usual
        return apply_to(pb.FUNCTION_SIMILARITY, given[:2], None, text=name.lower(), tokens=tokens)
    raise _misused(call)


def _like_arguments(call: Call) -> tuple[Node, str]:
    """The subject and the pattern of a LIKE. ILIKE becomes LIKE with both in lower case."""
    subject, pattern = call.arguments[0], _text(call.arguments[1])
    if call.function == "LIKE":
        return subject, pattern
    return Call(subject.start, subject.end, "LOWER", [subject]), pattern.lower()


def _lookup_term(node: Node, scope: Scope, depth: int) -> Term | None:
    """The term for a look-up table's column or a text function of one, or else None.

    A look-up table is public, so the function is applied to its cells here, and the data service
    never sees it.
    """
    require_shallow(node, depth)
    if isinstance(node, Name):
        return term if (term := scope.column(node)).looked_up else None
    match node:
        case Call(function=name, arguments=[subject]) if name in _TEXT_FUNCTIONS:
            function = pb.Expression(function=_TEXT_FUNCTIONS[name])
        case Call(function="LIKE" | "ILIKE", arguments=[_, _]):
            subject, pattern = _like_arguments(node)
            function = pb.Expression(function=pb.FUNCTION_LIKE, text=pattern)
        case _:
            return None
    inner = _lookup_term(subject, scope, depth + 1)
    if inner is None or (source := inner.looked_up) is None:
        return None
    if inner.kind not in expressions.TEXTS:
        raise _misused(node)

    def make() -> Term:
        source.spend(len(source.cells))
        kind, apply = expressions.text_function(function)
        cells = sorted((apply(cell), key) for cell, key in source.cells)
        values = dict.fromkeys(str(apply(each)) for each in inner.values) if kind == "text" else {}
        text = scope.spelling(node)
        return Term(
            name=text,
            text=text,
            kind=kind,
            place=inner.place,
            values=values,
            looked_up=source._replace(cells=cells),
        )

    return scope.once((inner, function.function, function.text), make)


def _known_values(expression: pb.Expression, call: Call, scope: Scope) -> dict[str, Any]:
    """The fields of an expression's `Term` that follow from the schema.

    They are its possible values, its bounds, or its unit if it is a length of time.
    """
    if expression.function == pb.FUNCTION_ELAPSED:
        kinds = {expressions.type_of(each, scope.kinds) for each in expression.arguments}
        return {"seconds": SECONDS["day"] if kinds == {"date"} else 1}
    if expression.function in (pb.FUNCTION_LOWER, pb.FUNCTION_UPPER):
        _, apply = expressions.text_function(expression)
        values = term_of(call.arguments[0], scope).values
        scope.spend(len(values), call)
        return {"values": dict.fromkeys(map(apply, values))}
    if expression.function != pb.FUNCTION_EXTRACT:
        return {}
    low, high = expressions.PARTS[expression.text][0], expressions.PARTS[expression.text][-1]
    if expression.text == "year":
        match term_of(call.arguments[1], scope).bounds:
            case date() as first, date() as last:
                low, high = first.year, last.year
            case _:
                return {}
    return {"bounds": (Decimal(low), Decimal(high))}


def one_of(node: Node, choices: Any) -> str:
    """An argument that must be one of `choices`, such as 'month'. Quotes are optional."""
    spelt = node.name if isinstance(node, Name) else _text(node)
    if spelt.lower() not in choices:
        raise Fault(node.start, f"{excerpt(spelt)} is not known here. Use {', '.join(choices)}.")
    return spelt.lower()


def _text(node: Node) -> str:
    """The value of an argument that must be a string constant."""
    if not (isinstance(node, Literal) and isinstance(node.value, str)):
        raise Fault(node.start, "Expected a 'text' here.")
    if len(node.value) > MAX_PATTERN:
        raise Fault(node.start, f"This is longer than {MAX_PATTERN:,} characters. Shorten it.")
    return node.value


def _misused(call: Call) -> Fault:
    """The error for a known function with the wrong number or types of arguments."""
    return Fault(call.start, f"The number or the types do not fit. Write {_USAGE[call.function]}.")


def _unknown(call: Call) -> Fault:
    """The error for a name that is not a function of one row."""
    if call.function in GENERATORS:
        return Fault(call.start, f"{call.function} makes many bins, so only AND can join it.")
    if call.function in AGGREGATES:
        return Fault(
            call.start,
            f"{call.function} is about many rows, so it must stand alone in SELECT or HAVING.",
        )
    if (part := call.function.lower()) in expressions.PARTS:
        return Fault(call.start, f"Write EXTRACT({part} FROM column).")
    names = [*filter(str.isidentifier, _USAGE), *GENERATORS, *AGGREGATES[:-2]]
    return Fault(call.start, f"There is no function of this name. {nearest(call.function, names)}")
