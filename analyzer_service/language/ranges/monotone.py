"""Inverts expressions that only rise or only fall, such as FLOOR(age / 10) or the year of a date.

A range of their results comes from one range of their input. Its ends are found by bisection with
the data service's own code, so they are exact whatever floats round to.
"""

from collections.abc import Sequence

import numpy as np

from analyzer_service.language.ranges.extents import ENDS, Keys
from analyzer_service.language.ranges.samples import Work, cost, replaced
from apexdp._common.schema import TYPES
from apexdp._services.cells import Ints
from apexdp._services.expressions import Cells, evaluate
from apexdp._services.values import DOMAINS, Key, ValueSet
from apexdp.v1 import workload_pb2 as pb

_RISING = (
    *(pb.FUNCTION_FLOOR, pb.FUNCTION_CEIL, pb.FUNCTION_ROUND, pb.FUNCTION_ROUND_TO_ZERO),
    *(pb.FUNCTION_SIGN, pb.FUNCTION_TRUNCATE),
)
_BITS = 64
_INFINITY = 0x7FF << 52  # the bits of that float


def input_of(node: pb.Expression) -> pb.Expression:
    """The innermost part of an expression with which it only rises or only falls."""
    given = node.arguments
    match node.function:
        case function if function in _RISING:
            return input_of(given[0])
        case pb.FUNCTION_EXTRACT if node.text == "year":
            return input_of(given[0])
        case pb.FUNCTION_CAST if node.text not in ("text", "boolean"):
            return input_of(given[0])
        case pb.FUNCTION_ADD | pb.FUNCTION_SUBTRACT | pb.FUNCTION_MULTIPLY | pb.FUNCTION_DIVIDE:
            if given[1].function == pb.FUNCTION_NUMBER:
                return input_of(given[0])
            if given[0].function == pb.FUNCTION_NUMBER and node.function != pb.FUNCTION_DIVIDE:
                return input_of(given[1])
    return node


def sources(
    node: pb.Expression, kind: str, results: Sequence[ValueSet], work: Work
) -> list[ValueSet] | None:
    """For each set of an expression's results, the values of `input_of(node)` that give them.

    `kind` is the input's type. The result is None if that is a text, if some value of it gives
    NULL, or if this is too much work.
    """
    edges = sorted({edge for each in results for edge in each.edges})
    function = replaced(node, input_of(node), "x")
    if kind not in ENDS or not work.allows((_BITS + 2) * cost(function, len(edges))):
        return None

    def result_at(ranks: Ints) -> Cells:
        return evaluate(function, {"x": Cells.of(kind, _keys(kind, ranks))}, len(ranks))

    least, greatest = (-_INFINITY, _INFINITY) if kind == "number" else ENDS[kind]
    ends = result_at(np.array([least, greatest]))
    if ends.null.any():  # these functions give NULL in between only if they do at an end
        return None
    rising = bool(ends.keys[0] <= ends.keys[1])
    wanted = np.array(edges, ends.keys.dtype)
    low, high = np.full(len(edges), least), np.full(len(edges), greatest)
    for _ in range(_BITS):  # for the first input at which the result has passed each edge
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        passed = (result_at(middle).keys >= wanted) == rising
        low, high = np.where(passed, low, middle + (low < high)), np.where(passed, middle, high)
    domain, reached = DOMAINS[TYPES[kind]], (ends.keys[1] >= wanted) == rising
    crossings: dict[Key, Key] = {
        edge: None if not found else domain.least if rank == least else key
        for edge, found, rank, key in zip(
            edges, reached.tolist(), high.tolist(), _keys(kind, high).tolist(), strict=True
        )
    }

    def source(values: ValueSet) -> ValueSet:
        # Every input at which the result passes an edge is an edge, and two at one place cancel.
        found = [crossings[edge] for edge in values.edges]
        found += [domain.least] if not rising and len(found) % 2 else []
        kept: set[Key] = set()
        for key in found:
            kept ^= {key}
        return ValueSet(tuple(sorted(kept - {None})), values.null)

    return [*map(source, results)]


def _keys(kind: str, ranks: Ints) -> Keys:
    """The keys at some places in their order. The bits of a positive float count its place."""
    return np.copysign(np.abs(ranks).view(np.float64), ranks) if kind == "number" else ranks
