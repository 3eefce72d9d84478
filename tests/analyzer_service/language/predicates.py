"""Random predicates, values and groups, as text with marks for `in_apex` and `in_duckdb`."""

import random
import re
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from apexdp._services.expressions import NUMBERS, PARTS, TEXTS, TIMES, UNITS
from tests.analyzer_service.language.forms import CONSTANTS, FORMS
from tests.analyzer_service.language.worlds import literal

SIGNS = ["=", "<>", "!=", "<", "<=", ">", ">="]

_PATTERNS = ["a%", "ab%", "%b", "%b%", "_b", "a_c", "%", "_", "é%", "A%c", "%''%", "a%%", "", "_%_"]
_SPELLINGS = re.compile("⟦([^¦]*)¦([^⟧]*)⟧")
_HOLE = re.compile(r"\{([a-z]+)(\??)\}")


def in_apex(text):
    return _SPELLINGS.sub(r"\1", text).replace("«", "").replace("»", "")


def in_duckdb(text):
    """Translate the marks: «x» is a divisor, and ⟦a¦b⟧ is written a here and b in DuckDB.

    DuckDB raises on a divisor of 0, where our result is NULL.
    """
    return _SPELLINGS.sub(r"\2", text).replace("«", "NULLIF(").replace("»", ", 0)")


class Groups(NamedTuple):
    text: str
    conditions: list[str]
    keys: list | None  # None for ranges


