"""Computing an expression on a batch of rows.

Each row's result depends on that row alone, which the bounds on sensitivity rely on.
"""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from apexdp._services.expressions import casts, logic, numbers, similarity, texts, times
from apexdp._services.expressions.batches import NUMBERS, Cells, check_deadline, row_by_row
from apexdp.v1 import workload_pb2 as pb

_FARTHEST = 2**40  # a position in a text counts as at most this, which no text reaches


def evaluate(
    node: pb.Expression, columns: Mapping[str, Cells], size: int, deadline: float = math.inf
) -> Cells:
    """An expression's values on `size` rows, given the values of the columns that it reads.

    `node` must have passed the type check of `type_of`. The only error is `TimeoutError`, once
    `time.monotonic` reaches the deadline. The result may share its arrays with `columns`.
    """

    def values(node: pb.Expression) -> Cells:
        function, given = node.function, node.arguments
        check_deadline(deadline)
        if function == pb.FUNCTION_COLUMN:
            return columns[node.text]
        if not given:
            kind, keys, null = _constant(node)
            return Cells(kind, keys.repeat(size), null.repeat(size))
        # These two may have many arguments, so only a few are in memory at a time.
        if function in logic.FOLDS:
            return reduce(logic.FOLDS[function], map(values, given))
        if function == pb.FUNCTION_CASE:
            result = values(given[-1])
            for at in reversed(range(0, len(given) - 1, 2)):
                result = logic.chosen(logic.holds(values(given[at])), values(given[at + 1]), result)
            return result
        arguments = [*map(values, given)]
        if function in logic.FUNCTIONS:
            return logic.FUNCTIONS[function](*arguments)
        result = _applied(node, arguments, deadline)
        return result._replace(null=reduce(np.logical_or, (x.null for x in arguments), result.null))

    with np.errstate(all="ignore"):
        return values(node)


def _constant(node: pb.Expression) -> Cells:
    """The value of a node that has no arguments and is no column, as one row."""
    if node.function == pb.FUNCTION_NUMBER:
        return Cells.listing("number", [node.number])
    if node.function == pb.FUNCTION_TEXT:
        return Cells.listing("text", [node.text])
    return Cells.listing(node.text, [None if node.function == pb.FUNCTION_NULL else node.integer])


def _applied(node: pb.Expression, arguments: list[Cells], deadline: float) -> Cells:
    """A function that is NULL where any argument is. The caller sees to that."""
    function, first, last = node.function, arguments[0], arguments[-1]
    if arithmetic := numbers.UNARY.get(function) or numbers.BINARY.get(function):
        return Cells.of("number", arithmetic(*(each.floats() for each in arguments)))
    if function in numbers.ROUNDINGS:
        return Cells.of("number", numbers.rounded(node, first.floats()))
    if function in times.FUNCTIONS:
        return times.FUNCTIONS[function](node, *arguments)
    if function in texts.FUNCTIONS:
        kind, apply = texts.text_function(node)
        keys = [x.counts(_FARTHEST) if x.kind in NUMBERS else x.keys for x in arguments]
        return row_by_row(kind, apply, arguments=keys, deadline=deadline)
    match function:
        case pb.FUNCTION_IN | pb.FUNCTION_LOOKUP:
            return logic.looked_up(node, first)
        case pb.FUNCTION_CAST:
            return casts.cast(first, node.text, deadline)
        case pb.FUNCTION_SIMILARITY if first.kind in NUMBERS:
            return Cells.of("number", similarity.of_numbers(first.floats(), last.floats()))
        case pb.FUNCTION_SIMILARITY:
            scores = similarity.of_texts(node, left=first.keys, right=last.keys, deadline=deadline)
            return Cells.of("number", scores)
    raise NotImplementedError("A function has no implementation. A test checks that each has one.")
