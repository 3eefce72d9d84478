"""The syntax tree: what a query says, before any name is looked up in the schema.

A query is a `Select` or a `BinQuery`. Its expressions are `Node`s, which know their position in the
text, so that an error can point at them.
"""

from collections.abc import Iterator, Sequence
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
class Star(Node):
    """The * of `SELECT *`, or of `SELECT table.*`."""

    table: str | None = None


@dataclass(slots=True)
class Call(Node):
    """A call of a function or an aggregate, under the name that the query uses for it.

    Operators and other special syntax are calls too:

        a + b, and - * / % // ||       the sign, with [a, b]. -a is 0 - a
        a ^ b, a ** b                  POWER, with [a, b]
        a LIKE p, a ILIKE p            LIKE or ILIKE, with [a, p]
        a IS DISTINCT FROM b           IS DISTINCT FROM, with [a, b]
        a IS TRUE, a IS FALSE          IS TRUE or IS FALSE, with [a]
        CASE WHEN c THEN v ... END     CASE, with [c, v, ..., the ELSE value or NULL]
        CAST(a AS t), a::t, TRY_CAST   CAST, with [a, the text of a column type such as 'integer'].
                                       DECIMAL(p, s) is 'number' with s as a third argument
        EXTRACT(part FROM a)           EXTRACT, with [part as a name or a text, a]
        SUBSTRING(a FROM i FOR n)      SUBSTRING, with [a, i, n]
        POSITION(b IN a)               STRPOS, with [a, b]
        TRIM(LEADING b FROM a)         LTRIM, with [a, b]. Likewise RTRIM and TRIM
        F(q) WITHIN GROUP (ORDER BY a) F, with [a, q]. DESC makes q into 1 - q
        EXISTS (SELECT ...)            EXISTS, with [the subquery]
    """

    function: str  # in capitals
    arguments: list[Node]  # empty for COUNT(*)
    distinct: bool = False  # DISTINCT comes before the arguments
    filter: Node | None = None  # the condition of FILTER (WHERE ...)
    window: "Window | None" = None


@dataclass(slots=True)
class Subquery(Node):
    """A SELECT in parentheses. After IN, it is the only entry of the comparison's `right`."""

    select: "Select"


@dataclass(slots=True)
class GroupingSets(Node):
    """ROLLUP, CUBE or GROUPING SETS in a GROUP BY, as the sets that it stands for."""

    sets: list[list[Node]]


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
    """A HAVING clause. `within` is the error allowed when comparing with a threshold.

    A threshold that is a share of rows, as in `COUNT(*) > 10%`, is an `Amount` in the condition.
    """

    condition: Node
    within: Amount | None


class Limit(NamedTuple):
    """LIMIT and OFFSET: the rows to keep, the error allowed in ranking, and the rows to skip."""

    rows: Amount | None
    within: Amount | None
    offset: Amount | None = None


class SortKey(NamedTuple):
    """One key of an ORDER BY clause."""

    by: Node
    descending: bool
    nulls_first: bool = False  # NULLs come last in both directions, unless the query says otherwise


class Frame(NamedTuple):
    """The rows that a window function reads, as offsets from the current row.

    An offset is negative for PRECEDING, 0 for CURRENT ROW, and None for UNBOUNDED.
    """

    by_rows: bool  # ROWS, and not RANGE
    first: int | None
    last: int | None


class Window(NamedTuple):
    """The OVER clause of a window function."""

    partition: list[Node]
    ordering: list[SortKey]
    frame: Frame | None


class Accuracy(NamedTuple):
    """The clauses that end a query. It has ERROR, in one of its two forms, or SPEND, or both."""

    error: Amount | None  # ERROR 100
    confidence: Amount | None
    min_count: Amount | None
    errors: Sequence[tuple[Name, Amount]] = ()  # ERROR (n = 100, mean_age = 0.5)
    spend: Amount | None = None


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
    """A table or a subquery in FROM or JOIN, with its alias and any new names for its columns."""

    name: Name | Subquery
    alias: str | None
    columns: Sequence[str] = ()


class Join(NamedTuple):
    """A JOIN clause. `inner` is false for LEFT JOIN, and `on` is None if ON is left out."""

    table: Table
    inner: bool
    on: Node | None
    using: Sequence[Name] = ()
    comma: bool = False  # a comma or CROSS JOIN, so that its condition must be in WHERE


class Select(NamedTuple):
    """A SELECT query, with one field for each of its clauses."""

    items: list[Item]
    table: Table
    joins: list[Join]
    where: Node | None
    grouping: list[Node]  # GROUP BY ALL is a single `Star`
    having: Having | None
    ordering: list[SortKey]  # ORDER BY ALL is a single key whose node is a `Star`
    limit: Limit | None
    accuracy: Accuracy | None  # only the outermost SELECT has one
    distinct: Node | None = None  # the place of the word, in SELECT DISTINCT
    qualify: Node | None = None
    ctes: Sequence[Table] = ()  # of WITH. Each is a subquery with an alias


Statement: TypeAlias = BinQuery | Select

OTHER_JOIN = (
    "A join could turn one row into many, so the only joins are to the look-up tables that the "
    "owner declared, with JOIN or LEFT JOIN on their key."
)


def children(node: Node) -> list[Node]:
    """The expressions directly inside a node. It does not look inside a subquery."""
    match node:
        case Call(window=window):
            over = [*window.partition, *(key.by for key in window.ordering)] if window else []
            return [*node.arguments, *filter(None, [node.filter]), *over]
        case Comparison():
            return [node.left, *node.right]
        case Junction():
            return node.parts
        case Negation():
            return [node.part]
        case GroupingSets():
            return [each for members in node.sets for each in members]
    return []


def walk(node: Node) -> Iterator[Node]:
    """A node and every expression inside it, in the order of the text."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(children(node))
