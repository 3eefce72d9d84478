"""Queries through the three services get the same answers on every engine.

Each query asks for so small an error that its answer is exact, except in one run in 10^12.
"""

import csv
import json
import math
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import pytest

from apexdp import InvalidInput
from tests.compiling import bin_query
from tests.engines.checking import publish
from tests.harness import PLAIN, UNPADDED

SURE = "CONFIDENCE 0.999999999999"
WARDS = ["A", "Größe", "nulls", "empty"]
TYPES = {
    "patient": "bigint",
    "ward": "text",
    "units": "bigint",
    "change": "double precision",
    "seen": "timestamptz",
    "note": "text",
}
COLUMNS = {
    "ward": f'type = "category", values = {json.dumps(WARDS)}',
    "units": 'type = "integer", min = -50, max = 20',
    "change": 'type = "number", min = -8, max = -1',
    "seen": 'type = "timestamp"',
    "note": 'type = "text"',
}


def visits():
    chance, start = random.Random(5), datetime(1969, 12, 30, tzinfo=UTC)
    units = [2**62, 2**62, -(2**63), None, 0, 0, *range(-60, 30, 7)]
    changes = [1e16, 1.0, -1e16, 1e308, math.inf, -math.inf, math.nan, None, -2.5, -1.25, -7.75]
    for patient in range(151):
        ward = chance.choice(["A", "Größe", "nulls", "other", None])
        known = ward != "nulls"
        yield (
            patient,
            ward,
            chance.choice(units) if known else None,
            chance.choice(changes) if known else math.nan,
            chance.choice([None, start + timedelta(minutes=37 * patient)]),
            chance.choice([None, "O'Brien", "ÉCOLE", "e\u0301cole", "50% off", " x "]),
        )


ROWS = list(visits())
# One person with 100 identical rows, and a row that has no person's id.
FREQUENT = (999, "A", -(2**62), -1e300, None, "x")
NOBODY = (None, "empty", 1, -2.0, None, "x")


@pytest.fixture(scope="module")
def client(services):
    with services.client() as connected:
        yield connected


@pytest.fixture(scope="module")
def source(host):
    return host.put(TYPES, [*ROWS, *[FREQUENT] * 100, NOBODY])


@pytest.fixture(scope="module", params=["rows", "people"])
def dataset(request, source, services):
    """The dataset's name, and the rows that it keeps, as dicts."""
    kept, person = [*ROWS, *[FREQUENT] * 100, NOBODY], ""
    if request.param == "people":
        kept, person = [*ROWS, *[FREQUENT] * 2], '[person]\nid = "patient"\nmax_rows = 2'
    # Unpadded, to be quick. test_reply_times.py asks with padding.
    name = publish(services, source, COLUMNS, top=UNPADDED, budget=PLAIN, more=person).stem
    return name, [dict(zip(TYPES, row, strict=True)) for row in kept]


def values(client, text):
    return [each.value for each in client.ask(f"{text} {SURE}").bins]


def clamped(rows, column, low, high):
    """Each ward's values."""
    present = [row for row in rows if row[column] is not None and not math.isnan(row[column])]
    return [
        sorted(min(max(row[column], low), high) for row in present if row["ward"] == ward)
        for ward in WARDS
    ]


def test_sums(client, dataset):
    name, rows = dataset
    units = values(client, f"SELECT ward, SUM(units) FROM {name} GROUP BY ward ERROR 0.5")
    assert units == list(map(sum, clamped(rows, "units", -50, 20)))
    changes = values(client, f"SELECT ward, SUM(change) FROM {name} GROUP BY ward ERROR 0.01")
    assert changes == pytest.approx(list(map(sum, clamped(rows, "change", -8, -1))), abs=0.01)


def test_averages(client, dataset):
    name, rows = dataset
    text = f"SELECT ward, AVG(units) FROM {name} GROUP BY ward ERROR 0.001 MIN COUNT 1"
    for found, own in zip(values(client, text), clamped(rows, "units", -50, 20), strict=True):
        assert abs(found - Fraction(sum(own), len(own))) <= 0.001 if own else -50 <= found <= 20


