"""The one statement that every engine runs: a GROUP BY of keys, with a total for each group.

A row's keys and what it adds depend on that row alone, and nothing here can raise on a row.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sqlglot import exp

from apexdp._services.workload import Axis
from data_service.engines.sql.dialect import Dialect, Stage, select
from data_service.engines.table import Measure

# Engines add in more than 64 bits. This is the sum modulo 2^64, with a sign.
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
    """A cell, as a 64-bit integer, a double or a text. With an axis, its slot on that axis."""

    cell: exp.Expr
    axis: Axis | None = None


class Summand(NamedTuple):
    cell: exp.Expr
    measure: Measure


def rounded_down(sql: Dialect, cell: exp.Expr, grain: int) -> exp.Expr:
    return cell if grain == 1 else sql("x - (x % g + g) % g", x=cell, g=grain)


def grouped(
    sql: Dialect, origin: exp.Expr, sets: Sequence[Sequence[Key]], summand: Summand | None
) -> str:
    """A statement with a column for each key, then the total.

    No set is empty. With several, each groups all the rows, and leaves the others' keys NULL.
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
    """DuckDB copies a constant list for every 2,048 rows, but not one that it joins to them."""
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
    """What a row adds, as `Measure` defines it."""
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
