"""SQL for a group's totals: what each row adds, as `Measure` and `Portion` define it, summed."""

import itertools
from collections.abc import Mapping, Sequence

from sqlglot import exp

from data_service.engines.sql.dialect import Dialect, Stage, evaluated_once
from data_service.engines.table import Factor, Measure, Portion, Summand, columns_of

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
# A factor's u. One below 1e-30 changes no portion, and counts as 0 so that no product underflows.
_SCALED = """
    CASE
        WHEN x >= high THEN one
        WHEN x <= low THEN zero
        WHEN x - low < tiny THEN zero
        ELSE (x - low) / span
    END
"""
_SHARES = {1: ("(1 - u)", "u"), 2: ("((1 - u) * (1 - u))", "(2 * u * (1 - u))", "(u * u)")}


def totals_of(
    sql: Dialect, summands: Sequence[Summand], cells: Mapping[str, exp.Expr]
) -> tuple[list[Stage], Stage]:
    """Return the stages that compute what a row adds, and the totals of their last stage.

    `cells` has the columns that the summands read. Counting rows needs no stages.
    """
    names = dict.fromkeys(name for summand in summands for name in columns_of(summand))
    values = {name: exp.column(f"summand{at}") for at, name in enumerate(names)}
    doubles = {x.name: sql("CAST(x AS DOUBLE)", x=cells[name]) for name, x in values.items()}
    factors = dict.fromkeys(
        x for each in summands if isinstance(each, Portion) for x in each.factors
    )
    scaled = {factor: exp.column(f"scaled{at}") for at, factor in enumerate(factors)}
    stages = [doubles]
    if scaled:
        kept = {name: exp.column(name) for name in doubles}
        stages.append(kept | {u.name: _scaled(sql, x, values[x.column]) for x, u in scaled.items()})
    units: Stage = {}
    totals: Stage = {}
    for at, summand in enumerate(summands):
        if summand is None:
            totals[f"total{at}"] = sql("COUNT(*)")
            continue
        name = f"units{at}"
        if isinstance(summand, Portion):
            units[name] = _portion(sql, summand, scaled)
        else:
            units[name] = _units(sql, summand, values[summand.column])
        wide = f"CAST({name} AS DECIMAL(28, 0))" if sql.name == "spark" else name
        totals[f"total{at}"] = sql(_WRAPPED, total=sql(f"SUM({wide})"))
    return [*stages, units] if units else [], totals


def _units(sql: Dialect, measure: Measure, value: exp.Expr) -> exp.Expr:
    return sql(
        _UNITS,
        x=value,
        big=2.0**32 / measure.scale,
        tiny=0.25 / measure.scale,
        scale=measure.scale,
        half=0.5,
        low=measure.least,
        high=measure.greatest,
        zero=min(max(0, measure.least), measure.greatest),
        base=measure.offset,
    )


def _scaled(sql: Dialect, factor: Factor, value: exp.Expr) -> exp.Expr:
    low, high, span = factor.low, factor.high, factor.high - factor.low
    u = sql(_SCALED, x=value, low=low, high=high, span=span, tiny=span * 1e-30, zero=0.0, one=1.0)
    return evaluated_once(u) if sql.name == "postgres" else u


def _portion(sql: Dialect, portion: Portion, scaled: Mapping[Factor, exp.Expr]) -> exp.Expr:
    shares = [
        [share.replace("u", f"u{at}") for share in _SHARES[factor.degree]]
        for at, factor in enumerate(portion.factors)
    ]
    products = [" * ".join(each) for each in itertools.product(*shares)][: portion.cells]
    return sql(
        f"COALESCE(CAST(FLOOR(({' + '.join(products)}) * whole + half) AS BIGINT), 0)",
        whole=float(portion.whole),
        half=0.5,
        **{f"u{at}": scaled[factor] for at, factor in enumerate(portion.factors)},
    )
