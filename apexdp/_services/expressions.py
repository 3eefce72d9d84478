"""Type-checks the expressions of a workload, and implements their text functions.

The services share this module, so that they agree on which expressions are valid.
"""

import math
from collections.abc import Callable, Iterator, Mapping

from apexdp._common.limits import MAX_PATTERN
from apexdp._services.like import Pattern
from apexdp.v1 import workload_pb2 as pb

NUMBERS = ("integer", "number")
TEXTS = ("text", "category")
TIMES = ("date", "timestamp")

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

_ARITHMETIC = (
    pb.FUNCTION_ADD,
    pb.FUNCTION_SUBTRACT,
    pb.FUNCTION_MULTIPLY,
    pb.FUNCTION_DIVIDE,
    pb.FUNCTION_MODULO,
)

_PART = 2**13  # characters whose case is changed at once
_CONTEXT = 64  # characters on each side of a part: a Greek sigma's form depends on its neighbours


def type_of(node: pb.Expression, columns: Mapping[str, str]) -> str | None:
    """The name of an expression's type, or None if the expression is malformed.

    `columns` maps each column's name to the name of its type.
    """
    kinds = [type_of(argument, columns) for argument in node.arguments]

    def takes(count: int, family: tuple[str, ...]) -> bool:
        return len(kinds) == count and all(kind in family for kind in kinds)

    match node.function:
        case pb.FUNCTION_COLUMN if not kinds:
            return columns.get(node.text)
        case pb.FUNCTION_NUMBER if not kinds and math.isfinite(node.number):
            return "number"
        case pb.FUNCTION_TEXT if not kinds and len(node.text) <= MAX_PATTERN:
            return "text"
        case function if function in _ARITHMETIC and takes(2, NUMBERS):
            return "number"
        case pb.FUNCTION_ABS if takes(1, NUMBERS):
            return "number"
        case pb.FUNCTION_ELAPSED if takes(2, TIMES):
            return "number"
        case pb.FUNCTION_COMPARE if any(takes(2, f) for f in (NUMBERS, TEXTS, TIMES, ("boolean",))):
            return "integer"
        case pb.FUNCTION_LOWER | pb.FUNCTION_UPPER if takes(1, TEXTS):
            return "text"
        case pb.FUNCTION_LENGTH if takes(1, TEXTS):
            return "integer"
        case pb.FUNCTION_LIKE if takes(1, TEXTS) and len(node.text) <= MAX_PATTERN:
            return "boolean"
        case pb.FUNCTION_EXTRACT if takes(1, TIMES) and node.text in PARTS:
            return "integer"
        case pb.FUNCTION_TRUNCATE if takes(1, TIMES) and node.text in UNITS:
            return kinds[0]
        case pb.FUNCTION_SIMILARITY if node.text in MEASURES and node.tokens in TOKENS:
            if takes(2, TEXTS) or (node.text == "difference" and takes(2, NUMBERS)):
                return "number"
    return None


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


def text_function(node: pb.Expression) -> tuple[str, Callable[[str], str | int]]:
    """The result type and the Python function for a LOWER, UPPER, LENGTH or LIKE node."""
    if node.function == pb.FUNCTION_LIKE:
        matches = Pattern(node.text).matches
        return "boolean", lambda text: int(matches(text))
    if node.function == pb.FUNCTION_LENGTH:
        return "integer", len
    change = str.lower if node.function == pb.FUNCTION_LOWER else str.upper
    return "text", lambda text: change(text) if len(text) <= _PART else _in_parts(change, text)


def _in_parts(change: Callable[[str], str], text: str) -> str:
    """Change a long text's case a part at a time, so that other threads can run in between.

    The result is the same as for the whole text, except at a Greek sigma that has more than
    `_CONTEXT` consecutive combining marks beside it.
    """
    changed = []
    for start in range(0, len(text), _PART):
        stop = start + _PART
        before, after = text[max(start - _CONTEXT, 0) : start], text[stop : stop + _CONTEXT]
        part = change(before + text[start:stop] + after)
        changed.append(part[len(change(before)) : len(part) - len(change(after))])
    return "".join(changed)
