"""Binds the argument of an aggregate such as SUM, and finds public bounds for it.

The data service clamps each row's value to these bounds, so a wrong one would cost only accuracy.
"""

import math
from decimal import Decimal
from typing import NamedTuple

from analyzer_service.language.ranges import messages
from analyzer_service.language.ranges.clamping import clamped, declared_keys
from analyzer_service.language.ranges.extents import Extent
from analyzer_service.language.ranges.facts import expression_for
from analyzer_service.language.ranges.inference import Inference, Reading
from analyzer_service.language.rows.functions import expression_of, term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query.aggregates import Argument
from analyzer_service.query.conditions import RowSet
from analyzer_service.query.terms import Term
from apexdp._services.expressions import TEXTS
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2 as pb

_MOST_VALUES = 20_000
_MOST_WORK = 4_000_000


class BoundArgument(NamedTuple):
    """An aggregate's argument, with what the analyst should be told about its bounds."""

    argument: Argument  # its bounds are narrowed by WHERE
    declared: Argument | None  # with exactly the declared bounds, if it is a bounded column
    notes: list[str]


def argument_of(node: Node, scope: Scope, where: RowSet) -> BoundArgument:
    """The argument that reads `node` on the rows in `where`. It must read a column.

    Raises `Fault` for a text, and if no finite bounds follow from the schema and `where`.
    """
    term = term_of(node, scope)
    if term.kind in TEXTS:
        raise Fault(
            node.start,
            f"{term.text} is of type {term.kind}, and this aggregate takes numbers, conditions or "
            "times. To see how often each value occurs, GROUP BY it and ask for COUNT(*).",
        )
    expression = expression_of(node, scope) if term.looked_up else expression_for(term)
    inference = Inference(scope, where, most_values=_MOST_VALUES, most_work=_MOST_WORK)
    extent = _extent(expression, inference)
    scope.spend(inference.tests, node)
    plain = expression.function == pb.FUNCTION_COLUMN
    declared = _declared(term) if plain else None
    if not (extent.bounded or declared):
        raise messages.unbounded(node, extent, scope)
    ends = (extent.low, extent.high) if extent.has_values else (0, 0)
    low, high = map(decimal_near, ends, (-math.inf, math.inf))
    if declared:  # a bound at the very end of its type is infinite in an extent
        low, high = (min(max(each, declared.low), declared.high) for each in (low, high))
    if plain:
        whole = term.kind != "number"
    else:
        whole = extent.whole or term.whole
        known = {"seconds": term.seconds, "whole": term.whole}
        term = scope.derived(clamped(expression, scope), term.kind, node, known=lambda: known)
    notes = dict.fromkeys(
        messages.clamping_note(*each) for each in dict.fromkeys(inference.clamped)
    )
    argument = Argument(term=term, low=low, high=high, whole=whole)
    return BoundArgument(argument, declared, [*filter(None, notes)])


def _extent(expression: pb.Expression, inference: Inference) -> Extent:
    """An argument's extent. Undeclared categories count only if they leave it bounded."""
    found = inference.extent(expression, Reading.CLAMPED)
    if not found.bounded:
        found = inference.extent(expression, Reading.CLAMPED_AND_DECLARED)
    if not found.has_values:  # no row has a value, so any bounds are right
        regardless = inference.extent(expression, Reading.CLAMPED_AND_DECLARED, {})
        return regardless if regardless.bounded else found
    return found


def _declared(term: Term) -> Argument | None:
    match term.bounds, declared_keys(term):
        case (Decimal() as low, Decimal() as high), _:
            pass
        case _, (first, last):
            low, high = Decimal(first), Decimal(last)
        case _:
            return None
    return Argument(term=term, low=low, high=high, whole=term.kind != "number")


def decimal_near(key: Key, direction: float) -> Decimal:
    """A bound as a decimal. A float moves one step outwards if that makes it shorter to write.

    `x < 20` leaves 19.999999999999996 as the greatest value, and its bound is 20.
    """
    if isinstance(key, int) or math.isinf(key):
        return Decimal(key)
    near = [each + 0.0 for each in (key, math.nextafter(key, direction)) if math.isfinite(each)]
    return Decimal(min(map(repr, near), key=len))
