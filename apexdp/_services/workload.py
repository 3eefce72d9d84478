"""A workload message, checked and split into groups of bins that share columns.

A workload is a list of bins, and a bin is the set of rows that pass a condition. Each column that
the conditions mention is an axis, cut at the constants that they mention into slots. All values in
one slot pass the same conditions, so a row matters only by its slot on each axis.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from apexdp._common.limits import MAX_BINS, MAX_COLUMNS, MAX_NESTING, MAX_TESTS
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2


class MalformedWorkload(ValueError):
    """A workload message breaks the rules of its contract, or passes a limit."""


class Axis(NamedTuple):
    """A column cut into slots: NULL, below the first edge, and one from each edge on."""

    column: str
    edge_field: str | None  # None if there are no edges
    edges: Sequence[Key]
    expression: workload_pb2.Expression | None = None  # what is cut, if not the column

    @property
    def slots(self) -> int:
        """How many slots the axis has."""
        return len(self.edges) + 2

    @property
    def identity(self) -> str:
        """A name that two axes share only if they cut the same thing.

        The ledger compares axes of different queries by this. An expression is identified by its
        content, because `column` is then only a label that the compiler chose.
        """
        return self.column if self.expression is None else expression_name(self.expression)


def expression_name(expression: workload_pb2.Expression) -> str:
    """A name made from an expression's content. Ledgers store these, so it must never change.

    It starts with a line break, which no column's name has.
    """
    return "\n" + hashlib.sha256(expression.SerializeToString(deterministic=True)).hexdigest()


class Slots(NamedTuple):
    """The condition that a row's slot on an axis is in [b0, b1), or [b2, b3), and so on."""

    axis: int
    bounds: tuple[int, ...]

    @property
    def size(self) -> int:
        """How many tests the condition makes."""
        return 1


class Junction(NamedTuple):
    """An AND of conditions if `every`, or else an OR."""

    every: bool
    parts: tuple["Condition", ...]
    size: int  # tests in the whole tree

    @staticmethod
    def of(every: bool, parts: Sequence["Condition"]) -> "Junction":
        """The AND or the OR of these parts, with its size worked out."""
        return Junction(every, tuple(parts), 1 + sum(part.size for part in parts))


Condition: TypeAlias = Slots | Junction


def conjuncts(condition: Condition) -> tuple[Condition, ...]:
    """The parts of an AND. Any other condition is its own only part."""
    return condition.parts if isinstance(condition, Junction) and condition.every else (condition,)


@dataclass(frozen=True)
class Group:
    """Bins connected by shared columns. No other group mentions these columns."""

    axes: dict[int, Axis]  # by index in the workload, rising
    bins: list[int]
    conditions: list[Condition]

    @property
    def shape(self) -> tuple[int, ...]:
        """How many slots each axis has."""
        return tuple(axis.slots for axis in self.axes.values())


@dataclass(frozen=True)
class Workload:
    """A query's bins, in groups that share no column."""

    size: int  # how many bins
    groups: list[Group]

    @staticmethod
    def from_message(message: workload_pb2.Workload) -> "Workload":
        """Check and decode a message, or raise `MalformedWorkload`."""
        _require(0 < len(message.bins) <= MAX_BINS, "too few or too many bins")
        _require(len(message.axes) <= MAX_COLUMNS, "too many axes")
        _require(len(message.conditions) <= MAX_TESTS, "too many conditions")
        axes = [axis_of(axis) for axis in message.axes]
        _require(len({axis.column for axis in axes}) == len(axes), "a column has two axes")
        conditions, mentions = _conditions(message.conditions, axes)
        bins = list(message.bins)
        _require(max(bins) < len(conditions), "a bin has no condition")
        _require(sum(conditions[at].size for at in bins) <= MAX_TESTS, "too many tests")
        groups = _groups(axes, [conditions[at] for at in bins], [mentions[at] for at in bins])
        return Workload(len(bins), groups)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise MalformedWorkload(f"Malformed workload: {fault}.")


def _rising(values: Sequence[Key]) -> bool:
    return all(a < b for a, b in pairwise(values))


def axis_of(message: workload_pb2.Axis) -> Axis:
    """Check and decode one axis, or raise `MalformedWorkload`."""
    lists = [
        (field.name, list(edges)) for field, edges in message.ListFields() if field.is_repeated
    ]
    _require(len(lists) <= 1, "an axis has edges of two types")
    _require(not any(map(math.isnan, message.number_edges)), "an edge is not a number")
    axis = Axis(message.column, *lists[0]) if lists else Axis(message.column, None, [])
    _require(_rising(axis.edges), "edges do not rise")
    return axis._replace(expression=message.expression) if message.HasField("expression") else axis


def _conditions(
    messages: Sequence[workload_pb2.Condition], axes: list[Axis]
) -> tuple[list[Condition], list[int]]:
    """Each condition, and the axes that it mentions as a bit set."""
    conditions: list[Condition] = []
    mentions: list[int] = []
    depths: list[int] = []
    for message in messages:
        kind, operands = message.kind, tuple(message.operands[:])
        if kind == workload_pb2.CONDITION_KIND_SLOTS:
            axis = message.axis
            _require(axis < len(axes), "a condition has no axis")
            _require(len(operands) > 0 and len(operands) % 2 == 0, "slots are not in pairs")
            _require(_rising(operands) and operands[-1] <= axes[axis].slots, "no such slots")
            conditions.append(Slots(axis, operands))
            mentions.append(1 << axis)
            depths.append(0)
            continue
        every = kind == workload_pb2.CONDITION_KIND_ALL
        _require(every or kind == workload_pb2.CONDITION_KIND_ANY, "a condition has no kind")
        _require(max(operands, default=-1) < len(conditions), "a condition refers forward")
        mentioned = depth = 0
        for operand in operands:
            mentioned |= mentions[operand]
            depth = max(depth, depths[operand] + 1)
        _require(depth <= MAX_NESTING, "conditions nest too deeply")
        conditions.append(Junction.of(every, [conditions[operand] for operand in operands]))
        mentions.append(mentioned)
        depths.append(depth)
    return conditions, mentions


def _groups(axes: list[Axis], conditions: list[Condition], mentions: list[int]) -> list[Group]:
    connected: list[int] = []
    for mentioned in dict.fromkeys(filter(None, mentions)):
        touched = sum(other for other in connected if other & mentioned)
        connected = [other for other in connected if not other & mentioned]
        connected.append(mentioned | touched)
    groups = [
        Group({at: axis for at, axis in enumerate(axes) if members >> at & 1}, [], [])
        for members in sorted(connected) or [0]
    ]
    group_of_axis = {at: group for group in groups for at in group.axes}
    # A total mentions no column. It joins the smallest group, whose cells add up to it best.
    smallest = min(groups, key=lambda group: math.prod(group.shape))
    for index, (condition, mentioned) in enumerate(zip(conditions, mentions, strict=True)):
        group = group_of_axis.get(mentioned.bit_length() - 1, smallest)
        group.bins.append(index)
        group.conditions.append(condition)
    return groups
