"""Describes a loaded table's columns for a draft, leaving out rare and extreme values."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

import duckdb
from sqlglot import exp

from data_service.ingest.cells.casts import call
from data_service.ingest.cells.categories import tidied
from data_service.ingest.drafting import bounds, identifiers
from data_service.ingest.drafting.identifiers import Role
from data_service.ingest.drafting.kinds import COMMON, DAY_NAME

_MOST_VALUES = 300
_FEW_VALUES = 20
_FEWEST_KEYS = 20  # with fewer distinct values, their form alone does not make them identifiers
_EXACT_FLOATS = 2**53
# Numbers that are often used as codes for a missing value.
_NO_VALUE = (-9, -99, -999, -9999, 999, 9999, 99999)


@dataclass(frozen=True)
class Entry:
    """One column of a draft. A column that is `left_out` is written as a comment."""

    name: str
    kind: str
    bounds: tuple[Decimal, Decimal] | tuple[date, date] | None = None
    values: tuple[str, ...] = ()
    remark: str = ""
    left_out: bool = False


@dataclass(frozen=True)
class Repeats:
    """How often the values of an identifier column repeat."""

    distinct: int
    usual_most: int  # 95% of the values are in at most this many rows


class Profile:
    """Computes statistics of the loaded table. `kinds` has its columns' types, in order."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, kinds: dict[str, str]) -> None:
        self._connection = connection
        self._kinds = kinds
        self._cells = {name: exp.column(f"c{at}") for at, name in enumerate(kinds)}

    def role(self, name: str) -> Role | None:
        """Return what kind of identifier a column is, if any, going by its name or its values."""
        cell, kind = self._cells[name], self._kinds[name]
        if kind in ("boolean", "timestamp"):
            return None
        if role := identifiers.by_name(name):
            return role
        if identifiers.may_be_person(name) and self._distinct(name) > 2:
            return "person"
        if kind == "text":
            coded = call("count_if", call("regexp_full_match", cell, identifiers.CODE))
            rows, codes = self._one(name, call("count"), coded)
            is_coded = rows and codes >= 0.9 * rows and self._distinct(name) >= _FEWEST_KEYS
            return "key" if is_coded else None
        rows, low, high = self._one(name, call("count"), call("min", cell), call("max", cell))
        if rows < COMMON or self.narrowed(name) != "integer":
            return "key" if rows and _EXACT_FLOATS <= low <= high < 1e20 else None
        # An identifier has long numbers of nearly the same length, or counts up row by row.
        if low >= 10**6 and high < 10 * low and self._distinct(name) >= _FEWEST_KEYS:
            return None if self._one(name, call("bool_and", (cell % 100).eq(0)))[0] else "key"
        is_running = high - low < 1.2 * rows and (0 <= low <= 1 or high > 150)
        return "key" if is_running and self._distinct(name) == rows else None

    def repeats(self, name: str) -> Repeats | None:
        """Return how often a column's values repeat, or None if none does."""
        sizes = self._present(name, call("count").as_("n")).group_by(self._cells[name])
        size = exp.column("n")
        query = exp.select(call("count"), call("max", size), call("quantile_disc", size, 0.95))
        distinct, most, usual_most = self._all(query.from_(sizes.subquery()))[0]
        return Repeats(distinct, usual_most) if distinct and most > 1 else None

    def entry(self, name: str, person: str | None) -> Entry:
        """Return a column's entry in the draft, with its bounds or its listed values.

        If `person` names an id column, a value's rarity is counted in people and not in rows.
        """
        kind = self.narrowed(name)
        if not self._one(name, call("count"))[0]:
            return Entry(name, "text", remark="it is empty", left_out=True)
        if kind == "boolean":
            return Entry(name, kind)
        if kind == "text":
            return self._category(name, person)
        ends = self._ends(name, person)
        if ends is None:
            return Entry(name, kind, remark="add min and max")
        if kind in ("date", "timestamp"):
            return Entry(name, kind, bounds.around_days(*ends))
        around = bounds.around_numbers(*ends, whole=kind == "integer")
        return Entry(name, kind, around, remark=_special_number_remark(name, *ends))

    def narrowed(self, name: str) -> str:
        """Return a column's type: integer if its numbers are all whole, date if all at midnight."""
        cell, kind = self._cells[name], self._kinds[name]
        if kind == "number":
            fits = cell.eq(call("floor", cell)).and_(call("abs", cell) < _EXACT_FLOATS)
            return "integer" if self._one(name, call("bool_and", fits))[0] else kind
        if kind == "timestamp":
            fits = cell.eq(call("date_trunc", "day", cell))
            return "date" if self._one(name, call("bool_and", fits))[0] else kind
        return kind

    def _category(self, name: str, person: str | None) -> Entry:
        cell = self._cells[name]
        holders = exp.Distinct(expressions=[self._cells[person]]) if person else exp.Star()
        common = (
            self._present(name, cell, call("count"))
            .group_by(cell)
            .having(exp.Count(this=holders) >= COMMON)
            .limit(_MOST_VALUES + 1)
        )
        sizes = {value: rows for value, rows in self._all(common) if value == tidied(value)}
        (rows,) = self._one(name, call("count"))
        if len(sizes) > _MOST_VALUES:
            return Entry(name, "text", remark="it has too many values to list", left_out=True)
        # Many values with many rare ones suggest names or titles, even if some are common.
        if sum(sizes.values()) < rows * (0.5 if len(sizes) <= _FEW_VALUES else 0.95):
            return Entry(name, "text", remark="many of its values are rare", left_out=True)
        # Alphabetical order does not reveal which value is the most common.
        values = tuple(sorted(sizes, key=lambda value: (value.casefold(), value)))
        remark = "rare values are left out" if sum(sizes.values()) < rows else ""
        return Entry(name, "category", values=values, remark=remark)

    def _ends(self, name: str, person: str | None) -> tuple[Any, Any] | None:
        """Return the least and the greatest value, after setting aside the few most extreme."""
        cell = self._cells[name]
        ends = (cell, cell) if person is None else (call("min", cell), call("max", cell))
        each = self._present(name, ends[0].as_("low"), ends[1].as_("high"))
        each = each.where(call("isfinite", cell))
        each = each.group_by(self._cells[person]) if person else each
        query = exp.select(
            call("count"),
            call("min", exp.column("low"), COMMON),
            call("max", exp.column("high"), COMMON),
        )
        count, lows, highs = self._all(query.from_(each.subquery()))[0]
        aside = min(count // 10, COMMON - 1)
        return (lows[aside], highs[aside]) if count > 1 else None

    def _distinct(self, name: str) -> int:
        values = self._present(name, self._cells[name]).distinct()
        return int(self._all(exp.select(call("count")).from_(values.subquery()))[0][0])

    def _present(self, name: str, *wanted: exp.Expr) -> exp.Select:
        return exp.select(*wanted).from_("cells").where(self._cells[name].is_(exp.null()).not_())

    def _one(self, name: str, *wanted: exp.Expr) -> tuple[Any, ...]:
        return self._all(self._present(name, *wanted))[0]

    def _all(self, query: exp.Select) -> list[tuple[Any, ...]]:
        return self._connection.execute(query.sql("duckdb")).fetchall()


def _special_number_remark(name: str, least: float, greatest: float) -> str:
    """Return a remark if the numbers may be serial dates or codes for a missing value, or ""."""
    if DAY_NAME.search(name) and 5_000 < least <= greatest < 60_000:
        return "if these are dates, draft again with --set serial_dates=excel"
    for end in (least, greatest):
        if end in _NO_VALUE:
            return f"if {end:.0f} means no value, draft again with --set missing={end:.0f}"
    return ""
