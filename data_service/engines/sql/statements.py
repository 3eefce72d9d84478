"""Builds the statement with which every engine scans: a GROUP BY with a total for each group.

Privacy relies on two properties. A row's group, and what it adds to the total, depend on that row
alone. And no value in a row can make the statement fail, which would reveal that value.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.sql.dialect import Dialect, Stage, select
from data_service.engines.table import Measure

# Engines compute sums in more than 64 bits. This reduces one modulo 2^64, to a signed integer.
_WRAPPED = f"CAST((total % {2**64} + {2**64 + 2**63}) % {2**64} - {2**63} AS BIGINT)"
# PostgreSQL raises if a product overflows or underflows, so x is first brought into a safe range.
_UNITS = """
    CASE
        WHEN x >= big THEN high
        WHEN x <= -big THEN low
        WHEN ABS(x) < tiny THEN zero
        WHEN x IS NULL THEN base
        ELSE CAST(FLOOR(LEAST(GREATEST(x * scale + half, low), high)) AS BIGINT)
    END - CAST(base AS BIGINT)
"""


class Key(NamedTuple):
    """One thing to group by: a cell's value or, if `axis` is given, its slot on that axis.

    `cell` must evaluate to a 64-bit integer, a double or a text.
    """

    cell: exp.Expr
    axis: Axis | None = None


class Summand(NamedTuple):
    """The cell to sum, and the `Measure` that converts it to the integer that its row adds."""

    cell: exp.Expr
    measure: Measure


def rounded_down(sql: Dialect, cell: exp.Expr, grain: int) -> exp.Expr:
    """Return SQL that rounds an integer down to a multiple of `grain`, even if it is negative."""
    return cell if grain == 1 else sql("x - (x % g + g) % g", x=cell, g=grain)


def grouped(
    sql: Dialect, origin: exp.Expr, sets: Sequence[Sequence[Key]], summand: Summand | None
) -> str:
    """Return the SQL text that groups `origin`, with a column for each key and then the total.

    `sets` are grouping sets, and none may be empty. Each set groups all the rows, and its groups
    have NULL for the other sets' keys. Without a `summand`, the total is a count of rows.
    """
    names = [[f"k{number}_{at}" for at in range(len(keys))] for number, keys in enumerate(sets)]
    chains = [
        sql.slot(sql, name, key.cell.copy(), key.axis) if key.axis else [{name: key.cell.copy()}]
        for own, keys in zip(names, sets, strict=True)
        for name, key in zip(own, keys, strict=True)
    ]
    total = sql("COUNT(*)")
    if summand:
        chains.append(_units(sql, summand))
        wide = "CAST(units AS DECIMAL(28, 0))" if sql.name == "spark" else "units"
        total = sql(_WRAPPED, total=sql(f"SUM({wide})"))
    for depth in range(max(map(len, chains))):
        stage: Stage = {}
        for chain in chains:
            stage |= chain[depth] if depth < len(chain) else _carried(chain[-1])
        origin = (
            _select_joining_lists(stage, origin) if sql.name == "duckdb" else select(stage, origin)
        )
    keys = {name: exp.column(name) for own in names for name in own}
    statement = select({**keys, "total": total}, origin)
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


def _units(sql: Dialect, summand: Summand) -> list[Stage]:
    """Return the stages that compute what a row adds, as `Measure` defines it."""
    measure = summand.measure
    units = sql(
        _UNITS,
        x=exp.column("summand"),
        big=2.0**32 / measure.scale,
        tiny=0.25 / measure.scale,
        scale=measure.scale,
        half=0.5,
        low=measure.least,
        high=measure.greatest,
        zero=min(max(0, measure.least), measure.greatest),
        base=measure.offset,
    )
    return [{"summand": sql("CAST(x AS DOUBLE)", x=summand.cell)}, {"units": units}]
