"""What a query says, before any name is looked up. Each node knows its place in the text."""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from apexdp._common.schema import Constant


class Fault(Exception):
    """A mistake at one place in a query's text."""

    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place

    def shown_in(self, text: str) -> str:
        """The message, then the line with a caret under the place."""
        start = text.rfind("\n", 0, self.place) + 1
        column = self.place - start
        line = text[max(start, self.place - 50) : self.place + 30].partition("\n")[0]
        visible = "".join(char if char.isprintable() else " " for char in line)
        number = text.count("\n", 0, start) + 1
        caret = " " * min(column, 50) + "^"
        return f"{self} (line {number}, column {column + 1})\n  {visible}\n  {caret}"


class Interval(NamedTuple):
    length: Decimal
    unit: str


@dataclass(slots=True)
class Node:
    start: int
    end: int


@dataclass(slots=True)
class Name(Node):
    name: str
    table: str | None = None


@dataclass(slots=True)
class Literal(Node):
    value: Constant | Interval | None


@dataclass(slots=True)
class Call(Node):
    function: str  # in capitals, or an arithmetic sign
    arguments: list[Node]  # none for (*)


@dataclass(slots=True)
class Comparison(Node):
    left: Node
    operator: str  # one of = <> < <= > >=, BETWEEN, IN or IS NULL
    right: list[Node]


@dataclass(slots=True)
class Junction(Node):
    every: bool
    parts: list[Node]


@dataclass(slots=True)
class Negation(Node):
    part: Node


@dataclass(slots=True)
class Amount(Node):
    number: Decimal
    percent: bool


class Bin(NamedTuple):
    condition: Node
    label: str | None


class Having(NamedTuple):
    aggregate: Node
    operator: str
    threshold: Amount
    within: Amount | None


class Limit(NamedTuple):
    bins: Amount
    within: Amount | None


class SortKey(NamedTuple):
    by: Node
    descending: bool


class Accuracy(NamedTuple):
    error: Amount
    confidence: Amount | None
    min_count: Amount | None


class BinQuery(NamedTuple):
    dataset: Name
    aggregate: Node
    bins: list[Bin]
    having: Having | None
    ordering: list[SortKey]
    limit: Limit | None
    accuracy: Accuracy


class Item(NamedTuple):
    value: Node
    alias: str | None


class Table(NamedTuple):
    name: Name
    alias: str | None


class Join(NamedTuple):
    table: Table
    inner: bool
    on: Node | None


class Select(NamedTuple):
    items: list[Item]
    table: Table
    joins: list[Join]
    where: Node | None
    grouping: list[Node]
    having: Having | None
    ordering: list[SortKey]
    limit: Limit | None
    accuracy: Accuracy | None


Statement: TypeAlias = BinQuery | Select

OTHER_JOIN = (
    "A join could turn one row into many, so the only joins are to the look-up tables that the "
    "owner declared, with JOIN or LEFT JOIN on their key."
)
