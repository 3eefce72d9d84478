"""Random small tables with a look-up table, as a dataset file and in plain DuckDB.

Every column has NULLs and values outside its schema. Cells and constants come from one short
list, so that edges are hit often.
"""

import csv
import math
import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import duckdb

from tests.harness import write_dataset

_NAMES = ["a", "b", "cost", "Größe", "capital-gain", "order", "day", "count", "x y", "error", "w"]
_TEXTS = ["ab", "Ab", "abc", "b", "it's", "é", "É b", "a%", "a_c", "zz"]
_TYPES = {"integer": "BIGINT", "number": "DOUBLE", "category": "VARCHAR", "text": "VARCHAR"}
_ROWS = 120


class Column(NamedTuple):
    name: str  # as both languages write it
    kind: str
    pool: list  # the values that cells and constants take
    declared: list  # a category's values, or the two bounds
    looked_up: bool = False


def literal(value):
    if isinstance(value, float):
        return f"'{value}'::DOUBLE"
    if isinstance(value, date):
        return f"{'TIMESTAMP' if isinstance(value, datetime) else 'DATE'} '{value}'"
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value)


def _column(draw, name, kind):
    if kind == "boolean":
        return Column(name, kind, [False, True], [])
    if kind in ("category", "text"):
        pool = draw.sample(_TEXTS, 6)
        return Column(name, kind, pool, pool[:4] if kind == "category" else [])
    # Around a new year, before and after 1970, and around a leap day.
    start = draw.choice([date(1969, 12, 27), date(2020, 12, 28), date(2024, 2, 25)])
    origin, step = {
        "integer": (draw.randint(-6, 2), 1),
        "number": (Decimal(draw.randint(-9, 2)) / 10, Decimal(draw.choice(["0.1", "0.25"]))),
        "date": (start, timedelta(1)),
        "timestamp": (datetime.fromisoformat(str(start)), timedelta(hours=17, seconds=1815.5)),
    }[kind]
    pool = [origin + at * step for at in (*range(8), -1, 9, -70, 400)]
    return Column(name, kind, pool, [pool[0], pool[7]])


def _spec(column):
    if column.kind == "category":
        values = ", ".join(f'"{value}"' for value in column.declared)
        return f'type = "category", values = [{values}]'
    bounds = ", min = {}, max = {}".format(*column.declared) if column.declared else ""
    return f'type = "{column.kind}"{bounds}'


class World:
    """The dataset is called `name`, and its look-up table `z`.

    With `infinite`, every tenth row has infinities for its numbers.
    """

    def __init__(self, seed, folder, budget="", *, infinite=False):
        draw = random.Random(seed)
        kinds = ["integer", "number", "category", "text", "boolean", "date", "timestamp"]
        kinds += draw.sample(kinds, 3)
        names = draw.sample(_NAMES, len(kinds))
        own = [_column(draw, f'"{name}"', kind) for name, kind in zip(names, kinds, strict=True)]
        rows = [[draw.choice([*each.pool, None]) for each in own] for _ in range(_ROWS)]
        for row in rows[::10] if infinite else ():
            for at in (at for at, each in enumerate(own) if each.kind == "number"):
                row[at] = draw.choice([math.inf, -math.inf])
        self.own, self.rows = own, rows
        self.on = draw.choice([each for each in own if each.kind not in ("boolean", "timestamp")])
        keys = draw.sample(self.on.pool, 5)
        public = [[key, draw.choice(_TEXTS[:4]), draw.randint(1, 3)] for key in keys]
        public[0][1] = public[1][2] = None
        zones, ranks = ([row[at] for row in public if row[at]] for at in (1, 2))
        self.columns = [
            *own,
            Column("zone", "category", _TEXTS[:5], list(dict.fromkeys(zones)), True),
            Column("z.rank", "integer", [0, 1, 2, 3], [min(ranks), max(ranks)], True),
        ]

        folder.mkdir(parents=True)
        with (folder / "z.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([["key", "zone", "rank"], *public])
        written = [
            ["NaN" if cell is None and at == 1 else cell for at, cell in enumerate(row)]
            for row in rows
        ]
        self.specs = {name: _spec(each) for name, each in zip(names, own, strict=True)}
        self.join = f'[joins.z]\npath = "z.csv"\nkey = "key"\non = {self.on.name}'
        self.path = write_dataset(
            folder, self.specs, written, epsilon=1e15, budget=budget, more=self.join
        )
        self.name = self.path.stem

        self.database = duckdb.connect(config={"threads": 1})
        # DuckDB 2.0 rewrites DATE_TRUNC('minute', date) > x as if it were >=.
        self.database.execute("SET disabled_optimizers = 'expression_rewriter'")
        self._create(self.name, own, rows)
        self._create("z", [self.on._replace(name="key"), *self.columns[-2:]], public)

    def _create(self, table, columns, rows):
        spelt = (f"{x.name.removeprefix('z.')} {_TYPES.get(x.kind, x.kind)}" for x in columns)
        cells = (", ".join("NULL" if x is None else literal(x) for x in row) for row in rows)
        self.database.execute(f"CREATE TABLE {table} ({', '.join(spelt)})")
        self.database.execute(f"INSERT INTO {table} VALUES ({'), ('.join(cells)})")

    def source(self, join="LEFT JOIN"):
        return f"{self.name} {join} z ON {self.on.name} = z.key"
