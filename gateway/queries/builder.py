"""A question put together from a schema's columns, written as a query."""

import math
import re
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from apexdp import Column, Dataset, InvalidQuery
from apexdp._common.rounding import round_up
from apexdp._common.spelling import constant_text, name_text
from apexdp._errors import excerpt, nearest

MEASURES = {"count": "COUNT", "sum": "SUM", "average": "AVG", "median": "MEDIAN"}

FEW_VALUES = 32
_MOST_RANGES = 12
_TESTS = ("=", "<>", "<", "<=", ">", ">=", "LIKE", "IS NULL", "IS NOT NULL")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)


class Filter(NamedTuple):
    column: str
    test: str
    value: str


@dataclass(frozen=True)
class Question:
    measure: str = "count"
    of: str = ""  # the column of any measure but a count
    groups: tuple[str, ...] = ()
    filters: tuple[Filter, ...] = ()
    top: int = 0  # report only so many groups, the largest
    min_count: int = 1000  # for an average
    confidence: float = 0.95


def columns(dataset: Dataset) -> dict[str, Column]:
    """By their spelling in a query, with those of look-up tables."""
    found = {name_text(each.name): each for each in dataset.columns}
    for join in dataset.joins:
        found |= {f"{name_text(join.name)}.{name_text(x.name)}": x for x in join.columns[1:]}
    return found


def measurable(column: Column) -> bool:
    return column.type in ("integer", "number") and column.min is not None


def grouping(spelt: str, column: Column) -> str | None:
    """What to GROUP BY for a readable chart of a column, if its schema lists enough."""
    low, high = column.min, column.max
    if column.type in ("category", "boolean"):
        return spelt
    if isinstance(low, date) and isinstance(high, date):
        days = (high - low).days
        unit = "day" if days < 62 else "month" if days < 1100 else "year"
        return f"DATE_TRUNC('{unit}', {spelt})"
    if not (isinstance(low, int | float) and isinstance(high, int | float)):
        return None
    if column.type == "integer" and high - low < FEW_VALUES:
        return spelt
    if not 0 < (least := (high - low) / _MOST_RANGES) < math.inf:
        return None
    return f"HISTOGRAM({spelt}, {constant_text(round_up(Decimal(repr(least))))})"


def written(question: Question, dataset: Dataset, error: float) -> str:
    known = columns(dataset)
    if question.measure not in MEASURES:
        raise InvalidQuery(f"There is no such measure. {nearest(question.measure, MEASURES)}")
    measured = [] if question.measure == "count" else [question.of]
    for spelt in (*measured, *question.groups, *(each.column for each in question.filters)):
        if spelt not in known:
            raise InvalidQuery(f"There is no column {excerpt(spelt)}. {nearest(spelt, known)}")
    aggregate = f"{MEASURES[question.measure]}({question.of if measured else '*'})"
    groups = [grouping(spelt, known[spelt]) or spelt for spelt in question.groups]
    parts = [f"SELECT {', '.join([*groups, aggregate])} FROM {name_text(dataset.name)}"]
    if tests := [_test(each, known[each.column]) for each in question.filters]:
        parts.append(f"WHERE {' AND '.join(tests)}")
    if groups:
        keys = (x if x in known else str(at) for at, x in enumerate(groups, 1))
        parts.append(f"GROUP BY {', '.join(keys)}")
    if groups and question.top:
        parts.append(f"ORDER BY {aggregate} DESC LIMIT {question.top}")
    parts.append(f"ERROR {constant_text(Decimal(repr(error)))}")
    if question.confidence != Question.confidence:
        parts.append(f"CONFIDENCE {question.confidence!r}")
    if question.measure == "average":
        parts.append(f"MIN COUNT {question.min_count}")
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
