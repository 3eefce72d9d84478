"""For each function, the extent of its result from the extents of its arguments.

These rules are for arguments with too many values to try each one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analyzer_service.language.ranges import arithmetic
from analyzer_service.language.ranges.extents import ENDS, Extent, contains, union
from analyzer_service.language.ranges.samples import column, with_arguments
from apexdp._services.expressions import PARTS, Cells, evaluate, logic
from apexdp._services.expressions.batches import DTYPES, LISTS, common_type
from apexdp._services.expressions.calendar import DAY, SECOND
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2 as pb

# `Inference` sees to these itself: they read the schema, are constants, or give facts to a branch.
SPECIAL = (
    *(pb.FUNCTION_COLUMN, pb.FUNCTION_CASE, pb.FUNCTION_NULLIF),
    *(pb.FUNCTION_NUMBER, pb.FUNCTION_TEXT, pb.FUNCTION_NULL, pb.FUNCTION_CONSTANT),
)

# The results of a comparison if its first argument is below, equal to and above its second.
_OUTCOMES: dict[int, tuple[int, int, int]] = {
    pb.FUNCTION_COMPARE: (-1, 0, 1),
    pb.FUNCTION_EQUAL: (0, 1, 0),
    pb.FUNCTION_LESS: (1, 0, 0),
    pb.FUNCTION_AT_MOST: (1, 1, 0),
}
_SEE_NULL = (*logic.FOLDS, pb.FUNCTION_IS_NULL, pb.FUNCTION_DISTINCT)


def applied(node: pb.Expression, kind: str, arguments: Sequence[Extent]) -> Extent:
    """The extent of a function whose result has the type `kind`. A fold takes two arguments."""
    rule, null = RULES[node.function], any(each.null for each in arguments)
    with np.errstate(all="ignore"):
        if node.function in _SEE_NULL:
            return rule(node, *(_aligned(arguments) if node.function in logic.FOLDS else arguments))
        if not all(each.has_values for each in arguments):
            return Extent.of(kind, [], null=null)
        result = rule(node, *arguments)
    return replace(result, null=result.null or null)


def _aligned(extents: Sequence[Extent]) -> list[Extent]:
    kind = common_type(each.kind for each in extents) or ""
    return [each.widened(kind) for each in extents]


def _any(kind: str) -> arithmetic.Rule:
    return lambda *_: Extent.anything(kind, null=False)


def _comparison(node: pb.Expression, *sides: Extent) -> Extent:
    a, b = _aligned(sides)
    possible = (a.low <= b.high, a.low <= b.high and b.low <= a.high, b.low <= a.high)
    if a.bounded and b.bounded:
        possible = (a.low < b.high, possible[1], b.low < a.high)
    results = [x for x, can in zip(_OUTCOMES[node.function], possible, strict=True) if can]
    kind = "integer" if node.function == pb.FUNCTION_COMPARE else "boolean"
    return Extent.of(kind, results, null=False)


def _is_null(_: pb.Expression, a: Extent) -> Extent:
    return Extent.of("boolean", [0] * a.has_values + [1] * a.null, null=False)


def _junction(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    return Extent.anything("boolean", null=a.null or b.null)


def _coalesce(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    return union(a.kind, [replace(a, null=False), b]) if a.null else a


def _looked_up(node: pb.Expression, a: Extent) -> Extent:
    keys = np.array(getattr(node.keys, LISTS[a.kind])[:], DTYPES[a.kind])
    reached = contains(a.hull(), keys)
    if node.function == pb.FUNCTION_IN:
        return Extent.of("boolean", [0, int(reached.any())], null=False)
    values = np.array(getattr(node.values, LISTS[node.text])[:], DTYPES[node.text])
    return Extent.of(node.text, values[reached], null=True)


def _at_ends(node: pb.Expression, kind: str, arguments: Sequence[Extent]) -> Extent:
    """The extent of a function that rises with each argument, and is NULL only beyond its type."""
    ends = {}
    for at, each in enumerate(arguments):
        least, greatest = ENDS[each.kind]
        keys = [min(max(end, least), greatest) for end in (each.low, each.high)]
        ends[str(at)] = Cells.listing(each.kind, keys)
    found = evaluate(with_arguments(node, [*map(column, ends)]), ends, 2)
    low, high = found.keys.tolist()
    if found.null[0] or any(each.low == -math.inf for each in arguments):
        low = -math.inf
    if found.null[1] or any(each.high == math.inf for each in arguments):
        high = math.inf
    return Extent.between(kind, low, high, null=bool(found.null.any()), whole=True)


def _cast(node: pb.Expression, a: Extent) -> Extent:
    if node.text == a.kind:
        return a
    if a.kind == "text" or node.text in ("text", "boolean"):
        return Extent.anything(node.text, null=a.kind == "text")
    return _at_ends(node, node.text, [a])


def _extract(node: pb.Expression, a: Extent) -> Extent:
    if node.text == "year":
        return _at_ends(node, "integer", [a])
    return Extent.between("integer", PARTS[node.text][0], PARTS[node.text][-1], null=False)


def _shift(node: pb.Expression, a: Extent, b: Extent) -> Extent:
    found = _at_ends(node, a.kind, [a, b])
    if node.text == "month" and a.kind == "timestamp":
        # The last days of a month can all move to one day, and each keeps its time of day.
        return Extent.between(a.kind, found.low - DAY, found.high + DAY, null=found.null)
    return found


def _elapsed(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    days = a.kind == b.kind == "date"

    def length(first: Key, second: Key) -> float:
        instants = (
            first * (DAY if a.kind == "date" else 1),
            second * (DAY if b.kind == "date" else 1),
        )
        return float(instants[0] - instants[1]) / (DAY if days else SECOND)

    low, high = length(a.low, b.high), length(a.high, b.low)
    return Extent.between("number", low, high, null=False, whole=days)


def _made_date(node: pb.Expression, year: Extent, *_: Extent) -> Extent:
    months, days = (Extent.of("integer", [1, last], null=False) for last in (12, 31))
    return replace(_at_ends(node, "date", [year, months, days]), null=True)


def _similarity(_: pb.Expression, a: Extent, b: Extent) -> Extent:
    return Extent.between("number", 0, 1, null=a.kind != "text" and not (a.bounded and b.bounded))


_TEXTS = (
    *(pb.FUNCTION_LOWER, pb.FUNCTION_UPPER, pb.FUNCTION_SUBSTRING, pb.FUNCTION_SPLIT_PART),
    *(pb.FUNCTION_LEFT, pb.FUNCTION_RIGHT, pb.FUNCTION_LTRIM, pb.FUNCTION_RTRIM),
    *(pb.FUNCTION_CONCAT, pb.FUNCTION_REPLACE, pb.FUNCTION_FORMAT),
)
_TRUTHS = (
    *(pb.FUNCTION_LIKE, pb.FUNCTION_STARTS_WITH, pb.FUNCTION_ENDS_WITH),
    *(pb.FUNCTION_NOT, pb.FUNCTION_DISTINCT),
)
RULES: dict[int, arithmetic.Rule] = {
    **arithmetic.RULES,
    **dict.fromkeys(_OUTCOMES, _comparison),
    **dict.fromkeys(_TEXTS, _any("text")),
    **dict.fromkeys(_TRUTHS, _any("boolean")),
    **dict.fromkeys((pb.FUNCTION_AND, pb.FUNCTION_OR), _junction),
    **dict.fromkeys((pb.FUNCTION_IN, pb.FUNCTION_LOOKUP), _looked_up),
    **dict.fromkeys(
        (pb.FUNCTION_LENGTH, pb.FUNCTION_POSITION),
        lambda *_: Extent.between("integer", 0, math.inf, null=False),
    ),
    pb.FUNCTION_IS_NULL: _is_null,
    pb.FUNCTION_COALESCE: _coalesce,
    pb.FUNCTION_CLAMP: lambda _, *given: arithmetic.clamped(*_aligned(given)),
    pb.FUNCTION_CAST: _cast,
    pb.FUNCTION_SIMILARITY: _similarity,
    pb.FUNCTION_EXTRACT: _extract,
    pb.FUNCTION_TRUNCATE: lambda node, a: _at_ends(node, a.kind, [a]),
    pb.FUNCTION_SHIFT: _shift,
    pb.FUNCTION_ELAPSED: _elapsed,
    pb.FUNCTION_MAKE_DATE: _made_date,
}
