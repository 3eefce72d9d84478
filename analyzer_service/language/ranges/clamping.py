"""Clamps the columns of an aggregate's argument to their declared bounds.

Only the columns whose values flow into the result are clamped. Conditions see real values, as they
do in WHERE, and so does the key of a look-up table.
"""

from analyzer_service.language.ranges.extents import ENDS
from analyzer_service.language.ranges.samples import with_arguments
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Name
from analyzer_service.query.terms import Term
from apexdp._services.expressions import type_of
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2 as pb

_TESTS = frozenset(
    {pb.FUNCTION_COMPARE, pb.FUNCTION_EQUAL, pb.FUNCTION_LESS, pb.FUNCTION_AT_MOST, pb.FUNCTION_IN}
    | {pb.FUNCTION_IS_NULL, pb.FUNCTION_DISTINCT, pb.FUNCTION_LOOKUP, pb.FUNCTION_LIKE}
    | {pb.FUNCTION_STARTS_WITH, pb.FUNCTION_ENDS_WITH}
)


def is_test(node: pb.Expression) -> bool:
    """Whether a function only tests its arguments, so that it must see their real values."""
    return node.function in _TESTS or (node.function == pb.FUNCTION_CAST and node.text == "boolean")


def column_term(name: str, scope: Scope) -> Term:
    """The term of one of the dataset's own columns."""
    return scope.column(Name(0, 0, name))


def declared_keys(term: Term) -> tuple[Key, Key] | None:
    """The least and the greatest key within a term's declared bounds, if it has any."""
    if term.bounds is None:
        return None
    (low, _), (high, above) = map(term.keys, term.bounds)
    least, greatest = ENDS[term.kind]
    high = high if term.kind == "number" else above - 1
    return min(max(low, least), greatest), min(max(high, least), greatest)


def clamped(node: pb.Expression, scope: Scope) -> pb.Expression:
    """The expression, with each bounded column whose value it uses wrapped in CLAMP."""
    if node.function == pb.FUNCTION_COLUMN:
        term = column_term(node.text, scope)
        if not (keys := declared_keys(term)):
            return node
        ends = [_constant(term.kind, key) for key in keys]
        return pb.Expression(function=pb.FUNCTION_CLAMP, arguments=[node, *ends])
    if is_test(node) or not node.arguments:
        return node
    if node.function != pb.FUNCTION_NULLIF:
        return with_arguments(node, [clamped(each, scope) for each in node.arguments])
    # NULLIF(x, -1) both tests x and returns it.
    if (value := clamped(node.arguments[0], scope)) == node.arguments[0]:
        return node
    equal = pb.Expression(function=pb.FUNCTION_EQUAL, arguments=node.arguments)
    kind = type_of(node, scope.kinds) or ""
    null = pb.Expression(function=pb.FUNCTION_NULL, text="text" if kind == "category" else kind)
    return pb.Expression(function=pb.FUNCTION_CASE, arguments=[equal, null, value])


def _constant(kind: str, key: Key) -> pb.Expression:
    if kind == "number":
        return pb.Expression(function=pb.FUNCTION_NUMBER, number=key)
    return pb.Expression(function=pb.FUNCTION_CONSTANT, text=kind, integer=key)
