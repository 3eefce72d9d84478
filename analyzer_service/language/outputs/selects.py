"""Binds a SELECT's items, and the clauses that follow GROUP BY."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

from analyzer_service.language.outputs import calls, limits
from analyzer_service.language.outputs.formulas import Formulas
from analyzer_service.language.syntax import (
    Amount,
    Fault,
    Item,
    Literal,
    Name,
    Node,
    Select,
    Star,
)
from analyzer_service.query.stages import Column, Distinct, Filter, Slice, Sort, Stage, Step
from apexdp._errors import excerpt


class Input(NamedTuple):
    """A column of the noisy table: a key of GROUP BY, an aggregate, or GROUPING(...)."""

    index: int  # type: ignore[assignment]  # it hides a method of tuples
    kind: str
    noisy: bool
    seconds: int | None = None  # in its unit, if it is a length of time
    width: int = 0  # the most bytes of a text


def bind_stage(
    select: Select,
    resolve: Callable[[Node], Input | None],
    *,
    spelling: Callable[[Node], str],
    rows: int,
) -> Stage:
    """The steps that turn the noisy table of an aggregating SELECT into its result.

    `resolve` gives the table's column for a node, or None if it has none. It raises `Fault` for a
    column that is not grouped. The table has at most `rows` rows.
    """
    for node, _ in select.items:
        if isinstance(node, Star):
            raise Fault(
                node.start,
                "* would show the values of private rows. GROUP BY the columns that you want, and "
                "ask for COUNT(*).",
            )

    def given(node: Node) -> Column | None:
        if (found := resolve(node)) is None:
            return None
        kind = "text" if found.kind == "category" else found.kind
        return Column(str(found.index), kind, *found[2:])

    formulas = Formulas(given, limits.Work(rows), prefix="0:")
    filters = [("HAVING", select.having.condition)] if select.having else []
    return bind_clauses(select, formulas, filters=filters, spelling=spelling, shown=rows)


def bind_clauses(
    select: Select,
    formulas: Formulas,
    *,
    filters: Sequence[tuple[str, Node]],
    spelling: Callable[[Node], str],
    shown: int,
    depth: int = 0,
) -> Stage:
    """The stage for a SELECT without *, on a table that shows at most `shown` rows.

    `filters` are the clauses that apply before window functions, each with its condition.
    """
    first, work = select.items[0].value, formulas.work
    if len(select.items) > limits.MOST_COLUMNS:
        raise Fault(first.start, f"This has over {limits.MOST_COLUMNS:,} columns. Select fewer.")
    columns = []
    for node, alias in select.items:
        columns.append(formulas.column(node))
        if alias:
            formulas.aliases.setdefault(alias.casefold(), columns[-1])
    before = [
        Filter(calls.condition(formulas.plain_column(node, clause), node, clause), clause)
        for clause, node in filters
    ]
    after: list[Step] = []
    if select.qualify:
        column = formulas.column(select.qualify)
        after.append(Filter(calls.condition(column, select.qualify, "QUALIFY"), "QUALIFY"))
    if select.distinct:
        different = {column.name: column for column in columns}
        work.add(2 * limits.key_work(list(different.values())), select.distinct)
        after.append(Distinct(tuple(different)))
    if select.ordering:
        after.append(_sort(select, formulas, columns))
    if select.limit and (select.limit.rows or select.limit.offset):
        limit = _row_count(select.limit.rows, "LIMIT", least=1)
        after.append(Slice(_row_count(select.limit.offset, "OFFSET", least=0) or 0, limit))
        shown = min(shown, limit or shown)
    work.add((len(before) + len(after) + 1) * (limits.CLAUSE + len(columns)), first)
    limits.require_small_result(columns if depth else _beyond_labels(columns), shown, first)
    return Stage(
        steps=(*formulas.steps, *before, *formulas.window_steps, *after),
        names=[
            alias or (node.name if isinstance(node, Name) else spelling(node))
            for node, alias in select.items
        ],
        columns=columns,
        depth=depth,
        rows=work.rows,
        shown=shown,
        shares=frozenset(formulas.shares),
        work=work.done,
    )


def position(node: Node, items: Sequence[Item]) -> int | None:
    """The index of the item that a number in ORDER BY or GROUP BY stands for, or else None."""
    if not (isinstance(node, Literal) and isinstance(at := node.value, Decimal)):
        return None
    if not (1 <= at <= len(items) and at == int(at)):
        raise Fault(node.start, f"A position must be from 1 to {len(items)}.")
    return int(at) - 1


def _sort(select: Select, formulas: Formulas, columns: list[Column]) -> Sort:
    keys = []
    for key in select.ordering:
        if isinstance(key.by, Star):
            keys += [(key, column) for column in columns]
            continue
        at = position(key.by, select.items)
        column = _aliased(key.by, select.items, columns) if at is None else columns[at]
        if column is None and isinstance(key.by, Literal) and isinstance(key.by.value, str):
            raise Fault(
                key.by.start, "A text in single quotes sorts nothing. Write a name without them."
            )
        column = column or formulas.column(key.by)
        if select.distinct and all(column.name != each.name for each in columns):
            raise Fault(key.by.start, "With DISTINCT, rows sort only by what they show. SELECT it.")
        keys.append((key, column))
    return Sort(formulas.sort_keys(keys))


def _aliased(node: Node, items: Sequence[Item], columns: list[Column]) -> Column | None:
    """The column of the item whose alias a node is, or else None."""
    if not isinstance(node, Name) or node.table:
        return None
    wanted = node.name.casefold()
    pairs = zip(items, columns, strict=True)
    found = {column for item, column in pairs if (item.alias or "").casefold() == wanted}
    if len(found) > 1:
        raise Fault(node.start, f"Two items are called {excerpt(node.name)}. Rename one.")
    return next(iter(found), None)


def _row_count(amount: Amount | None, clause: str, *, least: int) -> int | None:
    if amount is None:
        return None
    number = amount.number
    if amount.percent or number < least or number != number.to_integral_value():
        raise Fault(amount.start, f"{clause} takes a whole number of rows, at least {least}.")
    return int(number.min(calls.MOST_ROWS))


def _beyond_labels(columns: list[Column]) -> list[Column]:
    """The columns, without the width of each key's first use: the limit on labels covers that."""
    names = [column.name for column in columns]
    return [
        column._replace(width=0) if column.is_given and names.index(column.name) == at else column
        for at, column in enumerate(columns)
    ]
