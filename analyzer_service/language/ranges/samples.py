"""Evaluates expressions on the values that a row could have, within a limit on work."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from analyzer_service.language.ranges.extents import Extent, Keys
from apexdp._services import expressions
from apexdp._services.expressions import (
    TEXTS,
    TIMES,
    Cells,
    formats,
    grain_of,
    parts,
    text_size,
    texts,
)
from apexdp._services.expressions.calendar import DAY
from apexdp.v1 import workload_pb2 as pb

# The first day of 28 years that hold every layout that a year can have.
_CYCLE_START, _CYCLE_DAYS = 10_957, 10_227
# After how many days the parts of a time repeat. The others, but for years, take the whole cycle.
_PERIODS = {"second": 1, "minute": 1, "hour": 1, "dow": 7, "isodow": 7}

# Work is counted in operations on one number.
_CALL = 300
_COSTS = {
    **dict.fromkeys([*texts.FUNCTIONS, pb.FUNCTION_CAST, pb.FUNCTION_FORMAT], 15),
    pb.FUNCTION_LIKE: 50,
    pb.FUNCTION_SIMILARITY: 20_000,
}


class Work:
    """A limit on work. Once it is reached, results get less precise, but they stay true."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.done = 0
        self.ran_out = False  # some work was left undone

    def allows(self, amount: int) -> bool:
        """Count some work, unless it would pass the limit."""
        if fits := self.done + amount <= self.most:
            self.done += amount
        self.ran_out |= not fits
        return fits

    def evaluate(self, node: pb.Expression, columns: Mapping[str, Cells]) -> Cells | None:
        """An expression's values on a batch, or None if that is too much work."""
        size = max((len(each.keys) for each in columns.values()), default=1)
        if not self.allows(cost(node, size) + size * _characters(node, columns) // 2):
            return None
        return expressions.evaluate(node, columns, size)


def cost(node: pb.Expression, size: int) -> int:
    """The work of evaluating an expression on so many rows."""
    return sum(_CALL + x.keys.ByteSize() + size * _COSTS.get(x.function, 1) for x in parts(node))


def _characters(node: pb.Expression, columns: Mapping[str, Cells]) -> int:
    """The most characters that the parts of an expression read and write for one row."""
    kinds = {name: each.kind for name, each in columns.items()}
    cells = (each.keys for each in columns.values() if each.kind in TEXTS)
    longest = max((max(map(len, keys), default=0) for keys in cells), default=0)
    sizes = (text_size(x, kinds) for x in parts(node) if x.function in _COSTS)
    return math.ceil(sum(max(each.growth, 1) * longest + each.extra for each in sizes))


def column(name: str) -> pb.Expression:
    """The expression that reads a column."""
    return pb.Expression(function=pb.FUNCTION_COLUMN, text=name)


def columns_in(node: pb.Expression) -> Counter[str]:
    """How often an expression reads each column."""
    return Counter(each.text for each in parts(node) if each.function == pb.FUNCTION_COLUMN)


def with_arguments(node: pb.Expression, arguments: Sequence[pb.Expression]) -> pb.Expression:
    """The same function of other arguments."""
    fields = {field.name: value for field, value in node.ListFields()}
    return pb.Expression(**{**fields, "arguments": arguments})


def replaced(node: pb.Expression, part: pb.Expression, name: str) -> pb.Expression:
    """An expression in which a column of this name stands for every occurrence of a part."""
    if node == part:
        return column(name)
    return with_arguments(node, [replaced(each, part, name) for each in node.arguments])


def readers(node: pb.Expression, name: str) -> list[pb.Expression]:
    """The parts of an expression that take a column as an argument, or else the expression."""
    wanted = column(name)
    return [each for each in parts(node) if wanted in each.arguments] or [node]


def grain(kind: str, functions: Sequence[pb.Expression]) -> int:
    """How many adjacent keys of a type these functions all treat alike, in blocks from 0 on."""
    return min(map(grain_of, functions)) if kind == "timestamp" else 1


def period(functions: Sequence[pb.Expression]) -> int | None:
    """In how many days from `_CYCLE_START` these functions of a time show all that they can.

    It is None if they tell years apart.
    """
    needed: list[str] = []
    for each in functions:
        if each.function == pb.FUNCTION_FORMAT:
            needed += [formats.FIELDS[code].part for code in formats.codes_in(each.text)]
        else:
            needed.append(each.text if each.function == pb.FUNCTION_EXTRACT else "year")
    if {"year", "isoyear"} & set(needed):
        return None
    return max((_PERIODS.get(part, _CYCLE_DAYS) for part in needed), default=1)


def stand_ins(extent: Extent, functions: Sequence[pb.Expression], most: int) -> Keys | None:
    """At most `most` keys on which these functions give all that they can on an extent, or None.

    For a time, there is one key for each day or hour, if the functions read no more than that.
    """
    if extent.kind in TIMES and extent.values is None:
        step, day = grain(extent.kind, functions), DAY if extent.kind == "timestamp" else 1
        low, high = extent.low, extent.high
        if (days := period(functions)) and high - low >= days * day:
            low, high = _CYCLE_START * day, (_CYCLE_START + days) * day - 1
        if not high - low < most * step:
            return None
        keys: Keys = np.maximum(np.arange(low // step, high // step + 1) * step, low)
        return keys
    return extent.listed() if extent.size <= most else None


def combinations(
    choices: Sequence[tuple[Extent, Sequence[pb.Expression]]], most: int, *, signed_zero: bool
) -> list[Cells] | None:
    """A batch with every combination of some extents' values, or None if there are over `most`.

    Each extent comes with the functions that read it. With `signed_zero`, -0.0 stands beside 0.0.
    """
    batches: list[Cells] = []
    size = 1
    for extent, functions in choices:
        keys = stand_ins(extent, functions, most // max(size, 1))
        if keys is None:
            return None
        if signed_zero and extent.kind == "number" and 0 in keys:
            keys = np.append(keys, -0.0)
        null = np.arange(len(keys) + extent.null) == len(keys)
        filler = Cells.listing(extent.kind, [None] * extent.null).keys
        batches.append(Cells(extent.kind, np.concatenate([keys, filler]), null))
        size *= len(null)
    crossed = []
    for at, (kind, keys, null) in enumerate(batches):
        run = math.prod(len(each.keys) for each in batches[at + 1 :])
        places = np.arange(size) // max(run, 1) % max(len(keys), 1)
        crossed.append(Cells(kind, keys[places], null[places]))
    return crossed
