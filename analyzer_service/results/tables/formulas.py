"""Functions of one row, on noisy columns: their values, and the intervals of their true values.

The values come from the code that the data service uses on private rows, so a function means the
same before and after the noise. This module has the rules for conditions, NULLs and shares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from analyzer_service.query.stages import Compute
from analyzer_service.query.tables import Flags, Values
from analyzer_service.results.tables import columns, interval_rules
from analyzer_service.results.tables.interval_rules import Range
from analyzer_service.results.tables.ordering import all_settled
from analyzer_service.results.tables.sheet import Sheet
from apexdp._services.expressions import Cells, evaluate
from apexdp.v1 import workload_pb2 as pb

_SLACK = 2.0**-50  # covers the rounding errors of a share that is worked out in another order


def compute(sheet: Sheet, step: Compute) -> None:
    """Add the column of a formula."""
    undefined = np.zeros(sheet.size, bool)

    def values_of(node: pb.Expression) -> Values:
        nonlocal undefined
        if node.function == pb.FUNCTION_COLUMN:
            undefined |= sheet.undefined.get(node.text, False)
            return sheet.columns[node.text]
        if not node.arguments:
            return Values(*evaluate(node, {}, sheet.size))
        arguments = [*map(values_of, node.arguments)]
        cells = [Cells(each.kind, each.keys, each.null) for each in arguments]
        result = Values(*interval_rules.applied(node, cells))
        if node.function == pb.FUNCTION_CAST and arguments[0].kind == "number":
            sheet.overflowed |= bool((result.null & ~arguments[0].null & sheet.shown).any())
        if all(each.low is None for each in arguments):
            return result
        found = _range(node, arguments, result)
        if node.function in (pb.FUNCTION_MULTIPLY, pb.FUNCTION_DIVIDE):
            found = _narrowed(found, _share(node, sheet, step))
        if node.function == pb.FUNCTION_DIVIDE and arguments[1].low is not None:
            low, high = columns.bounds(arguments[1])
            holds_zero = (low <= 0) & (high >= 0) & ~arguments[0].null
            undefined |= holds_zero
            result = replace(result, null=result.null | holds_zero)
        known, exact = all_settled(arguments, sheet.size), Range.of(result)
        low, high, nullable, valued = (np.where(known, *x) for x in zip(exact, found, strict=True))
        if result.kind == "boolean":
            low, high = np.fmax(low, 0), np.fmin(high, 1)
        return columns.bounded(result, (low, high), nullable=nullable, valued=valued)

    result = values_of(step.expression)
    sheet.columns[step.result.name] = result
    if (undefined := undefined & result.null).any():
        sheet.undefined[step.result.name] = undefined


def _range(node: pb.Expression, arguments: Sequence[Values], result: Values) -> Range:
    if rule := _RULES.get(node.function):
        return rule(arguments, result)
    rules = {} if any(each.kind == "text" for each in arguments) else interval_rules.RULES
    return rules.get(node.function, interval_rules.anything)(node, arguments)


def _any_of(choices: Sequence[tuple[Values, Flags]], result: Values) -> Range:
    """The range of a value that is one of several, each of which can be chosen where flagged."""
    size = len(result.null)
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    nullable, valued = np.zeros(size, bool), np.zeros(size, bool)
    for values, chosen in choices:
        each = Range.of(values, result.kind)
        counts = chosen & each.valued
        top = (
            np.where(values.keys == result.keys, each.high, np.inf)
            if values.kind == "text"
            else each.high
        )
        low = np.where(counts, np.minimum(low, each.low), low)
        high = np.where(counts, np.maximum(high, top), high)
        nullable, valued = nullable | (chosen & each.nullable), valued | counts
    return Range(low, high, nullable, valued)


def _case(arguments: Sequence[Values], result: Values) -> Range:
    choices, reached = [], np.ones(len(result.null), bool)
    for condition, values in zip(arguments[:-1:2], arguments[1::2], strict=True):
        _, surely, maybe = columns.truth(condition)
        choices.append((values, reached & maybe))
        reached = reached & ~surely
    return _any_of([*choices, (arguments[-1], reached)], result)


def _coalesce(arguments: Sequence[Values], result: Values) -> Range:
    choices, reached = [], np.ones(len(result.null), bool)
    for values in arguments:
        choices.append((values, reached))
        reached = reached & columns.may_be_null(values)
    return _any_of(choices, result)._replace(nullable=reached)


def _extreme(arguments: Sequence[Values], result: Values, *, greatest: bool) -> Range:
    found = _any_of([(each, np.ones(len(result.null), bool)) for each in arguments], result)
    ranges = [Range.of(each, result.kind) for each in arguments]
    for each in ranges if result.kind != "text" else []:
        low = np.where(each.nullable | (not greatest), -np.inf, each.low)
        high = np.where(each.nullable | greatest, np.inf, each.high)
        found = _narrowed(found, (low, high))
    return found._replace(nullable=np.all([each.nullable for each in ranges], axis=0))


def _sameness(a: Values, b: Values) -> tuple[Flags, Flags]:
    """Where two true values must be equal, and where they may be, if neither is NULL."""
    x, y = Range.of(a, b.kind), Range.of(b, a.kind)
    exact = (x.low == x.high) & (y.low == y.high)
    if a.kind == "text":
        return exact & (a.keys == b.keys), ~exact | (a.keys == b.keys)
    return exact & (x.low == y.low), (x.low <= y.high) & (y.low <= x.high)


def _equal(arguments: Sequence[Values], _: Values) -> Range:
    surely, maybe = _sameness(*arguments)
    return interval_rules.strict(arguments, (surely * 1.0, maybe * 1.0))


def _differs(arguments: Sequence[Values], _: Values) -> Range:
    (a, b), (surely, maybe) = map(Range.of, arguments), _sameness(*arguments)
    may_match = (a.nullable & b.nullable) | (a.valued & b.valued & maybe)
    may_differ = (a.nullable & b.valued) | (a.valued & b.nullable) | (a.valued & b.valued & ~surely)
    return Range(~may_match * 1.0, may_differ * 1.0, np.zeros_like(maybe), np.ones_like(maybe))


def _null_if(arguments: Sequence[Values], _: Values) -> Range:
    (a, b), (surely, maybe) = map(Range.of, arguments), _sameness(*arguments)
    return a._replace(
        nullable=a.nullable | (maybe & b.valued), valued=a.valued & ~(surely & ~b.nullable)
    )


def _is_null(arguments: Sequence[Values], _: Values) -> Range:
    nullable, valued = Range.of(arguments[0])[2:]
    return Range(~valued * 1.0, nullable * 1.0, np.zeros_like(valued), np.ones_like(valued))


def _junction(arguments: Sequence[Values], _: Values, *, every: bool) -> Range:
    """AND or OR. One value of an argument decides it, even against NULL."""
    ranges = [Range.of(each) for each in arguments]
    true = np.array([each.valued & (each.high > 0) for each in ranges])
    false = np.array([each.valued & (each.low < 1) for each in ranges])
    null = np.array([each.nullable for each in ranges])
    deciding, other = (false, true) if every else (true, false)
    decided, undecided = np.logical_or.reduce(deciding), np.logical_and.reduce(other)
    may_hold, may_fail = (undecided, decided) if every else (decided, undecided)
    nullable = np.logical_or.reduce(null) & np.logical_and.reduce(null | other)
    return Range(~may_fail * 1.0, may_hold * 1.0, nullable, may_hold | may_fail)


_RULES: dict[int, Callable[[Sequence[Values], Values], Range]] = {
    pb.FUNCTION_CASE: _case,
    pb.FUNCTION_COALESCE: _coalesce,
    pb.FUNCTION_LEAST: partial(_extreme, greatest=False),
    pb.FUNCTION_GREATEST: partial(_extreme, greatest=True),
    pb.FUNCTION_EQUAL: _equal,
    pb.FUNCTION_DISTINCT: _differs,
    pb.FUNCTION_NULLIF: _null_if,
    pb.FUNCTION_IS_NULL: _is_null,
    pb.FUNCTION_AND: partial(_junction, every=True),
    pb.FUNCTION_OR: partial(_junction, every=False),
}


def _narrowed(found: Range, ends: columns.Bounds | None) -> Range:
    if ends is None:
        return found
    return found._replace(low=np.fmax(found.low, ends[0]), high=np.fmin(found.high, ends[1]))


def _share(node: pb.Expression, sheet: Sheet, step: Compute) -> columns.Bounds | None:
    """The bounds of a constant times x / (x + rest), if the node is that. NaN is no bound.

    A quotient of intervals would let x be high above the line, and low below it.
    """
    match _factors(node):
        case (scale, [part], [total]) if (part, total) in step.shares:
            own, whole = columns.bounds(sheet.columns[part]), columns.bounds(sheet.columns[total])
        case _:
            return None
    rest = (whole[0] - own[0], whole[1] - own[1])
    low, high = columns.corners([x / (x + others) for x in own for others in rest])
    positive = (own[0] >= 0) & (rest[0] >= 0)
    low, high = low - _SLACK * np.abs(low), high + _SLACK * np.abs(high)
    high = np.where(positive, np.minimum(high, 1), high)
    valid = (positive | (whole[0] > 0) | (whole[1] < 0)) & np.isfinite(rest[1] - rest[0])
    return columns.corners([np.where(valid, scale * end, np.nan) for end in (low, high)])


def _factors(node: pb.Expression) -> tuple[float, list[str], list[str]] | None:
    """A node as a constant, times some columns, divided by others. None if it is not that."""
    match node.function:
        case pb.FUNCTION_COLUMN:
            return 1.0, [node.text], []
        case pb.FUNCTION_NUMBER | pb.FUNCTION_CONSTANT if node.number or node.integer:
            return node.number or float(node.integer), [], []
        case pb.FUNCTION_CAST if node.text == "number":
            return _factors(node.arguments[0])
        case pb.FUNCTION_NULLIF:  # a value that is not NULL is that of the first argument
            return _factors(node.arguments[0])
        case pb.FUNCTION_MULTIPLY | pb.FUNCTION_DIVIDE:
            left, right = map(_factors, node.arguments)
            if left is None or right is None:
                return None
            if node.function == pb.FUNCTION_DIVIDE:
                right = (1 / right[0], right[2], right[1])
            scale = left[0] * right[0]
            usable = 1e-100 < abs(scale) < 1e100
            return (scale, left[1] + right[1], left[2] + right[2]) if usable else None
    return None
