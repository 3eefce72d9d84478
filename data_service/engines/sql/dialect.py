"""Expression trees, written as SQL with holes. Nothing is ever pasted into a text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import sqlglot
from sqlglot import exp

from apexdp._services.workload import Axis

# The columns of one SELECT. The next one in a chain reads from it.
Stage: TypeAlias = dict[str, exp.Expr]
Part: TypeAlias = exp.Expr | int | float | str

_ONCE = "evaluated once"


@dataclass(frozen=True)
class Dialect:
    name: str
    # Given a name, a cell and its axis: stages whose last has the cell's slot under that name.
    slot: Callable[["Dialect", str, exp.Expr, Axis], list[Stage]]
    # The first 32 bits of the SHA-256 of the text x.
    digest: str

    def __call__(self, template: str, **parts: Part) -> exp.Expr:
        """A template's tree, with parts in place of the columns of those names."""

        def filled(node: exp.Expr) -> exp.Expr:
            is_hole = isinstance(node, exp.Column) and node.name in parts
            return _tree(parts[node.name]) if is_hole else node

        return _parsed(template, self.name).transform(filled)

    def text(self, statement: exp.Expr) -> str:
        return statement.sql(self.name, copy=False)


def select(stage: Mapping[str, exp.Expr], origin: exp.Expr) -> exp.Select:
    """`origin` is a table or another SELECT, and becomes part of the result."""
    if isinstance(origin, exp.Select):
        origin = exp.Subquery(this=origin, alias=exp.TableAlias(this=exp.to_identifier("t")))
    columns = [exp.Alias(this=cell, alias=exp.to_identifier(name)) for name, cell in stage.items()]
    selected = exp.Select(expressions=columns, from_=exp.From(this=origin))
    if any(cell.meta.get(_ONCE) for cell in stage.values()):
        selected.offset(0, copy=False)
    return selected


def evaluated_once(cell: exp.Expr) -> exp.Expr:
    """Mark a stage's cell, so that PostgreSQL does not copy it into each of its uses.

    PostgreSQL merges a subquery into the SELECT that reads it, unless the subquery has an OFFSET.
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
