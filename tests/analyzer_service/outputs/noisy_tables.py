"""Tables of groups, with and without noise, and queries on them in apexdp and in DuckDB.

DuckDB's table `t` has one row for each true group, so that an aggregate of a column is its cell.
"""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import cache
from typing import NamedTuple

import duckdb
import numpy as np

from analyzer_service.language import syntax
from analyzer_service.language.outputs import Input, bind_outer, bind_stage
from analyzer_service.language.parsing.parser import parse
from analyzer_service.query.tables import Table, Values
from analyzer_service.results.tables import fill_answer
from apexdp.v1 import analyzer_pb2

KEYS = {"k": "integer", "g": "text", "day": "date"}
AGGREGATES = {"SUM(n)": "integer", "SUM(s)": "number", "AVG(m)": "number", "MAX(w)": "date"}
KINDS = KEYS | AGGREGATES
GROUPS = "FROM t GROUP BY k, g, day"

# Where DuckDB would raise an error or give an infinity, apexdp gives NULL.
_GUARDS = {
    "nonzero": "NULLIF(x, 0)",
    "positive": "CASE WHEN x > 0 THEN x END",
    "unsigned": "CASE WHEN x >= 0 THEN x END",
}


def stages_of(text, rows=100, width=10):
    """The bound stages of a query that has no accuracy clause."""
    text = re.sub(rf"\b({'|'.join(_GUARDS)})\(", "(", text) + " SPEND 1"
    selects = [parse(text)]
    while isinstance(source := selects[0].table.name, syntax.Subquery):
        selects.insert(0, source.select)

    def spelling(node):
        return text[node.start : node.end]

    def resolve(node):
        match node:
            case syntax.Name(name=name) if name not in KEYS:
                raise syntax.Fault(node.start, f"{name} is not grouped.")
            case syntax.Name(name=name):
                return Input(
                    list(KINDS).index(name), KEYS[name], False, width=width * (name == "g")
                )
            case syntax.Call(arguments=[syntax.Name(name=column)], window=None):
                if (name := f"{node.function}({column})") in AGGREGATES:
                    return Input(list(KINDS).index(name), AGGREGATES[name], True)
        return None

    stages = [bind_stage(selects[0], resolve, spelling=spelling, rows=rows)]
    for select in selects[1:]:
        stages.append(bind_outer(select, stages[-1], spelling=spelling, rows=rows))
    return stages


class Result(NamedTuple):
    columns: list
    rows: list
    intervals: list
    notes: list


def plain(value):
    kind = value.WhichOneof("kind")
    read = {"date": date.fromisoformat, "timestamp": datetime.fromisoformat}
    return kind and read.get(kind, lambda x: x)(getattr(value, kind))


def answered(query, table):
    """The result of a query, which is a text or its stages."""
    answer = analyzer_pb2.Answer()
    fill_answer(answer, stages_of(query) if isinstance(query, str) else query, table)
    return Result(
        list(answer.columns),
        [[plain(cell) for cell in row.cells] for row in answer.rows],
        [
            [(plain(x.low), plain(x.high)) if x.HasField("low") else None for x in row.cells]
            for row in answer.intervals
        ],
        list(answer.notes),
    )


def random_truth(random, size):
    """Exact columns, with ties, zeros and NULLs, and which of their groups exist."""

    def column(kind, keys, nulls=0.0):
        return Values(kind, keys, random.random(size) < nulls)

    columns = [
        column("integer", np.arange(size)),
        column("text", random.choice(np.array(["a", "b", "Ab"], object), size), 0.15),
        column("date", 18_280 + random.integers(0, 6, size), 0.1),
        column("integer", random.choice([0, 1, 2, 3, 5, 8, 20, 21, 60], size)),
        column("number", random.integers(-24, 40, size) / 4, 0.1),
        column("number", random.integers(4, 40, size) / 4, 0.2),
        column("date", 18_250 + random.integers(0, 90, size), 0.1),
    ]
    return columns, random.random(size) < 0.85


def exact_table(columns, exists):
    """The table that a very large spend would give. It shows the empty groups too."""
    noisy = [replace(x, low=x.keys * 1.0, high=x.keys * 1.0) for x in columns[len(KEYS) :]]
    shown = np.ones_like(exists)
    return Table(columns=columns[: len(KEYS)] + noisy, shown=shown, certain=exists, possible=exists)


def noisy_table(random, columns, exists):
    """A table whose intervals all hold, often with the true value at one end."""
    size, scale = len(exists), random.choice([1, 1, 2, 8])
    doubt, exact = random.choice([0, 0.1, 0.4]), random.choice([0, 0.5, 0.9])

    def noisy(values):
        step = 0.25 if values.kind == "number" else 1
        below, above = random.integers(0, 2 * scale + 1, (2, size)) * (random.random(size) >= exact)
        keys = values.keys + random.integers(-below, above + 1) * step
        low, high = (values.keys + each * float(step) for each in (-below, above))
        if values.kind == "integer":
            return Values("integer", keys, values.null, np.maximum(low, 0), high)
        unsure = random.random(size) < doubt
        null = np.where(unsure, random.random(size) < 0.5, values.null)
        return Values(values.kind, keys, null, low, high, unsure)

    unsure = random.random(size) < doubt
    return Table(
        columns=columns[: len(KEYS)] + [noisy(each) for each in columns[len(KEYS) :]],
        shown=~unsure | (random.random(size) < 0.6),
        certain=exists & ~unsure,
        possible=exists | unsure,
    )


def counts(values, error, *, groups=None, hidden=()):
    """A table whose counts are these, each within `error`. The hidden ones are not shown."""
    keys = np.array([*values, *hidden], np.int64)
    columns, _ = random_truth(np.random.default_rng(0), len(keys))
    columns = exact_table(columns, keys > 0).columns
    never = np.zeros(len(keys), bool)
    low, high = np.maximum(keys - error, 0.0), keys + float(error)
    columns[3] = Values("integer", keys, never, low, high)
    if groups:
        columns[1] = Values("text", np.array(groups, object), never)
    shown = np.arange(len(keys)) < len(values)
    return Table(columns=columns, shown=shown, certain=low > 0, possible=high > 0)


@cache
def _database():
    database = duckdb.connect(config={"threads": 1})
    for name, body in _GUARDS.items():
        database.execute(f"CREATE MACRO {name}(x) AS {body}")
    return database


def load(columns, exists):
    """Make these groups DuckDB's table."""

    def cell(values, at):
        key = values.keys[at]
        if values.null[at]:
            return None
        if values.kind == "date":
            return date(1970, 1, 1) + timedelta(int(key))
        return key if values.kind == "text" else key.item()

    _database().execute(
        "CREATE OR REPLACE TABLE t "
        "(k BIGINT, g TEXT, day DATE, n BIGINT, s DOUBLE, m DOUBLE, w DATE)"
    )
    if rows := [[cell(values, at) for values in columns] for at in np.flatnonzero(exists)]:
        marks = ", ".join(["(?, ?, ?, ?, ?, ?, ?)"] * len(rows))
        _database().execute(f"INSERT INTO t VALUES {marks}", [x for row in rows for x in row])


def in_duckdb(text):
    return _database().execute(text).fetchall()
