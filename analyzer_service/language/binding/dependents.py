"""Turns the look-up columns that a SELECT's keys determine into further keys.

With `GROUP BY zip`, each group has one population. People write `MAX(population)` or
`ANY_VALUE(population)` for it, or just `population`. It is public, so it needs no noise.
"""

from analyzer_service.language.binding.aggregates import is_aggregate
from analyzer_service.language.binding.keys import Keys
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, GroupingSets, Name, Node, Select
from analyzer_service.language.tables import trees
from analyzer_service.query.terms import Term

_ONE_OF_THE_VALUES = ("MIN", "MAX", "ANY_VALUE", "ARBITRARY", "FIRST", "LAST")


def with_dependent_keys(query: Select, scope: Scope) -> Select:
    """The SELECT, grouped also by each look-up column that it shows and that a key determines."""
    if not scope.dataset.lookups or any(isinstance(x, GroupingSets) for x in query.grouping):
        return query
    keys = Keys(query, scope)
    columns = [scope.column(node) for node, _ in keys.items if isinstance(node, Name)]
    determined: dict[Term, bool] = {}
    added: list[Node] = []

    def is_determined(node: Node) -> bool:
        if not (isinstance(node, Name) and node.table):  # without a table it is an alias
            return False
        if (term := scope.column(node)) not in determined:
            determined[term] = any(_determines(key, term) for key in columns)
            if determined[term] and keys.index_of(node) is None:
                added.append(node)
        return determined[term]

    def rewritten(node: Node) -> Node:
        if is_aggregate(node):
            return node.arguments[0] if _picks(node) and is_determined(node.arguments[0]) else node
        if keys.index_of(node) is not None or is_determined(node):
            return node
        return trees.mapped(node, rewritten)

    changed = trees.mapped_clauses(query._replace(grouping=[]), rewritten)
    if not any(determined.values()):
        return query
    items = [
        after._replace(alias=before.alias or scope.spelling(before.value))
        if isinstance(before.value, Call) and isinstance(after.value, Name)
        else after
        for before, after in zip(query.items, changed.items, strict=True)
    ]
    return changed._replace(items=items, grouping=[*query.grouping, *added])


def _picks(call: Call) -> bool:
    """Whether an aggregate gives one of its argument's values in the whole group."""
    plain = not (call.filter or call.distinct)
    return plain and call.function in _ONE_OF_THE_VALUES and len(call.arguments) == 1


def _determines(key: Term, term: Term) -> bool:
    """Whether `term` is a look-up column that has one value for each value of `key`."""
    if (theirs := term.looked_up) is None:
        return False
    if key is theirs.on:
        return True
    if (own := key.looked_up) is None or own.on is not theirs.on:
        return False
    rows = {row for _, row in (*own.cells, *theirs.cells)}
    # A row that is not in the look-up table has NULL in both.
    pairs = {(None, None), *zip(own.cells_at(rows), theirs.cells_at(rows), strict=True)}
    return len(pairs) == len({value for value, _ in pairs})
