"""Writes a `Query` message as query text.

A client may send a query as text or as a message. A message is converted to text first, so both
forms go through the same compiler.
"""

import math
from decimal import Decimal

from apexdp._common.limits import MAX_BINS, MAX_NESTING, MAX_TEXT
from apexdp._common.schema import constant
from apexdp._common.spelling import constant_text, name_text
from apexdp._errors import InvalidInput, InvalidQuery
from apexdp.v1 import query_pb2

_SIGNS = {
    query_pb2.OPERATOR_EQUAL: "=",
    query_pb2.OPERATOR_NOT_EQUAL: "<>",
    query_pb2.OPERATOR_LESS: "<",
    query_pb2.OPERATOR_LESS_OR_EQUAL: "<=",
    query_pb2.OPERATOR_GREATER: ">",
    query_pb2.OPERATOR_GREATER_OR_EQUAL: ">=",
}


def query_text(query: query_pb2.Query) -> str:
    """The BIN query that means the same as a message. Raises `InvalidQuery` if malformed."""
    if len(query.bins) > MAX_BINS or query.ByteSize() > 2 * MAX_TEXT:
        raise InvalidQuery(
            f"The query has more than {MAX_BINS:,} bins or {2 * MAX_TEXT:,} bytes. Use fewer."
        )
    goal = query.goal
    try:
        bins = ", ".join(
            _predicate(each.predicate, 0) + (f" AS {constant_text(each.label)}" * bool(each.label))
            for each in query.bins
        )
        text = f"BIN {name_text(query.dataset)} ON COUNT(*) WHERE W = {{{bins}}}"
        if goal.HasField("threshold"):
            sign = ">=" if goal.or_equal else ">"
            text += f" HAVING COUNT(*) {sign} {number_text(goal.threshold, 'threshold')}"
        if goal.HasField("limit"):
            text += f" ORDER BY COUNT(*) DESC LIMIT {goal.limit}"
        text += f" ERROR {number_text(goal.error, 'error')}"
        if goal.HasField("confidence"):
            text += f" CONFIDENCE {number_text(goal.confidence, 'confidence')}"
    except InvalidInput as error:
        raise InvalidQuery(str(error)) from None
    return text


def number_text(value: float, field: str) -> str:
    """A float as a literal. If it is not finite, raises `InvalidInput` that names `field`."""
    if not math.isfinite(value):
        raise InvalidInput(f"The {field} must be a finite number, not {value}.")
    return constant_text(Decimal(repr(value)))


def _predicate(predicate: query_pb2.Predicate, depth: int) -> str:
    if depth > MAX_NESTING:
        raise InvalidInput(f"The query nests more than {MAX_NESTING} levels deep. Flatten it.")
    match predicate.WhichOneof("kind"):
        case "constant":
            return constant_text(predicate.constant)
        case "comparison":
            return _comparison(predicate.comparison)
        case "negation":
            return f"NOT {_predicate(predicate.negation, depth + 1)}"
        case "all_of" | "any_of" as kind if parts := getattr(predicate, kind).predicates:
            word = " AND " if kind == "all_of" else " OR "
            text = word.join(_predicate(part, depth + 1) for part in parts)
            return f"({text})" if depth else text
    raise InvalidInput("A predicate is empty. Set one of its fields.")


def _comparison(comparison: query_pb2.Comparison) -> str:
    column = name_text(comparison.column)
    match comparison.operator, [constant_text(constant(value)) for value in comparison.values]:
        case query_pb2.OPERATOR_IS_NULL, []:
            return f"{column} IS NULL"
        case query_pb2.OPERATOR_BETWEEN, [low, high]:
            return f"{column} BETWEEN {low} AND {high}"
        case query_pb2.OPERATOR_IN, [_, *_] as values:
            return f"{column} IN ({', '.join(values)})"
        case operator, [value] if operator in _SIGNS:
            return f"{column} {_SIGNS[operator]} {value}"
    raise InvalidInput(
        "A comparison needs an operator and its values: none for IS NULL, two for BETWEEN, "
        "one or more for IN, and otherwise one."
    )
