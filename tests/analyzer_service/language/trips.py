"""A schema with a column of every kind, and rows that are often NULL or outside it."""

import math
import random
from datetime import date, datetime

import numpy as np

from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.query.conditions import EVERY_ROW, Within
from analyzer_service.query.terms import Term
from apexdp._services.expressions import Cells, evaluate
from apexdp.v1 import schema_pb2

# For each column: its type, its bounds or values, and the values that its cells take.
COLUMNS = {
    "age": ("integer", (17, 90), [17, 18, 25, 30, 39, 40, 65, 90, 95, 105, 0, -7, 10**6]),
    "kids": ("integer", (0, 4), [0, 0, 1, 2, 3, 4, 5, -1]),
    "weight": ("integer", (0, 10**9), [0, 7, 499, 500, 123_456_789, 10**9, -3, 2 * 10**9]),
    "id": ("integer", None, [1, 2, 3, 9, 10, -5, 10**12]),
    "zip": ("integer", (1, 300), [1, 2, 3, 4, 5, 200, 999]),
    "fare": ("number", (0, 200), [0, 0.3, 0.5, 2.5, 10, 19.99, 20, 200, 250, -4.5, -0.2, math.inf]),
    "tip": ("number", (0, 50), [0, 0.1, 1, 2.5, 50, 70, -1, -math.inf]),
    "sex": ("category", ["m", "f"], ["m", "f", "m", "f", "x"]),
    "race": ("category", ["White", "Black", "Wu"], ["White", "Black", "Wu", "black", "unknown"]),
    "name": ("text", None, ["a", "b", "ab", "zz"]),
    "paid": ("boolean", None, [False, True]),
    "day": (
        "date",
        (date(2019, 11, 1), date(2020, 3, 15)),
        [
            date(2019, 11, 1),
            date(2019, 12, 31),
            date(2020, 1, 4),
            date(2020, 2, 29),
            date(2020, 3, 15),
            date(2020, 3, 16),
            date(2020, 8, 2),
            date(1999, 1, 1),
        ],
    ),
    **dict.fromkeys(
        ("came", "went"),
        (
            "timestamp",
            (datetime(2018, 1, 1), datetime(2021, 1, 1)),
            [
                datetime(2018, 1, 1),
                datetime(2019, 5, 14),
                datetime(2019, 5, 14, 9, 30, 0, 5),
                datetime(2019, 5, 14, 23, 59, 59),
                datetime(2019, 5, 15),
                datetime(2020, 2, 29, 7),
                datetime(2021, 1, 1),
                datetime(2021, 7, 4, 12),
                datetime(1969, 12, 31, 23),
            ],
        ),
    ),
}
# The look-up table, which is joined on zip.
ZONES = {
    "code": ("integer", (1, 999), [1, 2, 3, 4, 999]),
    "borough": ("category", ["Queens", "Bronx"], ["Queens", "Queens", "Bronx", None, "Bronx"]),
    "zone": ("category", [*"ABCDE"], [*"ABCDE"]),
    "people": ("integer", (10, 9_000_000), [10, 9_000_000, 10, 500, None]),
    "area": ("number", (0.5, 7.25), [0.5, 7.25, 2.0, 2.0, 1.0]),
}


def _value(kind, value):
    if value is None:
        return schema_pb2.Value()
    field = "text" if kind == "category" else kind
    return schema_pb2.Value(**{field: str(value) if isinstance(value, date) else value})


def _columns(columns):
    for name, (kind, declared, _) in columns.items():
        column = schema_pb2.Column(name=name, type=f"COLUMN_TYPE_{kind.upper()}")
        if kind == "category":
            column.values.extend(declared)
        elif declared:
            column.min.CopyFrom(_value(kind, declared[0]))
            column.max.CopyFrom(_value(kind, declared[1]))
        yield column


DATASET = schema_pb2.Dataset(name="t", columns=_columns(COLUMNS))
_zones = DATASET.lookups.add(name="zones", on="zip", columns=_columns(ZONES))
for _at in range(5):
    _zones.rows.add(cells=[_value(kind, cells[_at]) for kind, _, cells in ZONES.values()])


def bound(expressions, where=None, dataset=DATASET):
    """The nodes of some expressions, their scope, and the rows of a WHERE."""
    text = f"SELECT {expressions} FROM t {f'WHERE {where}' if where else ''} ERROR 1"
    query, scope = parse(text), Scope(dataset, text)
    rows = rows_where(query.where, scope) if where else EVERY_ROW
    return [item.value for item in query.items], scope, rows


def key(kind, value):
    """A Python value in the form in which the services compare it."""
    if isinstance(value, date):
        return Term("", "", kind, (0, "")).keys(value)[0]
    return value


def random_rows(seed, size):
    """Each column's values, with None for NULL."""
    draw = random.Random(seed)
    return {name: draw.choices([*pool, None], k=size) for name, (_, _, pool) in COLUMNS.items()}


def as_cells(rows):
    return {
        name: Cells.listing(COLUMNS[name][0], [key(COLUMNS[name][0], x) for x in values])
        for name, values in rows.items()
    }


class Members:
    """Finds the rows of a batch that are in a `RowSet`."""

    def __init__(self, cells):
        self.cells = dict(cells)
        self.size = len(cells["age"].keys)

    def __call__(self, rows):
        if not isinstance(rows, Within):
            found = np.array([*map(self, rows.parts)], bool).reshape(-1, self.size)
            return found.all(axis=0) if rows.every else found.any(axis=0)
        term, values = rows
        if term.name not in self.cells:
            self.cells[term.name] = evaluate(term.expression, self.cells, self.size)
        _, keys, null = self.cells[term.name]
        inside = np.searchsorted(np.array(values.edges, keys.dtype), keys, "right") % 2 == 1
        return np.where(null, values.null, inside)
