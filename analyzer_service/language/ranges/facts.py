"""Facts: what WHERE, or the conditions of a CASE, say about the values of expressions."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

from analyzer_service.language.ranges import monotone
from analyzer_service.language.ranges.extents import EXACT
from analyzer_service.language.ranges.samples import column, columns_in
from analyzer_service.query.conditions import RowSet, Within
from analyzer_service.query.terms import Term
from apexdp._common.schema import TYPES
from apexdp._services.expressions import evaluate, logic, type_of
from apexdp._services.expressions.batches import LISTS
from apexdp._services.expressions.calendar import DAY
from apexdp._services.values import DOMAINS, Key, ValueSet, covered
from apexdp._services.workload import expression_name
from apexdp.v1 import workload_pb2 as pb

# The functions that can have a value although an argument is NULL.
_LENIENT = (
    *logic.FOLDS,
    *(pb.FUNCTION_CASE, pb.FUNCTION_IS_NULL, pb.FUNCTION_DISTINCT, pb.FUNCTION_NULLIF),
)
_CONSTANTS = (pb.FUNCTION_NUMBER, pb.FUNCTION_TEXT, pb.FUNCTION_CONSTANT)


@dataclass(frozen=True, eq=False)
class Fact:
    """That an expression's value is in a set."""

    expression: pb.Expression
    values: ValueSet

    @cached_property
    def columns(self) -> list[str]:
        """The columns that the expression reads."""
        return [*columns_in(self.expression)]

    @cached_property
    def input(self) -> str:
        """The name of the innermost part with which the expression only rises or only falls."""
        return name_of(monotone.input_of(self.expression))

    @cached_property
    def present(self) -> set[str]:
        """The names of the parts that cannot be NULL if this is true."""
        found, waiting = set(), [] if self.values.null else [self.expression]
        while waiting:
            found.add(name_of(node := waiting.pop()))
            waiting += [] if node.function in _LENIENT else node.arguments
        return found


Facts: TypeAlias = dict[str, Fact]  # by the name of each one's expression


def name_of(node: pb.Expression) -> str:
    """The name that an expression's term has."""
    return node.text if node.function == pb.FUNCTION_COLUMN else expression_name(node)


def expression_for(term: Term) -> pb.Expression:
    """The expression of a term that is not looked up."""
    return column(term.name) if term.expression is None else term.expression


def facts_of(rows: RowSet) -> Facts:
    """What is true of every row in a set, for each term on its own."""
    if isinstance(rows, Within):
        return {rows.term.name: Fact(expression_for(rows.term), rows.values)}
    return combined(rows.every, [*map(facts_of, rows.parts)])


def combined(every: bool, cases: Sequence[Facts]) -> Facts:
    """What is true if all of some facts hold, or else if those of any one case do."""
    by_name: dict[str, list[Fact]] = defaultdict(list)
    for case in cases:
        for name, fact in case.items():
            by_name[name].append(fact)

    def merged(facts: list[Fact]) -> Fact:
        if len(facts) == 1:
            return facts[0]
        values = covered([each.values for each in facts], len(facts) if every else 1)
        return Fact(facts[0].expression, values)

    return {name: merged(x) for name, x in by_name.items() if every or len(x) == len(cases)}


def implied(node: pb.Expression, truth: bool, kinds: Mapping[str, str], *, or_null: bool) -> Facts:
    """What follows if a condition is true or is false, or with `or_null`, is that or NULL."""
    given = node.arguments
    found = [{name_of(node): Fact(node, ValueSet((1,) if truth else (0, 1), or_null))}]
    if node.function == pb.FUNCTION_NOT:
        return implied(given[0], not truth, kinds, or_null=or_null)
    if node.function in (pb.FUNCTION_AND, pb.FUNCTION_OR):
        each = [implied(part, truth, kinds, or_null=or_null) for part in given]
        found.append(combined((node.function == pb.FUNCTION_AND) == truth, each))
    elif tested := _tested(node, kinds):
        subject, kind, values = tested
        if not truth:
            values = DOMAINS[TYPES[kind]].others(values)
        if node.function != pb.FUNCTION_IS_NULL:
            values = values._replace(null=or_null)
        found.append({name_of(subject): Fact(subject, values)})
    return combined(True, found)


def _tested(
    node: pb.Expression, kinds: Mapping[str, str]
) -> tuple[pb.Expression, str, ValueSet] | None:
    """What a condition compares with constants, its type, and the values that pass. Or None."""
    tests = (pb.FUNCTION_EQUAL, pb.FUNCTION_LESS, pb.FUNCTION_AT_MOST)
    if node.function not in (*tests, pb.FUNCTION_IN, pb.FUNCTION_IS_NULL):
        return None
    mirrored = node.arguments[0].function in _CONSTANTS
    subject, other = node.arguments[-mirrored], node.arguments[mirrored - 1]
    kind = type_of(subject, kinds) or ""
    domain = DOMAINS[TYPES[kind]]
    if node.function == pb.FUNCTION_IS_NULL:
        return subject, kind, ValueSet((), True)
    if node.function == pb.FUNCTION_IN:
        listed = getattr(node.keys, LISTS[kind])
        return subject, kind, covered([domain.span(key, domain.after(key)) for key in listed], 1)
    if other.function not in _CONSTANTS or not (keys := _keys_around(other, kind)):
        return None
    at, above = keys
    if node.function == pb.FUNCTION_EQUAL:
        return subject, kind, domain.span(at, above)
    edge = above if (node.function == pb.FUNCTION_AT_MOST) != mirrored else at
    return subject, kind, domain.span(edge, None) if mirrored else domain.span(None, edge)


def _keys_around(constant: pb.Expression, kind: str) -> tuple[Key, Key] | None:
    """The least key of a type that is at least a constant, and the least that is above it.

    It is None where an integer is compared with a float that is too large to be exact.
    """
    cells = evaluate(constant, {}, 1)
    (key,) = cells.keys.tolist()
    if kind in ("number", "text", "category"):
        key = float(key) if kind == "number" else key
        return key, DOMAINS[TYPES[kind]].after(key)
    if cells.kind == "number" and abs(key) >= EXACT:
        return None
    exact = Fraction(key) * (DAY if cells.kind == "date" else 1) / (DAY if kind == "date" else 1)
    return math.ceil(exact), math.floor(exact) + 1
