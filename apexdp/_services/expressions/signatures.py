"""Checks an expression's types, and everything else that evaluating it relies on."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from apexdp._common.limits import MAX_LOOKUP_CELLS, MAX_PATTERN
from apexdp._services.expressions import casts, formats, logic, numbers, times
from apexdp._services.expressions.batches import LISTS, NUMBERS, TEXTS, TIMES, common_type
from apexdp._services.expressions.calendar import DAY, FIRST_DAY, LAST_DAY
from apexdp._services.expressions.sizes import within_limits
from apexdp.v1 import workload_pb2 as pb

# The parts of a date or time that EXTRACT accepts, with the values that each can have.
PARTS = {
    "year": range(1, 10_000),
    "quarter": range(1, 5),
    "month": range(1, 13),
    "week": range(1, 54),
    "day": range(1, 32),
    "doy": range(1, 367),
    "dow": range(7),
    "isodow": range(1, 8),
    "hour": range(24),
    "minute": range(60),
    "second": range(60),
}
# The units that DATE_TRUNC accepts.
UNITS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
# The measures of similarity between two texts, and the tokens that a text can be split into.
SEQUENCE_MEASURES = ("edit", "jaro", "smith_waterman")
MEASURES = (*SEQUENCE_MEASURES, "cosine", "jaccard", "overlap", "difference")
TOKENS = ("characters", "2grams", "3grams", "words")

MOST_JOINED = 100  # arguments of CONCAT, which are all in memory at once

_TRUTHS = ("boolean",)
_RESULTS = (*NUMBERS, "text", *_TRUTHS, *TIMES)
_INTEGERS = {
    "integer": range(-(2**63), 2**63),
    "boolean": range(2),
    "date": range(FIRST_DAY, LAST_DAY + 1),
    "timestamp": range(FIRST_DAY * DAY, (LAST_DAY + 1) * DAY),
}
# For the functions whose types are fixed: the result's type, and the types of each argument.
_SIGNATURES: dict[int, tuple[str, list[tuple[str, ...]]]] = {
    **dict.fromkeys([*numbers.UNARY, *numbers.ROUNDINGS], ("number", [NUMBERS])),
    **dict.fromkeys(numbers.BINARY, ("number", [NUMBERS, NUMBERS])),
    pb.FUNCTION_NUMBER: ("number", []),
    pb.FUNCTION_TEXT: ("text", []),
    pb.FUNCTION_NOT: ("boolean", [_TRUTHS]),
    pb.FUNCTION_IS_NULL: ("boolean", [tuple(LISTS)]),
    pb.FUNCTION_LOWER: ("text", [TEXTS]),
    pb.FUNCTION_UPPER: ("text", [TEXTS]),
    pb.FUNCTION_LENGTH: ("integer", [TEXTS]),
    pb.FUNCTION_LIKE: ("boolean", [TEXTS]),
    pb.FUNCTION_LEFT: ("text", [TEXTS, NUMBERS]),
    pb.FUNCTION_RIGHT: ("text", [TEXTS, NUMBERS]),
    pb.FUNCTION_LTRIM: ("text", [TEXTS]),
    pb.FUNCTION_RTRIM: ("text", [TEXTS]),
    pb.FUNCTION_REPLACE: ("text", [TEXTS, TEXTS, TEXTS]),
    pb.FUNCTION_POSITION: ("integer", [TEXTS, TEXTS]),
    pb.FUNCTION_STARTS_WITH: ("boolean", [TEXTS, TEXTS]),
    pb.FUNCTION_ENDS_WITH: ("boolean", [TEXTS, TEXTS]),
    pb.FUNCTION_SPLIT_PART: ("text", [TEXTS, TEXTS, NUMBERS]),
    pb.FUNCTION_ELAPSED: ("number", [TIMES, TIMES]),
    pb.FUNCTION_EXTRACT: ("integer", [TIMES]),
    pb.FUNCTION_MAKE_DATE: ("date", [NUMBERS, NUMBERS, NUMBERS]),
    pb.FUNCTION_FORMAT: ("text", [TIMES]),
}
# What some functions require of a node's other fields.
_CHECKS: dict[int, Callable[[pb.Expression], bool]] = {
    **dict.fromkeys(numbers.ROUNDINGS, lambda x: abs(x.integer) <= numbers.MOST_PLACES),
    pb.FUNCTION_NUMBER: lambda x: math.isfinite(x.number),
    pb.FUNCTION_NULL: lambda x: x.text in _RESULTS,
    pb.FUNCTION_CONSTANT: lambda x: x.integer in _INTEGERS.get(x.text, ()),
    pb.FUNCTION_REPLACE: lambda x: all(a.function == pb.FUNCTION_TEXT for a in x.arguments[1:]),
    pb.FUNCTION_SPLIT_PART: lambda x: x.arguments[1].function == pb.FUNCTION_TEXT,
    pb.FUNCTION_EXTRACT: lambda x: x.text in PARTS,
    pb.FUNCTION_TRUNCATE: lambda x: x.text in UNITS,
    pb.FUNCTION_SHIFT: lambda x: x.text in times.SHIFTS,
    pb.FUNCTION_SIMILARITY: lambda x: x.text in MEASURES and x.tokens in TOKENS,
    pb.FUNCTION_FORMAT: lambda x: (
        len(x.text) <= formats.LONGEST_PATTERN
        and all(code in formats.FIELDS for code in formats.codes_in(x.text))
    ),
}


def type_of(node: pb.Expression, columns: Mapping[str, str]) -> str | None:
    """The name of an expression's type, or None if it is malformed or its texts are too long.

    `columns` maps each column's name to the name of its type.
    """
    if node.function == pb.FUNCTION_COLUMN:
        return None if node.arguments else columns.get(node.text)
    kind = result_type(node, [type_of(argument, columns) for argument in node.arguments])
    return kind if kind and within_limits(node, columns) else None


def result_type(node: pb.Expression, kinds: Sequence[str | None]) -> str | None:
    """The type of a node that is no column, given its arguments' types. None if they do not fit."""
    if None in kinds or len(node.text) > MAX_PATTERN:
        return None
    kind = _by_arguments(node, [each or "" for each in kinds])
    check = _CHECKS.get(node.function)
    return kind if kind and (check is None or check(node)) else None


