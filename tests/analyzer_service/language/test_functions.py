"""Random expressions over all functions of one row have the values that DuckDB gives them."""

import math
import os
import re
from bisect import bisect_right
from datetime import date, datetime, timedelta
from decimal import Decimal

import duckdb
import pytest

from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.builders.catalog import FUNCTIONS
from analyzer_service.language.rows.functions import operand_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Literal, walk
from analyzer_service.query.conditions import Joined
from apexdp._services.expressions import MEASURES, Cells, evaluate, type_of
from gateway.dataset_files import reader
from tests.analyzer_service.language.forms import CONSTANTS, FORMS
from tests.analyzer_service.language.predicates import Writer, in_apex, in_duckdb
from tests.analyzer_service.language.worlds import World

ROUNDS = int(os.environ.get("APEX_WORLDS", "2"))
EPOCH = datetime(1970, 1, 1)
# Each of these cells gets a row of its own, as a copy of an ordinary row.
EXTREMES = {
    "number": [
        "inf",
        "-inf",
        "1.7e308",
        "-1e300",
        "5e-324",
        "2.675",
        "-0.5",
        "0.49999999999999994",
    ],
    "integer": ["2147483648", "-999999999"],
    "date": ["0100-01-31", "9900-12-31", "1900-02-28"],
    "timestamp": ["0100-03-31 23:59:59.999999", "9900-01-01", "1969-12-31 23:59:59.25"],
    "text": ["", " ", "a b a b", "😀ab"],
}


def key_of(value):
    """One of DuckDB's values, as the services hold it."""
    if isinstance(value, datetime):
        return (value - EPOCH) // timedelta(microseconds=1)
    if isinstance(value, date):
        return (value - EPOCH.date()).days
    return float(value) if isinstance(value, Decimal) else value


def node_in(text):
    query = f"SELECT {text} FROM t ERROR 1"
    return query, parse(query).items[0].value


class Table:
    """A world with extreme rows added, whose expressions are evaluated in this process."""

    def __init__(self, seed, folder):
        self.world = world = World(seed, folder)
        self.dataset = reader.read(world.path).dataset
        for column in (each for each in world.columns if not each.looked_up):
            for at, cell in enumerate(EXTREMES.get(column.kind, ())):
                row = f"SELECT * REPLACE ('{cell}' AS {column.name}) FROM {world.name}"
                world.database.execute(f"INSERT INTO {world.name} {row} LIMIT 1 OFFSET {at}")
        self.kinds = Scope(self.dataset, "").kinds
        self.cells = {
            name: Cells.listing(kind, self.expected(f'"{name}"'))
            for name, kind in self.kinds.items()
        }
        self.size = len(self.expected("1"))

    def expected(self, text):
        query = f"SELECT {text} FROM {self.world.source()} ORDER BY {self.world.name}.rowid"
        return [key_of(value) for (value,) in self.world.database.execute(query).fetchall()]

    def holds(self, rows):
        """For each row, whether it is in a `RowSet`."""
        if isinstance(rows, Joined):
            found = [[rows.every] * self.size, *map(self.holds, rows.parts)]
            return [*map(all if rows.every else any, zip(*found, strict=True))]
        term, (edges, null) = rows
        cells = self.cells.get(term.name) or evaluate(term.expression, self.cells, self.size)
        return [null if x is None else bisect_right(edges, x) % 2 == 1 for x in cells.listed()]

    def check(self, marked):
        print(in_apex(marked))
        query, node = node_in(in_apex(marked))
        scope, expected = Scope(self.dataset, query), self.expected(in_duckdb(marked))
        built = operand_of(node, scope)
        cells = evaluate(built.expression, self.cells, self.size)
        assert cells.kind == built.kind == type_of(built.expression, self.kinds)
        assert cells.listed() == expected
        if built.whole:
            assert all(x is None or math.isinf(x) or x == int(x) for x in expected)
        for truth in (True, False) if built.kind == "boolean" else ():
            assert self.holds(rows_where(node, scope, truth)) == [x is truth for x in expected]


@pytest.fixture(scope="module", params=range(ROUNDS))
def table(request, tmp_path_factory):
    found = Table(request.param, tmp_path_factory.mktemp("functions") / "world")
    found.seed = request.param
    return found


@pytest.mark.parametrize("kind", FORMS)
def test_every_form_agrees_with_duckdb(table, kind):
    writer = Writer(table.world, table.seed)
    for form in FORMS[kind]:
        table.check(writer.filled(form, 1 + table.seed % 2))


@pytest.mark.parametrize("kind", FORMS)
def test_nested_forms_agree_with_duckdb(table, kind):
    writer = Writer(table.world, table.seed)
    for _ in range(10):
        table.check(writer.value(kind, 3))


def test_a_wrong_value_would_be_noticed(table):
    with pytest.raises(AssertionError):
        table.check(Writer(table.world, 0).filled("⟦FLOOR¦TRUNC⟧({number})"))


def test_every_function_has_a_form(table):
    writer = Writer(table.world, 0)
    texts = [in_apex(writer.filled(form)) for forms in FORMS.values() for form in forms]
    called = {x.function for text in texts for x in walk(node_in(text)[1]) if isinstance(x, Call)}
    elsewhere = {*CONSTANTS["named"], *CONSTANTS["extreme"], *map(str.upper, MEASURES), "DATE_PART"}
    assert set(FUNCTIONS) - called - elsewhere == set()


CONSTANT_CALLS = """
1 = 1; 0.1 + 0.2 = 0.3; 'a' < 'b' AND NULL; 2 IN (1, NULL); NULL IS NULL; 2 NOT BETWEEN 1 AND 3
9007199254740993 > 9007199254740992; DATE '2020-01-02' > '2020-01-01'; ROUND(2.675, 2)
ROUND(2.675::DOUBLE, 2); CAST(2.5 AS INT); CAST(2.5::DOUBLE AS INT); -7 // 2; 7.0 // 2; ABS(-3) + 1
DATE '1995-01-01' + INTERVAL '1' YEAR; DATE '2020-01-31' + INTERVAL '1 month'; LOWER('AB') || 1
DATE '1998-12-01' - 90; DATE '2020-03-01' - DATE '2020-02-01'
DATE '2020-01-01' + ABS(-2) * INTERVAL 1 DAY; YEAR(AGE(DATE '2020-03-01', DATE '2000-03-02'))
DATE '2020-01-01' + INTERVAL '1 year 2 months'; 2.675::DOUBLE::DECIMAL(9, 2)
EXTRACT(year FROM DATE '2020-05-01'); EPOCH(INTERVAL '90 minutes'); COALESCE(NULL, 2); NULL + 1
CAST(1 + 1 AS TEXT); CAST(4 / 2 AS TEXT); CAST('12' AS INT) * 2; LEAST(3, NULL, 2.5); PI()
CASE WHEN 1 > 2 THEN 'a' END; MAKE_DATE(2020, 2, 29); CAST('2020-01-01 10:00' AS DATE); LOG(2, 8)
SUBSTRING('hello', -7, 4); SUBSTRING('hello', 3, -2); SUBSTRING('hello', 0, 3); CONCAT(NULL)
CAST(1e16::DOUBLE AS TEXT); CAST('1_' || '' IS NULL AS INT); INTERVAL '1 day' > INTERVAL '23 hours'
"""


@pytest.mark.parametrize("text", re.split("; |\n", CONSTANT_CALLS.strip()))
def test_constants_are_folded(text):
    value = folded(node_in(text)[1])
    assert isinstance(value, Literal)
    assert key_of(value.value) == key_of(duckdb.execute(f"SELECT {text}").fetchall()[0][0])
