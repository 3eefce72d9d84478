"""Estimates of the longest that an expression takes, on the reference machine of `estimate`."""

import math
from collections.abc import Mapping

from apexdp._common.limits import MAX_PATTERN
from apexdp._common.schema import TYPE_NAMES
from apexdp._services.expressions import TEXTS, formats, parts, text_size, type_of
from apexdp._services.expressions.similarity import LONGEST
from apexdp._services.like import LONGEST_REGEX, Pattern
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.privacy.timing.bounds import Bounds, TextBound

_VALUES_PER_BATCH = 2**16  # the smallest batch size of any engine
# For each measure of similarity: the seconds per pair of texts, and the seconds per character when
# the tokens are single characters.
_SIMILARITIES = {"smith_waterman": (15e-6, 1e-6), "cosine": (15e-6, 50e-9)}
_OTHER_SIMILARITIES = (4e-6, 20e-9)
# The seconds per value of the functions of numbers and times that are slower than arithmetic.
_SLOWER = {
    **dict.fromkeys((pb.FUNCTION_EXTRACT, pb.FUNCTION_TRUNCATE, pb.FUNCTION_MAKE_DATE), 80e-9),
    **dict.fromkeys((pb.FUNCTION_ROUND_TO_ZERO, pb.FUNCTION_CLAMP), 40e-9),
    **dict.fromkeys((pb.FUNCTION_LN, pb.FUNCTION_LOG10, pb.FUNCTION_LOG2), 40e-9),
    **dict.fromkeys((pb.FUNCTION_EXP, pb.FUNCTION_CBRT, pb.FUNCTION_POWER), 60e-9),
    pb.FUNCTION_ROUND: 80e-9,
    pb.FUNCTION_SHIFT: 150e-9,
}
# The functions that only move their arguments' values, and those that compare them too.
_MOVING = (pb.FUNCTION_CASE, pb.FUNCTION_COALESCE, pb.FUNCTION_IS_NULL)
_COMPARING = (
    *(pb.FUNCTION_COMPARE, pb.FUNCTION_EQUAL, pb.FUNCTION_LESS, pb.FUNCTION_AT_MOST),
    *(pb.FUNCTION_DISTINCT, pb.FUNCTION_NULLIF),
)
_COPYING = 2e-9  # seconds per character, to copy, compare or hash a text


def expression_seconds(axis: Axis, values: int, bounds: Bounds) -> float:
    """The time to evaluate an axis's expression on `values` distinct rows and find their slots."""
    assert axis.expression is not None
    kinds = {name: TYPE_NAMES[kind] for name, kind in bounds.planner.columns.items()}
    batches = 1 + values // _VALUES_PER_BATCH
    seconds = batches * (50e-6 + 0.2e-6 * axis.slots)
    comparison = 130e-9 if type_of(axis.expression, kinds) in TEXTS else 12e-9
    seconds += values * (60e-9 + comparison * math.log2(axis.slots))
    for part in parts(axis.expression):
        seconds += batches * (30e-6 + _setup_seconds(part))
        texts = [
            _text(argument, values, bounds, kinds=kinds)
            for argument in part.arguments
            if type_of(argument, kinds) in TEXTS
        ]
        if texts:
            seconds += _text_function_seconds(part, values, texts)
        elif part.function != pb.FUNCTION_COLUMN:
            seconds += values * _seconds_per_value(part)
    return seconds


def _setup_seconds(node: pb.Expression) -> float:
    """The time for each batch to read a node's lists of constants, or to build its own."""
    if node.function == pb.FUNCTION_FORMAT:
        return sum(0.5e-6 * formats.FIELDS[code].stop for code in formats.codes_in(node.text))
    texts = len(node.keys.texts) + len(node.values.texts)
    size = node.keys.ByteSize() + node.values.ByteSize()
    return 0.35e-6 * _key_count(node) + 0.15e-6 * texts + 5e-9 * size


def _key_count(node: pb.Expression) -> int:
    return len(node.keys.integers) + len(node.keys.numbers) + len(node.keys.texts)


def _seconds_per_value(node: pb.Expression) -> float:
    """The time for one value of a function that takes no text."""
    match node.function:
        case pb.FUNCTION_MODULO:
            # fmod loops once for each power of two by which its arguments differ.
            constants = (abs(math.frexp(part.number)[1]) for part in parts(node))
            return 20e-9 + 6e-9 * min(sum(map(_powers_of_two, parts(node))) + sum(constants), 2100)
        case pb.FUNCTION_IN | pb.FUNCTION_LOOKUP:
            return 40e-9 + 15e-9 * math.log2(_key_count(node) + 1)
        case pb.FUNCTION_FORMAT:  # each field copies the text so far
            fields = len(formats.codes_in(node.text))
            return 20e-9 + 200e-9 * fields + 4e-9 * fields**2
        case pb.FUNCTION_CAST if node.text == "text":
            return 3e-6
    # On some processors, arithmetic on numbers very near 0 is this slow.
    return _SLOWER.get(node.function, 15e-9 * max(len(node.arguments) - 1, 1))


