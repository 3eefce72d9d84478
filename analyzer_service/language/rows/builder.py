"""Turns the syntax of an expression into an `Expression` message, and works out its constants.

The parser gives every function as a `Call`, so the grammar lists none of them. A call's arguments
are built first. `builders.catalog` then names the builder that combines them. A call whose
arguments are all constant is evaluated here, by the code that the data service uses.

docs/contributing.md lists the steps to add a function.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from analyzer_service.language.rows.arithmetic import Scaled, plain_sum, require_shallow
from analyzer_service.language.rows.builders import catalog, conditions
from analyzer_service.language.rows.folding import evaluated, extra_tests
from analyzer_service.language.rows.operands import (
    INTERVALS,
    Misfit,
    Operand,
    as_integer,
    constant,
    typed,
)
from analyzer_service.language.syntax import (
    Call,
    Comparison,
    Fault,
    Junction,
    Literal,
    Name,
    Negation,
    Node,
    Subquery,
)
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_TERM_NESTING
from apexdp._services import expressions
from apexdp._services.expressions.batches import LISTS
from apexdp._services.expressions.sizes import MOST_EXTRA, MOST_GROWTH, within_limits
from apexdp.v1 import workload_pb2 as pb

# Work is counted in tests: see `Scope.spend`.
_TESTS_PER_PART = 8


class Leaf(NamedTuple):
    """The column that a node stands for."""

    name: str
    kind: str
    seconds: int | None = None  # in its unit, if it is a length of time
    whole: bool = False  # it is of type number, but no value of it has a fraction
    term: Term | None = None  # the constants that it is compared with are checked against this


class Built(NamedTuple):
    """A type-checked expression."""

    expression: pb.Expression
    kind: str
    whole: bool  # it is an integer, or a number of which no value has a fraction
    seconds: int | None  # in its unit, if it is a length of time


Leaves: TypeAlias = Callable[[Node], Leaf | None]
Spend: TypeAlias = Callable[[int, Node], None]


def build_expression(node: Node, leaf: Leaves, spend: Spend) -> Built:
    """The expression for a node. A mistake raises `Fault`.

    `leaf` is asked about each node that is not a literal, before it is taken apart, and must know
    every column. `spend` counts the work, as `Scope.spend` does.
    """
    return finished(as_integer(Builder(leaf, spend).operand(node)))


def finished(operand: Operand) -> Built:
    """An operand that stands alone, so that it needs the type of a column."""
    operand = typed(operand, "integer")
    if operand.kind == "seconds":
        return Built(operand.expression, kind="number", whole=False, seconds=1)
    if operand.kind not in LISTS:
        raise Fault(
            operand.node.start,
            "A month has no fixed length. Add this to a date, or write EXTRACT(year FROM ...).",
        )
    whole = operand.whole and operand.kind in expressions.NUMBERS
    return Built(operand.expression, kind=operand.kind, whole=whole, seconds=operand.seconds)


class _NotConstant(Exception):
    """Stops `folded` at the first part that is not a constant."""


def folded(node: Node, spend: Spend = lambda tests, node: None) -> Node:
    """The node's value as a `Literal` if it reads no column, and otherwise the node itself."""
    if isinstance(node, Name | Literal):
        return node
    if (number := plain_sum(node)) is not None:
        return Literal(node.start, node.end, number)

    def leaf(part: Node) -> None:
        is_function = isinstance(part, Call) and part.function in catalog.FUNCTIONS
        if not (is_function or isinstance(part, Comparison | Junction | Negation)):
            raise _NotConstant

    def spend_if_slow(tests: int, part: Node) -> None:
        if tests > _TESTS_PER_PART:  # the length of the text bounds the rest
            spend(tests, part)

    try:
        operand = Builder(leaf, spend_if_slow).operand(node)
    except _NotConstant:
        return node
    return node if operand.kind == "age" else operand.constant or node


