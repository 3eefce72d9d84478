"""Binds an expression of one row, such as ABS(age - 40) or LOWER(name), to a query's scope.

`term_of` turns it into a `Term`, which conditions, groups and aggregates then use like a column:

1. `Builder` gives its `Expression`, the message of workload.proto that the data service evaluates.
2. `lookups` works out the parts that read look-up tables, which are public.
3. `_known_values` adds the values or bounds that follow from the schema.
4. `Scope.derived` wraps it in a `Term`.
"""

from collections.abc import Collection
from datetime import date
from decimal import Decimal
from typing import Any

from analyzer_service.language.rows import lookups
from analyzer_service.language.rows.builder import Builder, Built, Leaf, finished
from analyzer_service.language.rows.builders.catalog import left_out
from analyzer_service.language.rows.constants import choice_in
from analyzer_service.language.rows.operands import Misfit, Operand, as_integer, unified
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Literal, Name, Node
from analyzer_service.query.terms import SECONDS, Term
from apexdp._services import expressions
from apexdp.v1 import workload_pb2 as pb

_TO_DATE = ("timestamp", "date")


def term_of(node: Node, scope: Scope) -> Term:
    """The term for a column, or for a function of columns. Anything else raises `Fault`."""
    if isinstance(node, Name):
        return _column(node, scope)
    binder = _Binder(scope)
    operand = binder.operand(node)
    if operand.constant:
        raise Fault(node.start, "Expected a column here.")
    return binder.term(finished(operand), node)


def operand_of(node: Node, scope: Scope) -> Built:
    """Any expression, even a constant, as one that reads only the dataset's own columns."""
    binder = _Binder(scope)
    built = finished(as_integer(binder.operand(node)))
    expression = binder.resolved(built.expression, node)
    kind = built.kind if expression is built.expression else None
    return built._replace(
        expression=expression, kind=kind or expressions.type_of(expression, scope.kinds) or ""
    )


def expression_of(node: Node, scope: Scope) -> pb.Expression:
    """The message of `operand_of`."""
    return operand_of(node, scope).expression


def comparison_term(left: Node, right: Node, scope: Scope) -> tuple[Term, bool]:
    """A term that compares two expressions, and whether they were swapped to build it.

    The term is -1, 0 or 1, as the first is below, equal to or above the second. The two are put in
    a fixed order, so that a < b and b <= a test the same term and are seen to be disjoint.
    """
    binder = _Binder(scope)
    given = [binder.operand(side) for side in (left, right)]
    try:
        is_number = all(each.kind in expressions.NUMBERS for each in given)
        sides = [each.expression for each in (given if is_number else unified(given))]
    except Misfit as misfit:
        raise Fault(left.start, str(misfit)) from None
    swapped = sides[0].SerializeToString() > sides[1].SerializeToString()
    expression = pb.Expression(
        function=pb.FUNCTION_COMPARE, arguments=sides[:: -1 if swapped else 1]
    )
    built = Built(expression, kind="integer", whole=True, seconds=None)
    return binder.term(built, Node(left.start, right.end)), swapped


def one_of(node: Node, choices: Collection[str]) -> str:
    """An argument that must be one of `choices`, such as 'month'. Quotes are optional."""
    match node:
        case Name(name=spelt) | Literal(value=str() as spelt):
            return choice_in(spelt, choices, node)
    raise Fault(node.start, "Expected a 'text' here.")


def _column(name: Name, scope: Scope) -> Term:
    try:
        return scope.column(name)
    except Fault:
        word = name.name.upper()
        if word.startswith(("CURRENT_", "LOCALTIME")) and (reason := left_out(word)):
            raise Fault(name.start, reason) from None
        raise


class _Binder:
    """Builds the operands of one term, and remembers the columns that they read."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.columns: dict[str, Term] = {}  # by the name that the operands use

    def operand(self, node: Node) -> Operand:
        return Builder(self._leaf, self._scope.spend).operand(node)

    def _leaf(self, node: Node) -> Leaf | None:
        if not isinstance(node, Name):
            return None
        term = _column(node, self._scope)
        # No column of the dataset starts with a line break. Two joins of a table may share names.
        name = f"\n{term.name}" if term.looked_up else term.name
        while self.columns.setdefault(name, term) is not term:
            name += "\n"
        return Leaf(name, term.kind, term=term)

    def term(self, built: Built, node: Node) -> Term:
        expression, scope = built.expression, self._scope
        if not self.columns:
            raise Fault(node.start, "This reads no column. Write its value instead.")
        if expression.function == pb.FUNCTION_COLUMN:
            return self.columns[expression.text]

        def known() -> dict[str, Any]:
            fields = {"whole": built.whole, "seconds": built.seconds}
            return fields | self._known_values(expression, node)

        def make() -> Term:
            if not lookups.sole_key(expression, self.columns):
                return scope.derived(self.resolved(expression, node), built.kind, node, known=known)
            text = scope.spelling(node)
            return Term(
                name=text,
                text=text,
                kind=built.kind,
                place=next(iter(self.columns.values())).place,
                looked_up=lookups.computed(expression, self.columns, scope=scope, node=node),
                **known(),
            )

        if not any(each.looked_up for each in self.columns.values()):
            return scope.derived(expression, built.kind, node, known=known)
        return scope.once((expression.SerializeToString(), *self.columns.values()), make)

    def resolved(self, expression: pb.Expression, node: Node) -> pb.Expression:
        found = lookups.resolved(expression, self.columns, scope=self._scope, node=node)
        if found is not expression and not expressions.type_of(found, self._scope.kinds):
            raise Fault(
                node.start,
                "This makes too long a text, or an infinite number, of a look-up table's cells. "
                "Simplify it.",
            )
        return found

    def _known_values(self, expression: pb.Expression, node: Node) -> dict[str, Any]:
        """The fields of an expression's `Term` that follow from its outermost function."""
        first = expression.arguments[0]
        column = self.columns[first.text] if first.function == pb.FUNCTION_COLUMN else None
        match expression.function:
            case pb.FUNCTION_ELAPSED:
                kinds = {name: term.kind for name, term in self.columns.items()}
                days = {expressions.type_of(x, kinds) for x in expression.arguments} == {"date"}
                return {"seconds": SECONDS["day"] if days else 1}
            case pb.FUNCTION_LOWER | pb.FUNCTION_UPPER:
                values = column.values if column else {}
                if first.function in (pb.FUNCTION_LOWER, pb.FUNCTION_UPPER):
                    values = self._known_values(first, node)["values"]
                self._scope.spend(0 if column and column.looked_up else len(values), node)
                _, change = expressions.text_function(expression)
                return {"values": dict.fromkeys(map(change, values))}
            case pb.FUNCTION_CAST if column and (column.kind, expression.text) == _TO_DATE:
                return {} if column.looked_up else {"day_of": column}
            case pb.FUNCTION_EXTRACT if expression.text != "year":
                possible = expressions.PARTS[expression.text]
                return {"bounds": (Decimal(possible[0]), Decimal(possible[-1]))}
            case pb.FUNCTION_EXTRACT if column and column.bounds:
                years = (Decimal(end.year) for end in column.bounds if isinstance(end, date))
                return {"bounds": tuple(years)}
        return {}
