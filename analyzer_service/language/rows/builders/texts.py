"""Builds the functions of texts."""

from collections.abc import Callable
from typing import Any

from analyzer_service.language.rows.builders.casts import converted
from analyzer_service.language.rows.builders.numbers import number
from analyzer_service.language.rows.constants import choice_in
from analyzer_service.language.rows.operands import (
    Operand,
    apply,
    constant,
    integer_in,
    require_whole,
    text_in,
    typed,
)
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_PATTERN
from apexdp._services.expressions import SEQUENCE_MEASURES, TOKENS
from apexdp.v1 import workload_pb2 as pb

# What TRIM removes unless it is told otherwise: Unicode's space separators.
_SPACES = " \u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))


def plain(function: Any) -> Callable[..., Operand]:
    """The builder of a function that takes only texts."""
    return lambda *given: apply(function, *given)


def like(a: Operand, pattern: Operand) -> Operand:
    """LIKE."""
    return apply(pb.FUNCTION_LIKE, a, text=text_in(pattern))


def like_in_any_case(a: Operand, pattern: Operand) -> Operand:
    """ILIKE, which is LIKE with both sides in lower case."""
    return like(apply(pb.FUNCTION_LOWER, a), constant(text_in(pattern).lower(), pattern.node))


def similarity(measure: str, a: Operand, b: Operand, tokens: Operand | None = None) -> Operand:
    """A measure of similarity, such as JACCARD."""
    usual = "characters" if measure in SEQUENCE_MEASURES else "words"
    split = choice_in(text_in(tokens), TOKENS, tokens.node) if tokens else usual
    return apply(pb.FUNCTION_SIMILARITY, a, b, text=measure, tokens=split)


def cut(function: Any, a: Operand, *counts: Operand) -> Operand:
    """SUBSTRING, LEFT or RIGHT."""
    require_whole(*counts)
    return apply(function, typed(a, "text"), *map(number, counts))


def trimmed(functions: tuple[Any, ...], a: Operand, characters: Operand | None = None) -> Operand:
    """TRIM, LTRIM or RTRIM."""
    removed = "".join(dict.fromkeys(text_in(characters))) if characters else _SPACES
    for function in functions:
        a = apply(function, a, text=removed)
    return a


def joined(*given: Operand) -> Operand:
    """The operator ||, which is NULL if either side is."""
    first, *rest = (converted(each, "text") for each in given)
    return apply(pb.FUNCTION_CONCAT, first, *rest) if rest else first


def concatenated(*given: Operand) -> Operand:
    """CONCAT, which skips NULLs."""
    texts = (converted(each, "text") for each in given)
    return joined(*(x if x.value is not None else _or_empty(x) for x in texts))


def separated(separator: Operand, *given: Operand) -> Operand:
    """CONCAT_WS: each value that is not NULL gets the separator before it, except the first."""
    skipped = len(text_in(separator))
    whole = concatenated(*(joined(separator, each) for each in given))
    return apply(pb.FUNCTION_SUBSTRING, whole, constant(skipped + 1))


def _or_empty(a: Operand) -> Operand:
    return apply(pb.FUNCTION_COALESCE, a, constant(""))


def replaced(a: Operand, old: Operand, new: Operand) -> Operand:
    """REPLACE."""
    return apply(pb.FUNCTION_REPLACE, a, constant(text_in(old)), constant(text_in(new)))


def contains(a: Operand, b: Operand) -> Operand:
    """CONTAINS."""
    return apply(pb.FUNCTION_LESS, constant(0), apply(pb.FUNCTION_POSITION, a, b))


def piece(a: Operand, separator: Operand, place: Operand) -> Operand:
    """SPLIT_PART."""
    require_whole(place)
    split_at = constant(text_in(separator))
    return apply(pb.FUNCTION_SPLIT_PART, typed(a, "text"), split_at, number(place))


def padded(side: Any, a: Operand, width: Operand, fill: Operand | None = None) -> Operand:
    """LPAD, which keeps the right `side` of the padded text, or RPAD, which keeps the left."""
    length = integer_in(width, 0, MAX_PATTERN)
    if fill and len(text_in(fill)) != 1:
        raise Fault(fill.node.start, "Give one character to pad with.")
    size, padding = constant(length), constant((text_in(fill) if fill else " ") * length)
    sides = [apply(pb.FUNCTION_LEFT, a, size), padding]
    return apply(side, joined(*sides[:: 1 if side == pb.FUNCTION_LEFT else -1]), size)
