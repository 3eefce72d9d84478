"""Builds the syntax of GROUP BY, with ROLLUP, CUBE and GROUPING SETS written out as their sets."""

from itertools import product

from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.expressions import members
from analyzer_service.language.syntax import Fault, GroupingSets, Node
from apexdp._common.limits import MAX_ITEMS

_MAX_SETS = 256


def grouping(builder: Builder, tree: exp.Expr | None) -> list[Node]:
    """The entries of a GROUP BY, if there is one."""
    if tree is None:
        return []
    builder.expect("GROUP")
    builder.expect("BY")
    nodes: list[Node] = []
    for each in builder.listed(builder.checked(tree, exp.Group).expressions):
        start = builder.peek().start
        plain = not _keyword(builder, each)
        sets = _sets(builder, each)
        nodes += sets[0] if plain and sets[0] else [GroupingSets(start, builder.end, sets)]
        _check_size(start, keys=len(nodes), sets=1)
    return nodes


def _keyword(builder: Builder, tree: exp.Expr) -> str:
    """ROLLUP, CUBE or GROUPING if the entry is one of these, which sqlglot is shown as calls."""
    token = builder.peek()
    named = isinstance(tree, exp.Anonymous) and token.text.upper() in ("ROLLUP", "CUBE")
    return token.text.upper() if named or token.key == "GROUPING" else ""


def _sets(builder: Builder, tree: exp.Expr) -> list[list[Node]]:
    keyword, start = _keyword(builder, tree), builder.peek().start
    if not keyword:
        return [_keys(builder, tree)]
    builder.at += 1 + (keyword == "GROUPING")
    builder.expect("(")
    entries = builder.checked(tree, exp.Anonymous).expressions
    if not entries:
        raise builder.unexpected("a column or a value")
    sets: list[list[Node]] = []
    for each in builder.listed(entries):
        sets += _sets(builder, each) if keyword == "GROUPING" else [_keys(builder, each)]
        _check_size(start, keys=0, sets=len(sets))
    builder.expect(")")
    if keyword == "GROUPING":
        _check_size(start, keys=max(map(len, sets)), sets=1)
        return sets
    builder.repeats = True
    count = 2 ** len(sets) if keyword == "CUBE" else len(sets) + 1
    _check_size(start, keys=sum(map(len, sets)), sets=count)
    if keyword == "CUBE":
        choices = [list(each) for each in product(*([keys, []] for keys in sets))]
    else:
        choices = [sets[:kept] for kept in range(len(sets), -1, -1)]
    return [[key for keys in choice for key in keys] for choice in choices]


def _keys(builder: Builder, tree: exp.Expr) -> list[Node]:
    return members(builder, tree) if isinstance(tree, exp.Tuple) else [builder.value(tree)]


def _check_size(place: int, *, keys: int, sets: int) -> None:
    if sets > _MAX_SETS:
        raise Fault(place, f"This makes more than {_MAX_SETS} grouping sets. Use fewer columns.")
    if keys > MAX_ITEMS:
        raise Fault(place, f"The query has more than {MAX_ITEMS:,} items. Use fewer.")
