"""Builds the statement with which every engine scans: a GROUP BY with totals for each group.

Privacy relies on two properties. A row's group, and what it adds to the totals, depend on that row
alone. And no value in a row can make the statement fail, which would reveal that value.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.sql.dialect import Dialect, Stage, select
from data_service.engines.sql.totals import totals_of
from data_service.engines.table import Summand


class Key(NamedTuple):
    """One thing to group by: a cell's value or, if `axis` is given, its slot on that axis.

    `cell` must evaluate to a 64-bit integer, a double or a text.
    """

    cell: exp.Expr
    axis: Axis | None = None


def rounded_down(sql: Dialect, cell: exp.Expr, grain: int) -> exp.Expr:
    """Return SQL that rounds an integer down to a multiple of `grain`, even if it is negative."""
    return cell if grain == 1 else sql("x - (x % g + g) % g", x=cell, g=grain)


def grouped(
    sql: Dialect,
    origin: exp.Expr,
    sets: Sequence[Sequence[Key]],
    summands: Sequence[Summand],
    cells: Mapping[str, exp.Expr],
) -> str:
    """Return the SQL text that groups `origin`, with a column for each key and then each total.

    `sets` are grouping sets, and none may be empty. Each set groups all the rows, and its groups
    have NULL for the other sets' keys. `cells` has the columns that the summands read.
    """
    names = [[f"k{number}_{at}" for at in range(len(keys))] for number, keys in enumerate(sets)]
    chains = [
        sql.slot(sql, name, key.cell.copy(), key.axis) if key.axis else [{name: key.cell.copy()}]
        for own, keys in zip(names, sets, strict=True)
        for name, key in zip(own, keys, strict=True)
    ]
    stages, totals = totals_of(sql, summands, cells)
    chains += [stages] if stages else []
    for depth in range(max(map(len, chains))):
        stage: Stage = {}
        for chain in chains:
            stage |= chain[depth] if depth < len(chain) else _carried(chain[-1])
        origin = (
            _select_joining_lists(stage, origin) if sql.name == "duckdb" else select(stage, origin)
        )
    keys = {name: exp.column(name) for own in names for name in own}
    statement = select(keys | totals, origin)
    statement.set("group", _group(names))
    return sql.text(statement)


def _select_joining_lists(stage: Stage, origin: exp.Expr) -> exp.Select:
    """As `select`, but constant lists come from a cross join with a table of one row.

    DuckDB copies a constant list for every 2,048 rows, but does not copy a list that is joined.
    """
    lists = {name: cell for name, cell in stage.items() if cell.is_type(exp.DataType.Type.ARRAY)}
    selected = select(stage | _carried(lists), origin)
    if lists:
        row = exp.Select(expressions=[cell.as_(name, copy=False) for name, cell in lists.items()])
        selected.append("joins", exp.Join(this=row.subquery("lists", copy=False), kind="CROSS"))
    return selected


def _carried(stage: Stage) -> Stage:
    return {name: exp.column(name) for name in stage}


def _group(names: list[list[str]]) -> exp.Group:
    sets = [[exp.column(name) for name in own] for own in names]
    if len(sets) == 1:
        return exp.Group(expressions=sets[0])
    listed = exp.GroupingSets(expressions=[exp.Tuple(expressions=each) for each in sets])
    return exp.Group(expressions=[listed])
