"""Estimates of the longest that an expression takes, on the reference machine of `estimate`."""

import math

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.expressions import TEXTS, parts, type_of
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


def expression_seconds(axis: Axis, values: int, bounds: Bounds) -> float:
    """The time to evaluate an axis's expression on `values` distinct rows and find their slots."""
    assert axis.expression is not None
    kinds = {name: TYPE_NAMES[kind] for name, kind in bounds.planner.columns.items()}
    batches = 1 + values // _VALUES_PER_BATCH
    seconds = batches * (50e-6 + 0.2e-6 * axis.slots)
    comparison = 130e-9 if type_of(axis.expression, kinds) in TEXTS else 12e-9
    seconds += values * (60e-9 + comparison * math.log2(axis.slots))
    for part in parts(axis.expression):
        seconds += batches * 30e-6
        if part.arguments and type_of(part.arguments[0], kinds) in TEXTS:
            texts = [_text(argument, values, bounds) for argument in part.arguments]
            seconds += _text_function_seconds(part, values, texts)
        elif part.function != pb.FUNCTION_COLUMN:
            seconds += values * _seconds_per_value(part)
    return seconds


def _seconds_per_value(node: pb.Expression) -> float:
    """The time for one value of a function that takes no text."""
    if node.function in (pb.FUNCTION_EXTRACT, pb.FUNCTION_TRUNCATE):
        return 80e-9
    if node.function == pb.FUNCTION_MODULO:
        # fmod loops once for each power of two by which its arguments differ.
        constants = (abs(math.frexp(part.number)[1]) for part in parts(node))
        columns = sum(part.function == pb.FUNCTION_COLUMN for part in parts(node))
        return 20e-9 + 6e-9 * min(64 * columns + sum(constants), 2100)
    return 15e-9  # on some processors, arithmetic on numbers very near 0 is this slow


def _text(node: pb.Expression, values: int, bounds: Bounds) -> TextBound:
    """Bounds on the characters in all the values of an expression whose result is a text."""
    if node.function == pb.FUNCTION_COLUMN:
        return bounds.texts[node.text]
    if node.function == pb.FUNCTION_TEXT:
        return TextBound(values * len(node.text), 0)
    return _text(node.arguments[0], values, bounds)


def _text_function_seconds(node: pb.Expression, values: int, texts: list[TextBound]) -> float:
    """The time for all the values of a function of texts. `texts` has each argument's bounds."""
    characters = sum(texts[0])
    match node.function:
        case pb.FUNCTION_LENGTH:
            return 0.5e-6 * values
        case pb.FUNCTION_COMPARE:
            return 50e-9 * values + 2e-9 * min(map(sum, texts))
        case pb.FUNCTION_LOWER | pb.FUNCTION_UPPER:
            return 0.6e-6 * values + 12e-9 * characters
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
    return 3.5e-9 + 0.3e-9 * min(len(piece), 100)
