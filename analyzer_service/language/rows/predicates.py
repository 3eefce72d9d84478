"""Turns a condition into the set of rows that satisfy it, under SQL's three-valued logic."""

import re
from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.builders.catalog import function_of
from analyzer_service.language.rows.constants import constant_for
from analyzer_service.language.rows.functions import comparison_term, term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Comparison, Fault, Literal, Name, Node
from analyzer_service.query.conditions import EVERY_ROW, NO_ROW, RowSet, complement, joined, within
from analyzer_service.query.terms import Term
from apexdp._services.expressions import TEXTS
from apexdp._services.values import ValueSet, covered

_MIRRORED = {"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_PREFIX = re.compile("([^%_]+)%")  # a LIKE pattern such as 'abc%'


def rows_where(node: Node, scope: Scope, truth: bool = True) -> RowSet:
    """The rows on which a condition is true, or false if `truth` is false.

    A row on which the condition is NULL is in neither set, so NOT is not a plain complement.
    """
    match node:
        case Comparison():
            return _comparison(node, scope, truth)
        case syntax.Junction():
            return joined(node.every == truth, (rows_where(x, scope, truth) for x in node.parts))
        case syntax.Negation():
            return rows_where(node.part, scope, not truth)
        case Literal(value=bool() | None):
            return EVERY_ROW if node.value is truth else NO_ROW
        case Call(arguments=[Name() as name, Literal(value=str())]) if (
            prefix := _prefix(node)
        ) and (term := term_of(name, scope)).kind in TEXTS:
            # A prefix is written as a range of texts, so that different prefixes are seen to be
            # disjoint.
            values = term.domain.span(prefix, prefix[:-1] + chr(ord(prefix[-1]) + 1))
            return within(term, values if truth else term.domain.others(values))
        case Call() if isinstance(value := folded(node, scope.spend), Literal):
            return rows_where(value, scope, truth)
        case Call() if (rows := _never_null(node, scope)) is not None:
            return rows if truth else complement(rows)
        case Name() | Call() if (term := term_of(node, scope)).kind == "boolean":
            return within(term, term.domain.span(*term.keys(truth)))
    raise Fault(node.start, "This is not a condition. Compare a column with a value.")


def _prefix(call: Call) -> str | None:
    """The text that a LIKE or STARTS_WITH requires at the start, if that is all that it requires.

    The last character must have a successor, which ends the range of such texts.
    """
    function_of(call)  # a call with DISTINCT, FILTER or OVER is refused
    match call:
        case Call(function="LIKE", arguments=[_, Literal(value=str() as pattern)]):
            text = found[1] if (found := _PREFIX.fullmatch(pattern)) else ""
        case Call(function="STARTS_WITH", arguments=[_, Literal(value=str() as text)]):
            pass
        case _:
            return None
    return text if text and text[-1] not in "\ud7ff\U0010ffff" else None


def _never_null(call: Call, scope: Scope) -> RowSet | None:
    """The rows that pass IS TRUE, IS FALSE or IS DISTINCT FROM a constant. None for other calls.

    These are sets of the columns' own values, which cost less than a term of their own would.
    """
    function_of(call)
    match call.function, call.arguments:
        case "IS TRUE" | "IS FALSE", [part]:
            return rows_where(part, scope, call.function == "IS TRUE")
        case "IS DISTINCT FROM", [left, right]:
            sides = [folded(each, scope.spend) for each in (left, right)]
            other, value = sides[:: -1 if isinstance(sides[0], Literal) else 1]
            if isinstance(value, Literal):
                test = Comparison(call.start, call.end, other, "=", [value])
                if value.value is None:
                    test = Comparison(call.start, call.end, other, "IS NULL", [])
                return complement(rows_where(test, scope))
    return None


def _comparison(node: Comparison, scope: Scope, truth: bool) -> RowSet:
    """`rows_where` for a comparison, which is rewritten to compare one term with constants."""
    left, *right = (folded(each, scope.spend) for each in (node.left, *node.right))
    operator = node.operator
    if isinstance(left, Literal) and all(isinstance(each, Literal) for each in right):
        return rows_where(folded(node), scope, truth)
    if isinstance(left, Literal) and operator in _MIRRORED:
        left, operator, right = right[0], _MIRRORED[operator], [left]
    if all(isinstance(each, Literal) for each in right):
        term = term_of(left, scope)
    elif operator in _MIRRORED:
        term, swapped = comparison_term(left, right[0], scope)
        operator = _MIRRORED[operator] if swapped else operator
        right = [Literal(node.start, node.end, Decimal(0))]
    else:
        signs = [">=", "<="] if operator == "BETWEEN" else ["="] * len(right)
        tests = (
            _comparison(Comparison(node.start, node.end, left, sign, [each]), scope, truth)
            for sign, each in zip(signs, right, strict=True)
        )
        return joined((operator == "BETWEEN") == truth, tests)
    if operator == "IS NULL":
        return within(term, ValueSet((), True) if truth else term.domain.span(None, None))
    if operator == "<>":
        operator, truth = "=", not truth
    values = _values(term, operator, right)
    return within(term, values if truth else term.domain.others(values))


def _values(term: Term, operator: str, right: list[Node]) -> ValueSet:
    """The values of a term that satisfy a comparison with constants."""
    span = term.domain.span
    keys = [term.keys(constant_for(term, node, declared=operator in ("=", "IN"))) for node in right]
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
