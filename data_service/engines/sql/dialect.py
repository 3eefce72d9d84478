"""Builds SQL syntax trees from templates, in the dialect of one engine.

A template is SQL in which some column names are placeholders: `sql("x + n", x=cell, n=1)`. They are
replaced in the parsed tree and never in the text, so a value cannot inject SQL.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import sqlglot
from sqlglot import exp

from apexdp._services.workload import Axis

# The columns of one SELECT, by name. In a list of stages, each selects from the one before it.
Stage: TypeAlias = dict[str, exp.Expr]
# What can replace a placeholder: a tree, or a constant.
Part: TypeAlias = exp.Expr | int | float | str

_ONCE = "evaluated once"


@dataclass(frozen=True)
class Dialect:
    """One engine's SQL. Call it with a template to get a syntax tree."""

    name: str
    # Given a name, a cell and an axis, this returns the stages that compute the cell's slot. The
    # last stage has the slot in a column of that name.
    slot: Callable[["Dialect", str, exp.Expr, Axis], list[Stage]]
    # A template for the first 32 bits of the SHA-256 of the text x, as an integer.
    digest: str

    def __call__(self, template: str, **parts: Part) -> exp.Expr:
        """Return the template's tree, with each placeholder replaced by the part of that name."""

        def filled(node: exp.Expr) -> exp.Expr:
            is_hole = isinstance(node, exp.Column) and node.name in parts
            return _tree(parts[node.name]) if is_hole else node

        return _parsed(template, self.name).transform(filled)

    def text(self, statement: exp.Expr) -> str:
        """Return a tree as SQL text. This may modify the tree, so pass a copy to keep it."""
        return statement.sql(self.name, copy=False)


def select(stage: Mapping[str, exp.Expr], origin: exp.Expr) -> exp.Select:
    """Return a SELECT of the stage's columns from `origin`, a table or another SELECT.

    `origin` is not copied: it becomes part of the result.
    """
    if isinstance(origin, exp.Select):
        origin = exp.Subquery(this=origin, alias=exp.TableAlias(this=exp.to_identifier("t")))
    columns = [exp.Alias(this=cell, alias=exp.to_identifier(name)) for name, cell in stage.items()]
    selected = exp.Select(expressions=columns, from_=exp.From(this=origin))
    if any(cell.meta.get(_ONCE) for cell in stage.values()):
        selected.offset(0, copy=False)
    return selected


def evaluated_once(cell: exp.Expr) -> exp.Expr:
    """Mark a stage's expression, so that PostgreSQL does not evaluate it again for each use.

    PostgreSQL merges a subquery into the SELECT that reads it, unless the subquery has an OFFSET.
    `select` therefore adds OFFSET 0 to a stage that has a marked expression.
    """
    cell.meta[_ONCE] = True
    return cell


@cache
def _parsed(template: str, dialect: str) -> exp.Expr:
    return sqlglot.parse_one(template, dialect=dialect)


def _tree(part: Part) -> exp.Expr:
    if isinstance(part, str):
        return exp.Literal.string(part)
    if isinstance(part, float):  # a bare literal would be a decimal
        return exp.cast(exp.Literal.string(repr(part)), exp.DataType.Type.DOUBLE)
    tree = exp.Literal.number(part) if isinstance(part, int) else part.copy()
    return exp.Paren(this=tree) if isinstance(tree, exp.Binary | exp.Unary) else tree
