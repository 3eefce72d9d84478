"""Writes a query's SQL from a form: what to measure, how to group, and which rows to keep."""

import math
import re
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from apexdp import Column, Dataset, InvalidQuery
from apexdp._common.query_text import spend_text
from apexdp._common.rounding import round_up
from apexdp._common.spelling import constant_text, name_text
from apexdp._errors import excerpt, nearest

# The items that each measure selects, where {0} is its column.
MEASURES = {
    "count": "COUNT(*)",
    "sum": "SUM({0})",
    "average": "AVG({0})",
    "median": "MEDIAN({0})",
    "deviation": "STDDEV({0})",
    "minimum": "MIN({0})",
    "maximum": "MAX({0})",
    "distinct": "COUNT(DISTINCT {0})",
    "summary": "COUNT(*), AVG({0}), STDDEV({0})",
}
NEED_SPEND = ("deviation", "summary")  # the measures for which no single ERROR makes sense

FEW_VALUES = 32
_MOST_RANGES = 12
_TESTS = ("=", "<>", "<", "<=", ">", ">=", "LIKE", "IS NULL", "IS NOT NULL")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)


class Filter(NamedTuple):
    """One condition on rows, such as ("age", ">=", "18"). The value is as the user typed it."""

    column: str
    test: str
    value: str


@dataclass(frozen=True)
class QueryForm:
    """The choices that describe a query. Each column is named as it is written in SQL."""

    measure: str = "count"
    of: str = ""  # the column to measure, unless the measure is a count
    groups: tuple[str, ...] = ()
    filters: tuple[Filter, ...] = ()
    top: int = 0  # if not 0, report only this many of the largest groups
    min_count: int = 1000  # the MIN COUNT of an average
    confidence: float = 0.95
    spend: str = ""  # the amount after SPEND, which then takes the place of ERROR


def columns(dataset: Dataset) -> dict[str, Column]:
    """The columns of a dataset and of its look-up tables, by their names in SQL."""
    found = {name_text(each.name): each for each in dataset.columns}
    for join in dataset.joins:
        found |= {f"{name_text(join.name)}.{name_text(x.name)}": x for x in join.columns[1:]}
    return found


def measurable(column: Column) -> bool:
    """Whether a column can have a sum, an average or a median: it is numeric, with bounds."""
    return column.type in ("integer", "number") and column.min is not None


def grouping(sql_name: str, column: Column) -> str | None:
    """The GROUP BY item that gives a readable chart of a column.

    It is the column itself, a histogram or a truncated date. It is None if the schema declares too
    little to list the groups.
    """
    low, high = column.min, column.max
    if column.type in ("category", "boolean"):
        return sql_name
    if isinstance(low, date) and isinstance(high, date):
        days = (high - low).days
        unit = "day" if days < 62 else "month" if days < 1100 else "year"
        return f"DATE_TRUNC('{unit}', {sql_name})"
    if not (isinstance(low, int | float) and isinstance(high, int | float)):
        return None
    if column.type == "integer" and high - low < FEW_VALUES:
        return sql_name
    if not 0 < (least := (high - low) / _MOST_RANGES) < math.inf:
        return None
    return f"HISTOGRAM({sql_name}, {constant_text(round_up(Decimal(repr(least))))})"


def query_text(form: QueryForm, dataset: Dataset, error: float) -> str:
    """The SQL for a form, with its SPEND or else this ERROR. A wrong choice raises an error."""
    known = columns(dataset)
    if form.measure not in MEASURES:
        raise InvalidQuery(f"There is no such measure. {nearest(form.measure, MEASURES)}")
    measured = [] if form.measure == "count" else [form.of]
    for sql_name in (*measured, *form.groups, *(each.column for each in form.filters)):
        if sql_name not in known:
            raise InvalidQuery(
                f"There is no column {excerpt(sql_name)}. {nearest(sql_name, known)}"
            )
    aggregate = MEASURES[form.measure].format(form.of)
    groups = [grouping(sql_name, known[sql_name]) or sql_name for sql_name in form.groups]
    parts = [f"SELECT {', '.join([*groups, aggregate])} FROM {name_text(dataset.name)}"]
    if tests := [_test(each, known[each.column]) for each in form.filters]:
        parts.append(f"WHERE {' AND '.join(tests)}")
    if groups:
        keys = (x if x in known else str(at) for at, x in enumerate(groups, 1))
        parts.append(f"GROUP BY {', '.join(keys)}")
    if groups and form.top:
        ranked = "COUNT(*)" if form.measure == "summary" else aggregate
        parts.append(f"ORDER BY {ranked} DESC LIMIT {form.top}")
    if form.spend:
        parts.append(f"SPEND {spend_text(form.spend, 'The spend')}")
    else:
        parts.append(f"ERROR {constant_text(Decimal(repr(error)))}")
    if form.confidence != QueryForm.confidence:
        parts.append(f"CONFIDENCE {form.confidence!r}")
    if form.measure == "average" and not form.spend:
        parts.append(f"MIN COUNT {form.min_count}")
    return " ".join(parts)


def _test(test: Filter, column: Column) -> str:
    if test.test not in _TESTS:
        raise InvalidQuery(f"There is no such test. {nearest(test.test, _TESTS)}")
    if test.test.startswith("IS"):
        return f"{test.column} {test.test}"
    value = constant_text(test.value)
    if column.type in ("date", "timestamp"):
        value = f"{column.type.upper()} {value}"
    elif column.type == "boolean":
        value = constant_text(test.value == "true")
    elif column.type in ("integer", "number") and not _NUMBER.fullmatch(value := test.value):
        raise InvalidQuery(f"{column.name} is compared with a number, not {excerpt(test.value)}.")
    return f"{test.column} {test.test} {value}"
