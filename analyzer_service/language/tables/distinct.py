"""Turns a count of the rows of a SELECT DISTINCT subquery into COUNT(DISTINCT x)."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Comparison, Fault, Literal, Node, Select, Star, walk
from analyzer_service.language.tables import trees
from analyzer_service.query.conditions import NO_ROW, RowSet, joined

DISTINCT_ROWS = (
    "Of the rows of SELECT DISTINCT, only the values of one column can be counted, in each group. "
    "Write COUNT(DISTINCT column) in one SELECT."
)


def counting_distinct(
    select: Select, values: Sequence[Node], *, place: Node, where: RowSet, scope: Scope
) -> Select:
    """A resolved SELECT over the distinct rows of `values`, changed to read all rows instead.

    All but one of the values must be GROUP BY keys, and every aggregate must count the other.
    """
    keys = {trees.shape(key) for node in select.grouping for key in _keys(node, select)}
    others = {trees.shape(each): each for each in values if trees.shape(each) not in keys}
    if len(others) != 1:
        raise Fault(place.start, DISTINCT_ROWS)
    ((shape, value),) = others.items()
    is_null = Comparison(value.start, value.end, value, "IS NULL", [])

    def changed(node: Node) -> Node:
        if not trees.is_aggregate(node):
            return trees.mapped(node, changed)
        match node.function, node.arguments:
            case "COUNT", [counted] if trees.shape(counted) == shape:
                pass
            case "COUNT", [] | [Literal(value=Decimal())] if not node.distinct:
                if joined(True, [where, rows_where(is_null, scope)]) != NO_ROW:
                    name = scope.spelling(value)
                    raise Fault(
                        node.start,
                        "This would count NULL as one more value, if any row has it. Write "
                        f"COUNT(DISTINCT {name}) in one SELECT, or add WHERE {name} IS NOT NULL.",
                    )
            case _:
                raise Fault(node.start, DISTINCT_ROWS)
        return replace(node, arguments=[value], distinct=True)

    return trees.mapped_clauses(select, changed)


def _keys(node: Node, select: Select) -> list[Node]:
    """The expressions that an entry of GROUP BY stands for. ROLLUP and the like stay whole."""
    values = [item.value for item in select.items]
    match node:
        case Star():
            return [each for each in values if not any(map(trees.is_aggregate, walk(each)))]
        case Literal(value=Decimal() as position):
            return [each for at, each in enumerate(values, 1) if at == position]
    return [node]