def test_medians(client, dataset):
    name, rows = dataset
    text = f"SELECT ward, MEDIAN(units) FROM {name} GROUP BY ward ERROR 0.4"
    for found, own in zip(values(client, text), clamped(rows, "units", -50, 20), strict=True):
        low, high = (own[(len(own) - 1) // 2], own[len(own) // 2]) if own else (-50, 20)
        assert low <= found <= high


# Those that divide by zero or overflow on some row would make an engine raise.
PREDICATES = {
    "100 / units > 4": lambda row: row["units"] and 100 / row["units"] > 4,
    "units * units > 1e30": lambda row: row["units"] and abs(row["units"]) > 1e15,
    "change * 1e300 < -1e308": lambda row: row["change"] and row["change"] <= -1e16,
    "units % 0 IS NULL AND ward = 'A'": lambda row: row["ward"] == "A",
    "EXTRACT(hour FROM seen) < 12": lambda row: row["seen"] and row["seen"].hour < 12,
    "EXTRACT(year FROM seen) = 1969": lambda row: row["seen"] and row["seen"].year == 1969,
    "LOWER(note) = 'école'": lambda row: row["note"] in ("ÉCOLE", "e\u0301cole"),
    "note LIKE '%''%' OR LENGTH(note) = 1": lambda row: row["note"] in ("O'Brien", " x ", "x"),
}


def test_expressions(client, dataset):
    name, rows = dataset
    found = values(client, bin_query(", ".join(PREDICATES), "ERROR 0.5", name))
    assert found == [sum(bool(holds(row)) for row in rows) for holds in PREDICATES.values()]
    assert all(found)


def test_a_sum_under_an_expression(client, dataset):
    name, rows = dataset
    text = f"SELECT ward, SUM(units) FROM {name} WHERE ABS(change) > 2 GROUP BY ward ERROR 0.5"
    large = [row for row in rows if abs(row["change"] or 0) > 2]
    assert values(client, text) == list(map(sum, clamped(large, "units", -50, 20)))


def test_a_census_extract_keeps_two_rows_of_each_person(host, services, client, data_dir):
    with (data_dir / "pums/pums_repeated.csv").open() as file:
        rows = [(int(row["pid"]), int(row["age"])) for row in csv.DictReader(file)]
    source, person = host.put({"pid": "bigint", "age": "bigint"}, rows), '[person]\nid = "pid"'
    columns = {"pid": 'type = "integer"', "age": 'type = "integer"'}
    name = publish(services, source, columns, more=f"{person}\nmax_rows = 2").stem
    held = Counter(pid for pid, _ in rows)
    found = values(client, bin_query(f"HISTOGRAM(pid, 0, {max(held) + 1}, 1)", "ERROR 0.5", name))
    assert found == [min(held[pid], 2) for pid in range(max(held) + 1)]
    assert max(held.values()) > 2


def test_a_person_costs_max_rows_times_a_row_and_stays_the_unit(duckdb, services, client):
    source, person = duckdb.put(TYPES, ROWS), '[person]\nid = "{}"\nmax_rows = 5'
    by_row = publish(services, source, COLUMNS).stem
    by_person = publish(services, source, COLUMNS, more=person.format("patient")).stem
    texts = [f"SELECT COUNT(*) FROM {name} ERROR 30" for name in (by_row, by_person)]
    one, five = map(client.ask, texts)
    assert five.epsilon == pytest.approx(5 * one.epsilon, rel=1e-9)
    assert (one.max_rows, five.max_rows) == (None, 5)
    assert "kept rows" in services.apex("ask", texts[1]).stdout
    changes = [(by_row, person.format("patient")), (by_person, person.format("note"))]
    for name, more in (*changes, (by_person, "")):
        with pytest.raises(InvalidInput, match=r"\[person\] cannot be added"):
            publish(services, source, COLUMNS, name=name, more=more)
