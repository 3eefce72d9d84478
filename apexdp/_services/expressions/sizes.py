"""Bounds on the length of the texts that an expression builds, from the expression alone.

Lengths here are those of case-folded texts. A change of case never adds to that length, which is
at most three times the plain one. So no nesting of UPPER, LOWER and REPLACE escapes the bounds.
"""

from collections.abc import Mapping
from typing import NamedTuple

from apexdp._common.limits import MAX_PATTERN
from apexdp._services.expressions import casts, formats
from apexdp._services.expressions.batches import TEXTS
from apexdp.v1 import workload_pb2 as pb

# What CONCAT or REPLACE builds may be this many times as long as the cells that it reads, plus this
# many characters.
MOST_GROWTH = 16
MOST_EXTRA = 2 * MAX_PATTERN
MOST_HELD_GROWTH = 2 * MOST_GROWTH  # of all the texts that are in memory at once for one row

# The functions whose result is one of their arguments, and those that cut or recase their first.
_CHOICES = (pb.FUNCTION_CASE, pb.FUNCTION_COALESCE, pb.FUNCTION_LEAST, pb.FUNCTION_GREATEST)
_NO_LONGER = (
    pb.FUNCTION_NULLIF,
    pb.FUNCTION_LOWER,
    pb.FUNCTION_UPPER,
    pb.FUNCTION_SUBSTRING,
    pb.FUNCTION_LEFT,
    pb.FUNCTION_RIGHT,
    pb.FUNCTION_LTRIM,
    pb.FUNCTION_RTRIM,
    pb.FUNCTION_SPLIT_PART,
)


class TextSize(NamedTuple):
    """A text is no longer than `growth` times the longest cell that it reads, plus `extra`."""

    growth: float
    extra: float


def within_limits(node: pb.Expression, columns: Mapping[str, str]) -> bool:
    """Whether the texts that one well-typed node builds or searches are short enough."""
    if node.function == pb.FUNCTION_POSITION:
        # A search can take the product of the two lengths, so one of them must be bounded.
        sizes = (text_size(each, columns) for each in node.arguments)
        return any(growth == 0 and extra <= MAX_PATTERN for growth, extra in sizes)
    if node.function in (pb.FUNCTION_CONCAT, pb.FUNCTION_REPLACE):
        growth, extra = text_size(node, columns)
        return growth <= MOST_GROWTH and extra <= MOST_EXTRA
    return True


def held_size(node: pb.Expression, columns: Mapping[str, str]) -> TextSize:
    """A bound on the total length of the built texts that `evaluate` holds at once for one row."""
    if not node.arguments:
        return TextSize(0, 0)
    results = [_built(each, columns) for each in node.arguments]
    peaks = [held_size(each, columns) for each in node.arguments]
    own = _built(node, columns)

    def held(at: int) -> float:
        kept = [each[at] for each in results]
        passing = max(peak[at] - result for peak, result in zip(peaks, kept, strict=True))
        if node.function in _CHOICES:  # these hold two arguments at a time, and build nothing
            return max(2 * max(kept) + passing, own[at])
        return sum(kept) + max(passing, own[at])

    return TextSize(held(0), held(1))


def _built(node: pb.Expression, columns: Mapping[str, str]) -> TextSize:
    """`text_size`, or 0 for a node whose values only refer to texts that exist already."""
    exists = not node.arguments or node.function == pb.FUNCTION_LOOKUP
    return TextSize(0, 0) if exists else text_size(node, columns)


def text_size(node: pb.Expression, columns: Mapping[str, str]) -> TextSize:
    """A bound on the length of an expression's value. It is 0 unless that is a text.

    `columns` maps each column's name to the name of its type.
    """
    match node.function:
        case pb.FUNCTION_COLUMN:
            return TextSize(columns.get(node.text) in TEXTS, 0)
        case pb.FUNCTION_TEXT:
            return TextSize(0, len(node.text.casefold()))
        case pb.FUNCTION_LOOKUP:
            return TextSize(0, max((len(x.casefold()) for x in node.values.texts), default=0))
        case pb.FUNCTION_FORMAT:
            fields = len(formats.codes_in(node.text))
            return TextSize(0, len(node.text.casefold()) + (formats.WIDEST_FIELD - 2) * fields)
        case pb.FUNCTION_CAST if node.text == "text":
            growth, extra = text_size(node.arguments[0], columns)
            return TextSize(growth, max(extra, casts.LONGEST_WRITTEN))
        case pb.FUNCTION_REPLACE:
            subject, old, new = node.arguments
            factor = max(len(new.text.casefold()) / len(old.text), 1) if old.text else 1
            return TextSize(*(factor * each for each in text_size(subject, columns)))
        case function if function in _NO_LONGER:
            return text_size(node.arguments[0], columns)
        case function if function == pb.FUNCTION_CONCAT or function in _CHOICES:
            growths, extras = zip(*(text_size(x, columns) for x in node.arguments), strict=True)
            if function in _CHOICES:
                return TextSize(max(growths), max(extras))
            return TextSize(sum(growths), sum(extras))
    return TextSize(0, 0)
