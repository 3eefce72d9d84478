"""The syntax tree: what a query says, before any name is looked up in the schema.

A query is a `Select` or a `BinQuery`. Its expressions are `Node`s, which know their position in the
text, so that an error can point at them.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from apexdp._common.schema import Constant


class Fault(Exception):
    """A mistake in a query. `place` is the offset in the text at which it was found."""

    def __init__(self, place: int, message: str) -> None:
        super().__init__(message)
        self.place = place

    def shown_in(self, text: str) -> str:
        """The message, followed by the query's line with a caret under the mistake."""
        start = text.rfind("\n", 0, self.place) + 1
        column = self.place - start
        line = text[max(start, self.place - 50) : self.place + 30].partition("\n")[0]
        visible = "".join(char if char.isprintable() else " " for char in line)
        number = text.count("\n", 0, start) + 1
        caret = " " * min(column, 50) + "^"
        return f"{self} (line {number}, column {column + 1})\n  {visible}\n  {caret}"


class Interval(NamedTuple):
    """A length of time, as in INTERVAL '7 days'. The unit is singular and in lower case."""

    length: Decimal
    unit: str


@dataclass(slots=True)
class Node:
    """The base of all expressions. This one was written as `text[start:end]`."""

    start: int
    end: int


@dataclass(slots=True)
class Name(Node):
    """The name of a column, a table or an alias. `table` is set for `table.column`."""

    name: str
    table: str | None = None


@dataclass(slots=True)
class Literal(Node):
    """A constant. The value None is NULL."""

    value: Constant | Interval | None


@dataclass(slots=True)
class Call(Node):
    """A call of a function or an aggregate. Arithmetic, LIKE and ILIKE are calls too."""

    function: str  # in capitals, or an arithmetic sign
    arguments: list[Node]  # empty for COUNT(*)


@dataclass(slots=True)
class Comparison(Node):
    """A test of one value. `right` lists what it is compared with: nothing for IS NULL."""

    left: Node
    operator: str  # one of = <> < <= > >=, BETWEEN, IN or IS NULL
    right: list[Node]


@dataclass(slots=True)
class Junction(Node):
    """Conditions joined by AND if `every` is true, and otherwise by OR."""

    every: bool
    parts: list[Node]


@dataclass(slots=True)
class Negation(Node):
    """NOT, applied to a condition."""

    part: Node


@dataclass(slots=True)
class Amount(Node):
    """A number in a clause such as ERROR or LIMIT. `percent` says that a % sign follows it."""

    number: Decimal
    percent: bool


class Bin(NamedTuple):
    """One entry in a BIN query's braces: a condition, and the label given to it with AS."""

    condition: Node
    label: str | None


class Having(NamedTuple):
    """A HAVING clause. `within` is the error allowed when comparing with the threshold."""

    aggregate: Node
    operator: str
    threshold: Amount
    within: Amount | None


class Limit(NamedTuple):
    """A LIMIT clause: how many bins to choose, and the error allowed in ranking them."""

    bins: Amount
    within: Amount | None


class SortKey(NamedTuple):
    """One key of an ORDER BY clause."""

    by: Node
    descending: bool


class Accuracy(NamedTuple):
    """The ERROR, CONFIDENCE and MIN COUNT clauses that end a query."""

    error: Amount
    confidence: Amount | None
    min_count: Amount | None


class BinQuery(NamedTuple):
    """A query of the form `BIN dataset ON aggregate WHERE W = {...}`, which lists its bins."""

    dataset: Name
    aggregate: Node
    bins: list[Bin]
    having: Having | None
    ordering: list[SortKey]
    limit: Limit | None
    accuracy: Accuracy


class Item(NamedTuple):
    """One expression in a SELECT list, with its alias."""

    value: Node
    alias: str | None


class Table(NamedTuple):
    """A table named in FROM or JOIN, with its alias."""

    name: Name
    alias: str | None


class Join(NamedTuple):
    """A JOIN clause. `inner` is false for LEFT JOIN, and `on` is None if ON is left out."""

    table: Table
    inner: bool
    on: Node | None


class Select(NamedTuple):
    """A SELECT query, with one field for each of its clauses."""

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