def _powers_of_two(node: pb.Expression) -> int:
    """By how many powers of two a node can take every row's value away from 1."""
    if node.function in (pb.FUNCTION_EXP, pb.FUNCTION_POWER, pb.FUNCTION_LOOKUP):
        return 1100
    if node.function == pb.FUNCTION_CAST and node.text == "number":
        return 1100
    return 64 * (node.function in (pb.FUNCTION_COLUMN, pb.FUNCTION_CONSTANT))


def _text(node: pb.Expression, values: int, bounds: Bounds, kinds: Mapping[str, str]) -> TextBound:
    """Bounds on the characters in all the values of an expression whose result is a text."""
    growth, extra = text_size(node, kinds)
    names = {part.text for part in parts(node) if part.function == pb.FUNCTION_COLUMN}
    read = [bounds.texts[name] for name in names if kinds[name] in TEXTS]
    if any(part.function == pb.FUNCTION_UPPER for part in parts(node)):
        growth *= 3  # one letter can have three capitals
    short, long = (growth * sum(each[at] for each in read) for at in (0, 1))
    return TextBound(math.ceil(short + values * extra), math.ceil(long))


def _text_function_seconds(node: pb.Expression, values: int, texts: list[TextBound]) -> float:
    """The time for all the values of a function of texts. `texts` has their bounds."""
    sizes = [sum(text) for text in texts]
    characters, given = sizes[0], node.arguments
    match node.function:
        case function if function in _MOVING:
            return 20e-9 * values * len(given)
        case pb.FUNCTION_STARTS_WITH | pb.FUNCTION_ENDS_WITH:
            return 0.5e-6 * values + _COPYING * min(sizes)
        case function if function in _COMPARING:
            return 50e-9 * values + _COPYING * min(sizes)
        case pb.FUNCTION_LEAST | pb.FUNCTION_GREATEST:
            return 50e-9 * values * len(given) + _COPYING * sum(sizes)
        case pb.FUNCTION_IN | pb.FUNCTION_LOOKUP:
            return 0.25e-6 * values + _COPYING * characters
        case pb.FUNCTION_LENGTH:
            return 0.5e-6 * values
        case pb.FUNCTION_CAST:  # it reads only short texts
            return (8e-6 if node.text != "text" else 15e-9) * values
        case pb.FUNCTION_LOWER:
            return 0.6e-6 * values + 12e-9 * characters
        case pb.FUNCTION_UPPER:
            return 0.6e-6 * values + 36e-9 * characters
        case pb.FUNCTION_SUBSTRING | pb.FUNCTION_LEFT | pb.FUNCTION_RIGHT:
            return 1.8e-6 * values + _COPYING * characters
        case pb.FUNCTION_CONCAT:
            return (0.5e-6 + 40e-9 * len(given)) * values + _COPYING * sum(sizes)
        case pb.FUNCTION_LTRIM | pb.FUNCTION_RTRIM:
            return 1.8e-6 * values + (20e-9 + 2e-9 * len(node.text)) * characters
        case pb.FUNCTION_POSITION:
            constant = given[1].function == pb.FUNCTION_TEXT
            longest = len(given[1].text) if constant else MAX_PATTERN
            return 2e-6 * values + _find_seconds(longest) * characters
        case pb.FUNCTION_REPLACE | pb.FUNCTION_SPLIT_PART:
            # Either may search a text three times, and makes a piece at each match.
            length, written = max(len(given[1].text), 1), len(given[2].text)
            per_character = 3 * _find_seconds(length) + (40e-9 + 10e-9 * written) / length
            return 4e-6 * values + per_character * characters
        case pb.FUNCTION_LIKE:
            return _like_seconds(node.text, values, characters)
    assert node.function == pb.FUNCTION_SIMILARITY, "Each function of a text needs a case above."
    per_pair, per_character = _SIMILARITIES.get(node.text, _OTHER_SIMILARITIES)
    if node.tokens != "characters":
        per_pair, per_character = per_pair + 3e-6, per_character + 270e-9
    read = sum(min(text.short, values * LONGEST) for text in texts)
    # Smith-Waterman runs a batch for each class of lengths, and loops over its tokens.
    batches = (1 + values // 2**12) * 12e-3 * (node.text == "smith_waterman")
    return per_pair * values + per_character * read + batches


def _like_seconds(pattern: str, values: int, characters: int) -> float:
    """The time to match a LIKE pattern against `values` texts with `characters` in all.

    Only the pieces between two % signs need a search. Each search starts where the previous one
    ended, so each character is searched for only one piece.
    """
    middle = Pattern(pattern).middle
    per_character = max(map(_search_seconds, middle), default=0)
    per_value = 1.2e-6 + 2e-9 * len(pattern)
    searches = min(values * len(middle), values + characters)
    return 30e-6 * len(pattern) + per_value * values + 1e-6 * searches + per_character * characters


def _search_seconds(piece: str) -> float:
    """The time per character to search for a piece, in a text that almost matches everywhere."""
    if "_" in piece and len(piece) > LONGEST_REGEX:
        return 250e-9
    if "_" in piece:
        return 10e-9 + 1e-9 * len(piece) * (1 + len(piece) / 100)
    return _find_seconds(len(piece))


def _find_seconds(length: int) -> float:
    """The time per character of `str.find`, for a piece of this length.

    In a text of a few thousand characters it tries every position, however long the piece is.
    """
    return 3.5e-9 + 0.4e-9 * min(length, 100) + 0.26e-9 * max(length - 100, 0)
