"""The rows on which a predicate is true, under SQL's three-valued logic."""

from analyzer_service.language import syntax
from analyzer_service.language.conditions import EVERY_ROW, NO_ROW, Rows, joined, within
from analyzer_service.language.generators import GENERATORS
from analyzer_service.language.syntax import Fault, Literal, Node
from analyzer_service.language.terms import Scope, Term
from apexdp._errors import nearest
from apexdp._values import ValueSet, covered

_MIRRORED = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def rows_where(node: Node, scope: Scope, truth: bool = True) -> Rows:
    """The rows on which a predicate has this truth value. Where it is NULL, it has neither."""
    match node:
        case syntax.Comparison():
            return _comparison(node, scope, truth)
        case syntax.Junction():
            return joined(node.every == truth, (rows_where(x, scope, truth) for x in node.parts))
        case syntax.Negation():
            return rows_where(node.part, scope, not truth)
        case Literal(value=bool() | None):
            return EVERY_ROW if node.value is truth else NO_ROW
        case syntax.Name() if (term := scope.term(node)).kind == "boolean":
            return within(term, term.domain.span(*term.keys(truth)))
        case syntax.Call() if node.function in GENERATORS:
            raise Fault(node.start, f"{node.function} makes many bins, so only AND can join it.")
        case syntax.Call():
            names = nearest(node.function, GENERATORS)
            raise Fault(node.start, f"There is no function of this name. {names}")
    raise Fault(node.start, "This is not a condition. Compare a column with a value.")


def _comparison(node: syntax.Comparison, scope: Scope, truth: bool) -> Rows:
    left, operator, right = node.left, node.operator, node.right
    if isinstance(left, Literal) and operator in _MIRRORED:
        left, operator, right = right[0], _MIRRORED[operator], [left]
    term = scope.term(left)
    if operator == "IS NULL":
        return within(term, ValueSet((), True) if truth else term.domain.span(None, None))
    if operator == "<>":
        operator, truth = "=", not truth
    values = _values(term, operator, right)
    return within(term, values if truth else term.domain.others(values))


def _values(term: Term, operator: str, right: list[Node]) -> ValueSet:
    span = term.domain.span
    keys = [term.keys(term.constant(node, declared=operator in ("=", "IN"))) for node in right]
    at, above = keys[0]
    match operator:
        case "<":
            return span(None, at)
        case "<=":
            return span(None, above)
        case ">":
            return span(above, None)
        case ">=":
            return span(at, None)
        case "IN":
            return covered([span(*each) for each in keys], 1)
    return span(at, keys[-1][1])  # = and BETWEEN
