"""The table of the nodes of sqlglot that are implemented, and of their arguments."""

from collections.abc import Callable
from typing import Any

from sqlglot import exp

from analyzer_service.language.parsing.building import calls, conditions, expressions, selects
from analyzer_service.language.parsing.building.builder import Builder, Rule
from analyzer_service.language.syntax import Node


def _rule(arguments: str, build: Callable[[Builder, Any], Node] | None = None) -> Rule:
    return Rule(frozenset(arguments.split()), build)


_BOTH = "this expression"

# The arguments `typed`, `safe` and `jdbc` come from the dialect, and not from the query.
RULES: dict[type[exp.Expr], Rule] = {
    exp.Column: _rule("this table", expressions.column),
    exp.Star: _rule("", expressions.star),
    exp.Literal: _rule("this is_string", expressions.literal),
    exp.Boolean: _rule("this", expressions.word),
    exp.Null: _rule("", expressions.word),
    exp.Paren: _rule("this", expressions.bracketed),
    exp.Tuple: _rule("expressions", expressions.row),
    exp.Neg: _rule("this", expressions.signed),
    exp.Add: _rule(_BOTH, expressions.arithmetic),
    exp.Sub: _rule(_BOTH, expressions.arithmetic),
    exp.Mul: _rule(_BOTH, expressions.arithmetic),
    exp.Div: _rule(f"{_BOTH} typed safe", expressions.arithmetic),
    exp.Pow: _rule(_BOTH, expressions.arithmetic),
    exp.DPipe: _rule(f"{_BOTH} safe", expressions.arithmetic),
    exp.EQ: _rule(_BOTH, conditions.comparison),
    exp.NEQ: _rule(_BOTH, conditions.comparison),
    exp.LT: _rule(_BOTH, conditions.comparison),
    exp.LTE: _rule(_BOTH, conditions.comparison),
    exp.GT: _rule(_BOTH, conditions.comparison),
    exp.GTE: _rule(_BOTH, conditions.comparison),
    exp.Between: _rule("this low high", conditions.between),
    exp.In: _rule("this expressions query", conditions.membership),
    exp.Like: _rule(_BOTH, conditions.like),
    exp.ILike: _rule(_BOTH, conditions.like),
    exp.And: _rule(_BOTH, conditions.junction),
    exp.Or: _rule(_BOTH, conditions.junction),
    exp.Placeholder: _rule("jdbc", conditions.in_pieces),
    exp.Not: _rule("this", conditions.negation),
    exp.Case: _rule("this ifs default", expressions.case),
    exp.Anonymous: _rule("this expressions", calls.call),
    exp.TryCast: _rule("this to safe", calls.cast),
    exp.Cast: _rule("this to", calls.postfix_cast),
    exp.WithinGroup: _rule(_BOTH, calls.within_group),
    exp.Filter: _rule(_BOTH, calls.filtered),
    exp.Window: _rule("this partition_by order alias over", calls.windowed),
    exp.Subquery: _rule("this alias", selects.subquery),
    # Parts that are read by the handler of the node that holds them.
    exp.Select: _rule("with_ expressions from_ joins where group having windows qualify order"),
    exp.With: _rule("expressions"),
    exp.CTE: _rule("this alias"),
    exp.Alias: _rule("this alias"),
    exp.From: _rule("this"),
    exp.Table: _rule("this alias"),
    exp.Join: _rule("this kind on using"),
    exp.Where: _rule("this"),
    exp.Group: _rule("expressions"),
    exp.Having: _rule("this"),
    exp.Qualify: _rule("this"),
    exp.Order: _rule("expressions"),
    exp.Ordered: _rule("this desc nulls_first"),
    exp.If: _rule("this true"),
}