class Writer:
    def __init__(self, world, seed):
        self.world = world
        self.draw = random.Random(seed)

    def pick(self, *choices):
        return self.draw.choice(choices)

    def column(self, kinds=None, own=False):
        fit = [x for x in self.world.columns if x.kind in (kinds or [x.kind])]
        return self.pick(*(x for x in fit if not (own and x.looked_up)))

    def predicate(self, depth=2):
        if depth and self.draw.random() < 0.5:
            parts = [self.predicate(depth - 1) for _ in range(self.pick(2, 2, 3))]
            joined = parts[0] + "".join(self.pick(" AND ", " OR ") + part for part in parts[1:])
            return self.pick("", "", "NOT ") + f"({joined})"
        kinds = [self._columns, self._sums, self._text, self._time, self._computed]
        return self.pick("", "", "", "NOT ") + self.pick(*[self._plain] * 3, *kinds)()

    def value(self, kind, depth=2):
        """An expression that reads a column, whose SQL type is a key of `FORMS`.

        It nests this many forms at most, and can stand anywhere without more parentheses.
        """
        if kind != "decimal" and not depth:
            return self.column(TEXTS if kind == "text" else [kind]).name
        return self.filled(self.pick(*FORMS[kind]) if depth else "{integer} * 0.25", depth)

    def filled(self, form, depth=1):
        """One of `FORMS`, with random values in its holes."""

        def fill(hole):
            kind, optional = hole.groups()
            if kind not in FORMS or (optional and self.pick(True, False)):
                return self.pick(*CONSTANTS[kind])
            return self.value(kind, self.draw.randrange(max(depth, 1)))

        return f"({_HOLE.sub(fill, form)})"

    def _computed(self):
        return self.value("boolean", self.pick(1, 2))

    def _test(self, term, values, equal=None):
        """`equal` are the values that = and IN may name."""
        one, other = (literal(self.pick(*values)) for _ in range(2))
        some = [literal(self.pick(*(equal or values))) for _ in range(3)]
        sign, negated = self.pick(*SIGNS), self.pick("", "NOT ")
        value = some[0] if sign in SIGNS[:3] else one
        return self.pick(
            *[f"{term} {sign} {value}"] * 3,
            f"{value} {sign} {term}",
            f"{term} {negated}BETWEEN {one} AND {other}",
            f"{term} {negated}IN ({', '.join(some)})",
            f"{term} IS {negated}NULL",
        )

    def _plain(self):
        column = self.column()
        values = column.pool
        if column.kind == "boolean" and self.pick(True, False):
            return self.pick(column.name, column.name, "TRUE", "FALSE", "NULL")
        if column.kind in NUMBERS:
            values = [*values, Decimal("0.5"), Decimal("-1.5")]
        if column.kind in TIMES:
            values = [*values, *self.column(TIMES).pool]
        return self._test(column.name, values, column.kind == "category" and column.declared)

    def _columns(self):
        family = self.pick(NUMBERS, TEXTS, TIMES, ["boolean"])
        a, b, c = (self.column(family, own=True) for _ in range(3))
        return self.pick(
            *[f"{a.name} {self.pick(*SIGNS)} {b.name}"] * 3,
            f"{a.name} BETWEEN {b.name} AND {literal(self.pick(*c.pool))}",
            f"{a.name} NOT IN ({b.name}, {c.name})",
        )

    def _number(self, depth):
        if not depth:
            return self.column(NUMBERS, own=True).name
        inner = self._number(depth - 1)
        other = self.pick(self._number(0), "2", "0.1", "-3", "1.5", "(1 + 2)")
        return self.pick(
            f"{inner} {self.pick('+', '-', '*')} {other}",
            f"{other} {self.pick('+', '-', '*')} ({inner})",
            f"({inner}) % «{other}»",
            f"ABS({inner})",
            f"-({inner})",
        )

    def _sums(self):
        quotient = f"{self._number(0)} / «{self.pick(self._number(0), '4', '0')}»"
        term = self.pick(quotient, *(self._number(depth) for depth in (1, 1, 2, 3)))
        if self.draw.random() < 0.2:
            return f"{term} {self.pick(*SIGNS)} {self._number(1)}"
        return self._test(term, [-2, 0, 1, 2, 3, 6, Decimal("0.3"), Decimal("0.5")])

    def _text(self):
        column, case = self.column(TEXTS), self.pick("LOWER", "UPPER")
        pool, declared = ([getattr(x, case.lower())() for x in xs] for xs in column[2:4])
        subject = self.pick(column.name, column.name, f"{case}({column.name})")
        like = self.pick("LIKE", "LIKE", "NOT LIKE", "ILIKE", "NOT ILIKE")
        return self.pick(
            *[f"{subject} {like} '{self.pick(*_PATTERNS)}'"] * 2,
            self._test(f"{case}({column.name})", pool, declared),
            self._test(f"LENGTH({subject})", [1, 2, 3]),
        )

    def _time(self):
        a, b = self.column(TIMES), self.column(TIMES)
        part, unit = self.pick(*PARTS), self.pick(*UNITS)
        term = self.pick(f"EXTRACT({part} FROM {a.name})", f"DATE_PART('{part}', {a.name})")
        constants = ", ".join(f"DATE_PART('{part}', {literal(x)})" for x in a.pool)
        starts = ", ".join(f"DATE_TRUNC('{unit}', {literal(x)})" for x in a.pool)
        length = self.pick("INTERVAL '2 days'", "INTERVAL '35' hours", "INTERVAL '0 seconds'")
        apart = self.pick(-1, 0, 2) if a.kind == b.kind == "date" else length
        sign = self.pick(*SIGNS)
        return self.pick(
            self._test(term, self._values(constants)),
            self._test(f"DATE_TRUNC('{unit}', {a.name})", self._values(starts)),
            f"{a.name} - {b.name} {sign} {apart}",
            f"{a.name} {sign} {literal(self.pick(*a.pool))} {self.pick('+', '-')} {length}",
        )

    def _values(self, constants):
        return self.world.database.execute(f"SELECT {constants}").fetchone()

    def groups(self):
        return self.pick(self._listed, self._listed, self._ranges, self._periods, self._sides)()

    def _listed(self):
        column = self.column(["integer", "category", "boolean", "date"])
        term, keys = column.name, column.declared or column.pool
        if column.kind == "integer":
            keys = list(range(keys[0], keys[1] + 1))
        elif column.kind == "date":
            keys = column.pool[:8]
        elif column.kind == "category" and self.pick(True, False, False):
            term, keys = f"LOWER({term})", list(dict.fromkeys(key.lower() for key in keys))
        return _each(term, keys)._replace(text=self.pick(term, term, f"VALUES({term})"))

    def _periods(self):
        column = self.column(TIMES)
        if self.pick(True, False):
            part = self.pick("year", "quarter", "month", "dow", "isodow", "hour")
            low, high = column.declared
            keys = range(low.year, high.year + 1) if part == "year" else PARTS[part]
            return _each(f"EXTRACT({part} FROM {column.name})", list(keys))
        unit = self.pick(*UNITS[:5])
        low, high = (date(x.year, x.month, x.day) for x in column.declared)
        days = (low + timedelta(at) for at in range((high - low).days + 1))
        starts = self._values(", ".join(f"DATE_TRUNC('{unit}', {literal(x)})::DATE" for x in days))
        return _each(f"DATE_TRUNC('{unit}', {column.name})", sorted(set(starts)))

    def _ranges(self):
        column, kind = self.column([*NUMBERS, *TIMES]), self.pick("HISTOGRAM", "PREFIX")
        term, (low, high) = column.name, column.declared
        if column.kind in NUMBERS:
            width = spelt = self.pick(2, Decimal("0.7"), Decimal("1.5"), Decimal("0.3"))
        else:
            low, high = (datetime.fromisoformat(str(x)) for x in (low, high))
            width, spelt = self.pick((timedelta(2), 2), (timedelta(1.5), "INTERVAL '36 hours'"))
        if column.kind in NUMBERS and not column.looked_up and self.pick(True, False, False):
            term, low, high = self._number(1), -2, 3
        if low == high:
            high += 1
        given = [low, high] != column.declared or term != column.name or self.pick(True, False)
        edges = [low]
        while edges[-1] < high:
            edges.append(min(edges[-1] + width, high))
        conditions = [
            f"{term} >= {literal(low if kind == 'PREFIX' else edges[at])} AND "
            f"{term} {'<' if given or edge < high else '<='} {literal(edge)}"
            for at, edge in enumerate(edges[1:])
        ]
        ends = f"{literal(low)}, {literal(high)}, " * given
        return Groups(f"{kind}({term}, {ends}{spelt})", conditions, None)

    def _sides(self):
        text = f"({self.predicate(1)} OR {self.predicate(0)})"
        return Groups(text, [f"NOT {text}", text], [False, True])


def _each(term, keys):
    return Groups(term, [f"{term} = {literal(key)}" for key in keys], keys)