def _by_arguments(node: pb.Expression, kinds: list[str]) -> str | None:
    count, common = len(kinds), common_type(kinds)

    def takes(*families: tuple[str, ...]) -> bool:
        return count == len(families) and all(map(operator.contains, families, kinds))

    match node.function:
        case function if function in _SIGNATURES:
            kind, families = _SIGNATURES[function]
            return kind if takes(*families) else None
        case pb.FUNCTION_NULL | pb.FUNCTION_CONSTANT if not kinds:
            return node.text
        case pb.FUNCTION_COMPARE if count == 2 and common:
            return "integer"
        case pb.FUNCTION_EQUAL | pb.FUNCTION_LESS | pb.FUNCTION_AT_MOST | pb.FUNCTION_DISTINCT:
            return "boolean" if count == 2 and common else None
        case pb.FUNCTION_AND | pb.FUNCTION_OR if common != "boolean":
            return None
        case function if function in logic.FOLDS and count >= 2:
            return common
        case pb.FUNCTION_CASE if count % 2 and set(kinds[:-1:2]) == {"boolean"}:
            return common_type([*kinds[1::2], kinds[-1]])
        case pb.FUNCTION_NULLIF if count == 2 and common:
            return kinds[0]
        case pb.FUNCTION_CLAMP if count == 3 and common in (*NUMBERS, *TIMES):
            return common
        case pb.FUNCTION_IN if count == 1 and _are_keys(node.keys, kinds[0]):
            return "boolean"
        case pb.FUNCTION_LOOKUP if count == 1 and node.text in _RESULTS:
            values = _listed(node.values, node.text)
            matched = values is not None and len(values) == len(getattr(node.keys, LISTS[kinds[0]]))
            return node.text if matched and _are_keys(node.keys, kinds[0]) else None
        case pb.FUNCTION_CAST if count == 1 and casts.can_cast(kinds[0], node.text):
            return node.text
        case pb.FUNCTION_SUBSTRING if takes(TEXTS, NUMBERS) or takes(TEXTS, NUMBERS, NUMBERS):
            return "text"
        case pb.FUNCTION_CONCAT if 2 <= count <= MOST_JOINED and common == "text":
            return "text"
        case pb.FUNCTION_TRUNCATE if takes(TIMES):
            return kinds[0]
        case pb.FUNCTION_SHIFT if takes(TIMES, NUMBERS):
            return None if (kinds[0], node.text) == ("date", "microsecond") else kinds[0]
        case pb.FUNCTION_SIMILARITY:
            if takes(TEXTS, TEXTS) or (node.text == "difference" and takes(NUMBERS, NUMBERS)):
                return "number"
    return None


def _listed(constants: pb.Constants, kind: str) -> list[Any] | None:
    """The constants, or None if there are too many, or if any is not a value of this type."""
    values: list[Any] = getattr(constants, LISTS[kind])[:]
    if len(values) > MAX_LOOKUP_CELLS or len(constants.ListFields()) > bool(values):
        return None
    if kind == "number":
        return None if any(map(math.isnan, values)) else values
    if kind in TEXTS or not values:
        return values
    return values if min(values) in _INTEGERS[kind] and max(values) in _INTEGERS[kind] else None


def _are_keys(constants: pb.Constants, kind: str) -> bool:
    """Whether the constants are of this type, and strictly increasing."""
    keys = _listed(constants, kind)
    return keys is not None and all(map(operator.lt, keys, keys[1:]))


def parts(node: pb.Expression) -> Iterator[pb.Expression]:
    """The expression itself, then every expression nested in it."""
    yield node
    for argument in node.arguments:
        yield from parts(argument)


def compares_texts(node: pb.Expression, columns: Mapping[str, str]) -> bool:
    """Whether this node is a similarity between two texts.

    The data service computes those itself, so it needs the whole texts from the table.
    """
    return node.function == pb.FUNCTION_SIMILARITY and type_of(node.arguments[0], columns) in TEXTS
