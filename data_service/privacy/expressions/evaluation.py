"""Computing an expression on a batch of rows.

Each row's result depends on that row alone, which the bounds on sensitivity rely on.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apexdp._services.expressions import NUMBERS, TIMES, text_function
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.table import seconds_left
from data_service.privacy.expressions import calendar, similarity

_ARITHMETIC: dict[int, Callable[..., Any]] = {
    pb.FUNCTION_ADD: np.add,
    pb.FUNCTION_SUBTRACT: np.subtract,
    pb.FUNCTION_MULTIPLY: np.multiply,
    pb.FUNCTION_DIVIDE: lambda a, b: np.where(b == 0, np.nan, a / b),
    pb.FUNCTION_MODULO: np.fmod,
    pb.FUNCTION_ABS: np.abs,
}


class Cells(NamedTuple):
    """The values of a column or an expression, for a batch of rows."""

    kind: str  # the name of their type
    keys: NDArray[Any]  # the values. Where `null` is true, this holds any value of the type.
    null: NDArray[np.bool_]


def evaluate(
    node: pb.Expression, columns: Mapping[str, Cells], size: int, deadline: float
) -> Cells:
    """An expression's values on `size` rows, given the values of the columns that it reads.

    `node` must have passed the type check of `type_of`. A result is NULL if any argument is, or if
    it would be NaN.
    """
    if node.function == pb.FUNCTION_COLUMN:
        return columns[node.text]
    arguments = [
        evaluate(node=argument, columns=columns, size=size, deadline=deadline)
        for argument in node.arguments
    ]
    seconds_left(deadline)
    with np.errstate(all="ignore"):
        kind, keys = _apply(node, arguments, size, deadline=deadline)
    null = np.isnan(keys) if kind == "number" else np.zeros(size, np.bool_)
    for argument in arguments:
        null |= argument.null
    return Cells(kind, keys, null)


def _apply(
    node: pb.Expression, arguments: list[Cells], size: int, deadline: float
) -> tuple[str, NDArray[Any]]:
    """The type and the values of one function of evaluated arguments. The caller handles NULLs."""
    if node.function == pb.FUNCTION_NUMBER:
        return "number", np.full(size, node.number)
    if node.function == pb.FUNCTION_TEXT:
        return "text", np.array([node.text], object).repeat(size)
    if node.function in _ARITHMETIC:
        return "number", _ARITHMETIC[node.function](*map(_floats, arguments))
    first, last = arguments[0], arguments[-1]
    match node.function:
        case pb.FUNCTION_ELAPSED:
            unit = calendar.DAY if first.kind == last.kind == "date" else calendar.SECOND
            return "number", (_instants(first) - _instants(last)) / unit
        case pb.FUNCTION_COMPARE:
            a, b = (_instants(each) if each.kind in TIMES else each.keys for each in arguments)
            return "integer", (a > b).astype(np.int64) - (a < b)
        case pb.FUNCTION_LOWER | pb.FUNCTION_UPPER | pb.FUNCTION_LENGTH | pb.FUNCTION_LIKE:
            kind, function = text_function(node)
            values = np.zeros(size, object if kind == "text" else np.int64)
            for at, text in enumerate(first.keys):
                seconds_left(deadline)  # checked for every text, since one may be long
                values[at] = function(text)
            return kind, values
        case pb.FUNCTION_EXTRACT:
            return "integer", calendar.extract(node.text, _instants(first))
        case pb.FUNCTION_TRUNCATE:
            starts = calendar.truncate(node.text, _instants(first))
            return first.kind, starts // calendar.DAY if first.kind == "date" else starts
        case pb.FUNCTION_SIMILARITY if first.kind in NUMBERS:
            return "number", similarity.of_numbers(_floats(first), _floats(last))
        case pb.FUNCTION_SIMILARITY:
            scores = similarity.of_texts(node, left=first.keys, right=last.keys, deadline=deadline)
            return "number", scores
    raise NotImplementedError("A function has no implementation. A test checks that each has one.")


def _floats(cells: Cells) -> NDArray[np.float64]:
    return cells.keys.astype(np.float64)


def _instants(cells: Cells) -> NDArray[np.int64]:
    return cells.keys * calendar.DAY if cells.kind == "date" else cells.keys
