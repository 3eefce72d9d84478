"""Comparisons, three-valued logic, and the functions that choose among values.

Every argument is computed for every row, so the time does not show which branch a row took.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from apexdp._services.expressions.batches import DTYPES, LISTS, TEXTS, Cells, Flags, aligned
from apexdp.v1 import workload_pb2 as pb


def holds(condition: Cells) -> Flags:
    """Where a condition is true, and so neither false nor NULL."""
    return condition.keys.astype(np.bool_) & ~condition.null


def chosen(first: Flags, a: Cells, b: Cells) -> Cells:
    """The value of `a` where `first` is true, and elsewhere that of `b`."""
    a, b = aligned(a, b)
    return Cells(a.kind, np.where(first, a.keys, b.keys), np.where(first, a.null, b.null))


def looked_up(node: pb.Expression, a: Cells) -> Cells:
    """IN or LOOKUP, for values that are not NULL."""
    keys = getattr(node.keys, LISTS[a.kind])[:]
    if a.kind in TEXTS:
        numbers = {key: at for at, key in enumerate(keys)}
        places = np.array([numbers.get(text, len(keys)) for text in a.keys], np.int64)
    else:
        listed = np.array(keys, DTYPES[a.kind])
        places = np.searchsorted(listed, a.keys)
        places[np.append(listed, 0)[places] != a.keys] = len(keys)
    if node.function == pb.FUNCTION_IN:
        return Cells.of("boolean", places < len(keys))
    values = Cells.listing(node.text, [*getattr(node.values, LISTS[node.text]), None])
    return Cells(node.text, values.keys[places], values.null[places])


def _compared(test: Callable[..., Any], a: Cells, b: Cells) -> Cells:
    a, b = aligned(a, b)
    return Cells("boolean", test(a.keys, b.keys).astype(np.int64), a.null | b.null)


_equal, _less = partial(_compared, np.equal), partial(_compared, np.less)


def _order(a: Cells, b: Cells) -> Cells:
    return Cells("integer", _less(b, a).keys - _less(a, b).keys, a.null | b.null)


def _junction(deciding: int, a: Cells, b: Cells) -> Cells:
    """AND if `deciding` is 0, and OR if it is 1: the value that decides even against a NULL."""
    decided = (a.keys == deciding) & ~a.null | (b.keys == deciding) & ~b.null
    return Cells("boolean", (decided == deciding).astype(np.int64), ~decided & (a.null | b.null))


def _distinct(a: Cells, b: Cells) -> Cells:
    return Cells.of("boolean", ~(holds(_equal(a, b)) | a.null & b.null))


def _clamped(a: Cells, low: Cells, high: Cells) -> Cells:
    raised = chosen(holds(_less(a, low)), low, a)
    lowered = chosen(holds(_less(high, raised)), high, raised)
    return lowered._replace(null=a.null | low.null | high.null)


# Each of these takes its arguments' values, and decides for itself where it is NULL.
FUNCTIONS: dict[int, Callable[..., Cells]] = {
    pb.FUNCTION_COMPARE: _order,
    pb.FUNCTION_EQUAL: _equal,
    pb.FUNCTION_LESS: _less,
    pb.FUNCTION_AT_MOST: partial(_compared, np.less_equal),
    pb.FUNCTION_NOT: lambda a: Cells("boolean", (a.keys == 0).astype(np.int64), a.null),
    pb.FUNCTION_IS_NULL: lambda a: Cells.of("boolean", a.null),
    pb.FUNCTION_DISTINCT: _distinct,
    pb.FUNCTION_NULLIF: lambda a, b: a._replace(null=a.null | holds(_equal(a, b))),
    pb.FUNCTION_CLAMP: _clamped,
}
# These take two arguments or more, and combine them two at a time.
FOLDS: dict[int, Callable[[Cells, Cells], Cells]] = {
    pb.FUNCTION_AND: partial(_junction, 0),
    pb.FUNCTION_OR: partial(_junction, 1),
    pb.FUNCTION_COALESCE: lambda a, b: chosen(a.null, b, a),
    pb.FUNCTION_LEAST: lambda a, b: chosen(a.null | holds(_less(b, a)), b, a),
    pb.FUNCTION_GREATEST: lambda a, b: chosen(a.null | holds(_less(a, b)), b, a),
}
