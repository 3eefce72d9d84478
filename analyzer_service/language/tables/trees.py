"""Copies, compares and takes apart the expressions of the syntax tree."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeGuard

from analyzer_service.language import syntax
from analyzer_service.language.syntax import Call, Literal, Name, Node, Select, children, walk
from analyzer_service.query.aggregates import AGGREGATE_NAMES


def mapped(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of a node, with `change` applied to each expression directly inside it."""
    match node:
        case Call(window=window):
            if window:
                window = window._replace(
                    partition=[*map(change, window.partition)],
                    ordering=[key._replace(by=change(key.by)) for key in window.ordering],
                )
            arguments, condition = [*map(change, node.arguments)], node.filter
            condition = condition and change(condition)
            return replace(node, arguments=arguments, filter=condition, window=window)
        case syntax.Comparison():
            return replace(node, left=change(node.left), right=[*map(change, node.right)])
        case syntax.Junction():
            return replace(node, parts=[*map(change, node.parts)])
        case syntax.Negation():
            return replace(node, part=change(node.part))
        case syntax.GroupingSets():
            return replace(node, sets=[[*map(change, members)] for members in node.sets])
    return node


def mapped_clauses(select: Select, change: Callable[[Node], Node]) -> Select:
    """A copy of a SELECT, with `change` applied to the expressions of all but FROM and WHERE."""
    having = select.having
    return select._replace(
        items=[item._replace(value=change(item.value)) for item in select.items],
        grouping=[*map(change, select.grouping)],
        having=having and having._replace(condition=change(having.condition)),
        qualify=select.qualify and change(select.qualify),
        ordering=[key._replace(by=change(key.by)) for key in select.ordering],
    )


def clause_nodes(select: Select) -> Iterator[Node]:
    """Every expression, at any depth, in the clauses of a SELECT other than FROM and WHERE."""
    having = select.having.condition if select.having else None
    tops = [*(item.value for item in select.items), *select.grouping, having, select.qualify]
    for top in [*filter(None, tops), *(key.by for key in select.ordering)]:
        yield from walk(top)


def is_aggregate(node: Node) -> TypeGuard[Call]:
    """Whether a node calls an aggregate, without OVER."""
    return isinstance(node, Call) and node.function in AGGREGATE_NAMES and not node.window


def makes_groups(select: Select) -> bool:
    """Whether a SELECT has GROUP BY, HAVING or an aggregate."""
    return bool(select.grouping or select.having) or any(map(is_aggregate, clause_nodes(select)))


def conjuncts(condition: Node | None) -> list[Node]:
    """The conditions that AND joins, in the order of the text."""
    found, waiting = [], [condition] if condition else []
    while waiting:
        if isinstance(node := waiting.pop(), syntax.Junction) and node.every:
            waiting += reversed(node.parts)
        else:
            found.append(node)
    return found


def tables_in(node: Node) -> set[str | None]:
    """The tables whose columns an expression names."""
    return {each.table for each in walk(node) if isinstance(each, Name) and each.table}


def is_not_null(node: Node) -> Node:
    """The condition `node IS NOT NULL`, at the node's place."""
    test = syntax.Comparison(node.start, node.end, node, "IS NULL", [])
    return syntax.Negation(node.start, node.end, test)


def shape(node: Node, *, tables: bool = True) -> tuple[object, ...]:
    """A key that is equal for two copies of an expression, with an entry for each of its parts.

    It leaves out the tables of names, unless `tables` is set.
    """

    def own(each: Node) -> object:
        match each:
            case Name():
                return each.name.casefold(), tables and each.table
            case Literal():
                return repr(each.value)
            case Call():
                return each.function, each.distinct, len(each.arguments)
            case syntax.Comparison():
                return each.operator
            case syntax.Junction():
                return each.every
            case syntax.Negation():
                return None
        return each.start

    return tuple((type(each), own(each), len(children(each))) for each in walk(node))


def size_and_depth(node: Node) -> tuple[int, int]:
    """How many expressions a node has, itself included, and how many levels lie below it."""
    size, depth, level = 0, -1, [node]
    while level:
        size, depth = size + len(level), depth + 1
        level = [child for each in level for child in children(each)]
    return size, depth