class Builder:
    """Builds the operands of expressions whose columns `leaf` knows."""

    def __init__(self, leaf: Leaves, spend: Spend) -> None:
        self._leaf, self._spend = leaf, spend
        self._kinds: dict[str, str] = {}
        self._built: dict[int, Operand] = {}  # by `id`, since a tree may use one node many times

    def operand(self, node: Node, depth: int = 0) -> Operand:
        """The operand for a node that lies this deep in its expression."""
        # Constants are worked out here, so they may lie deeper than a column may.
        require_shallow(node, depth - MAX_TERM_NESTING)
        self._spend(_TESTS_PER_PART, node)
        if isinstance(node, Literal):
            return constant(node.value, node)
        if id(node) not in self._built:
            self._built[id(node)] = self._made(node, depth)
        return self._built[id(node)]

    def _made(self, node: Node, depth: int) -> Operand:
        if leaf := self._leaf(node):
            require_shallow(node, depth)
            return self._column(leaf, node)
        try:
            result, given = self._combined(node, depth + 1)
            # One part was paid for above, but some functions are built from many.
            added = result.parts - 1 - sum(each.parts for each in given)
            self._spend(2 * _TESTS_PER_PART * max(added, 0), node)
            is_constant = all(each.constant for each in given) and result.kind not in INTERVALS
            if is_constant and not result.constant:
                slow = sum(map(extra_tests, expressions.parts(result.expression)))
                self._spend(_TESTS_PER_PART * (2 + result.parts) + slow, node)
                result = evaluated(node, result, given)
        except Misfit as misfit:
            raise Fault(node.start, str(misfit) or _usage(node)) from None
        value = result.constant and Literal(node.start, node.end, result.value)
        return replace(result, node=node, constant=value)

    def _column(self, leaf: Leaf, node: Node) -> Operand:
        self._kinds[leaf.name] = leaf.kind
        column = pb.Expression(function=pb.FUNCTION_COLUMN, text=leaf.name)
        is_integer = leaf.kind == "integer"
        return Operand(
            column,
            leaf.kind,
            node=node,
            exact=Scaled(column, 0) if is_integer else None,
            integral=is_integer,
            whole=is_integer or leaf.whole,
            seconds=leaf.seconds,
            term=leaf.term,
        )

    def _combined(self, node: Node, depth: int) -> tuple[Operand, list[Operand]]:
        """The operand for a call or a condition, and those of its arguments."""
        match node:
            case Call():
                return self._call(node, depth)
            case Negation():
                given = [self.operand(node.part, depth)]
                return conditions.negation(given[0]), given
            case Junction():
                given = [self.operand(part, depth) for part in node.parts]
                return conditions.junction(node.every, given), given
            case Comparison():
                left = self.operand(node.left, depth)
                if node.operator == "IN" and not left.constant:
                    values = [folded(each, self._spend) for each in node.right]
                    listed = [each for each in values if isinstance(each, Literal)]
                    if len(listed) == len(values):
                        self._spend(len(listed), node)
                        return conditions.membership(left, listed), [left]
                right = [self.operand(each, depth) for each in node.right]
                return conditions.comparison(left, node.operator, right), [left, *right]
            case Subquery():
                raise Misfit("A subquery cannot stand here. Use a column or a constant.")
        raise Misfit("Expected a column, a constant or a function of them here.")

    def _call(self, call: Call, depth: int) -> tuple[Operand, list[Operand]]:
        function = catalog.function_of(call)
        if len(call.arguments) not in function.counts:
            raise Misfit
        word = catalog.WORDS.get((call.function, len(call.arguments)))
        given = [
            constant(each.name, each)
            if at == word and isinstance(each, Name) and each.table is None
            else self.operand(each, depth)
            for at, each in enumerate(call.arguments)
        ]
        result = function.build(*given)
        if any(each.kind in expressions.TEXTS for each in (result, *given)):
            check_texts(result.expression, self._kinds, call)
        return result, given


def check_texts(expression: pb.Expression, kinds: Mapping[str, str], node: Node) -> None:
    """Raise `Fault` at a node if its expression builds or searches texts that are too long."""
    for part in expressions.parts(expression):
        if within_limits(part, kinds):
            continue
        if part.function == pb.FUNCTION_POSITION:
            slow = "Searching one column for another could take so long as to reveal a row."
            raise Fault(node.start, f"{slow} Search for a 'text', or use STARTS_WITH or ENDS_WITH.")
        raise Fault(
            node.start,
            f"This could build a text more than {MOST_GROWTH} times as long as the cells that it "
            f"reads, or add over {MOST_EXTRA:,} characters. Join or replace less, or use CASE.",
        )


def _usage(node: Node) -> str:
    """The error for a known function with the wrong number or types of arguments."""
    if not isinstance(node, Call):
        return "The types do not fit. Compare values of one type."
    usage = catalog.FUNCTIONS[node.function].usage.replace("{}", node.function)
    return f"The number or the types do not fit. Write {usage}."
