"""Workbooks, Parquet and SQLite give the same rows as a clean CSV."""

import sqlite3
from contextlib import closing
from datetime import date

import duckdb
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from apexdp import InvalidInput
from data_service.ingest import pieces
from tests.data_service.ingest.visits import HEADER, ROWS, loaded, moment, respelled, workbook

TABLE = [HEADER, *ROWS]
NUMBER = {"x": 'type = "number"'}

WORKBOOKS = {
    "plain": {"Visits": TABLE},
    "later sheet": {"About": [["Made on", date(2024, 1, 5)]], "Empty": [], "Visits": TABLE},
    "offset": {"Visits": [[], [], *([None, None, *row] for row in TABLE)]},
    "titles and total": {
        "Visits": [["Visits"], [], HEADER, ["", "years", "$"], *ROWS, [], ["Total", 207, 5.5]]
    },
    "all text": {"Visits": [[c if c is None else f" {c} " for c in row] for row in TABLE]},
    "typed commas": {"Visits": respelled("cost", lambda cost: str(cost).replace(".", ","))},
    "typed dates": {"Visits": respelled("day", lambda day: f"{day:%d.%m.%Y}")},
}


@pytest.mark.parametrize("variant", WORKBOOKS)
def test_an_ordinary_workbook_gives_the_clean_rows(tmp_path, variant):
    assert loaded(workbook(tmp_path, WORKBOOKS[variant])).rows == ROWS


def test_the_date_system_of_old_macs(tmp_path):
    path = workbook(tmp_path, {"V": TABLE}, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert loaded(path.rename(tmp_path / "misnamed.csv")).rows == ROWS


def test_a_stored_number_ignores_the_decimal_mark_of_text_cells(tmp_path):
    path = workbook(tmp_path, {"V": [["x"], [1.234], ["1.234"], [-9.5], [1e-7]]})
    found = loaded(path, NUMBER, "decimal = ','\nmissing = ['-9.5']")
    assert found.rows == [(1.234,), (1234,), (None,), (1e-7,)]


def test_codes_errors_and_merged_cells(tmp_path):
    rows = [[], *([None, *row] for row in (["w", "x"], [7, 1], [None, "#DIV/0!"], [8, 3]))]
    path = workbook(tmp_path, {"V": rows}, lambda book: book["V"].merge_cells("B3:B4"))
    found = loaded(path, {"w": 'type = "category", values = ["7", "8"]'} | NUMBER)
    assert found.rows == [("7", 1), ("7", None), ("8", 3)]
    assert found.report.columns[1].unreadable_example == "#DIV/0!"


def test_a_formula_without_its_value_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="Row 3 has a formula"):
        loaded(workbook(tmp_path, {"V": [["x"], [1], ["=A2+1"]]}), NUMBER)


def test_a_stray_far_cell_is_refused_before_it_fills_memory(tmp_path):
    path = workbook(tmp_path, {"V": [["x"], [1]]}, lambda book: book["V"].cell(10**6, 16_000, 1))
    with pytest.raises(InvalidInput, match="stray cell"):
        loaded(path, NUMBER)


def test_the_owner_chooses_among_sheets(tmp_path):
    path = workbook(tmp_path, {"Jan": [["x"], [1]], "Feb": [["x"], [2]]})
    with pytest.raises(InvalidInput, match=r"Several sheets fit: 'Jan', 'Feb'.*sheet ="):
        loaded(path, NUMBER)
    with pytest.raises(InvalidInput, match="Did you mean 'Feb'"):
        loaded(path, NUMBER, "sheet = 'Febr'")
    assert loaded(path, NUMBER, "sheet = 'feb'").rows == [(2,)]


def test_sqlite(tmp_path):
    path = tmp_path / "a #1?.db"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f'CREATE TABLE "my ""visits""" ({", ".join(HEADER)})')
        rows = respelled("day", date.isoformat)[1:]
        database.executemany('INSERT INTO "my ""visits""" VALUES (?, ?, ?, ?, ?, ?)', rows)
        database.executescript(
            "CREATE TABLE a (x); CREATE TABLE b (x); INSERT INTO b VALUES (1.5), ('2'), (x'00');"
            "CREATE VIEW v AS SELECT 4 AS x"
        )
    before = path.read_bytes()
    assert loaded(path).rows == ROWS
    with pytest.raises(InvalidInput, match="Several tables fit"):
        loaded(path, NUMBER)
    assert loaded(path, NUMBER, "table = 'b'").rows == [(1.5,), (2,), (None,)]
    assert loaded(path, NUMBER, "table = 'v'").rows == [(4,)]
    assert path.read_bytes() == before


def parquet(folder, query):
    duckdb.connect().sql(query).write_parquet(str(folder / "t.parquet"))
    return folder / "t.parquet"


def test_parquet_cells_are_read_as_what_they_are(tmp_path):
    cases = [
        ("0.1::FLOAT", "number", 0.1),
        ("'nan'::DOUBLE", "number", None),
        ("-99", "number", None),
        ("0.30::DECIMAL(5, 2)", "number", 0.3),
        ("' 1,234.5 '", "number", 1234.5),
        ("[1.5::DOUBLE]", "number", None),
        ("3::DOUBLE", "integer", 3),
        ("3.5::DOUBLE", "integer", None),
        ("18446744073709551615::UBIGINT", "integer", None),
        ("7::DOUBLE", "text", "7"),
        ("1", "boolean", True),
        ("false", "boolean", False),
        ("TIMESTAMPTZ '2020-01-31 15:30:00+01'", "timestamp", moment("2020-01-31 14:30")),
        ("TIMESTAMP_NS '2020-01-31 23:30:00'", "date", date(2020, 1, 31)),
        ("DATE 'infinity'", "date", None),
    ]
    cells = ", ".join(f"{cell} AS x{at}" for at, (cell, _, _) in enumerate(cases))
    columns = {f"x{at}": f'type = "{kind}"' for at, (_, kind, _) in enumerate(cases)}
    found = loaded(parquet(tmp_path, f"SELECT {cells}"), columns, "missing = [-99]")
    assert found.rows == [tuple(value for *_, value in cases)]
    assert [c.name for c in found.report.columns if c.unreadable] == ["x5", "x7", "x8", "x14"]


def test_a_large_parquet_file_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_PARQUET_ROWS", 4)
    shares = []
    path = parquet(tmp_path, "SELECT range AS x FROM range(10)")
    found = loaded(path, NUMBER, progress=lambda stage, done: shares.append(done))
    assert found.rows == [(number,) for number in range(10)]
    assert [share for share in shares if share is not None] == [0, 0.4, 0.8]
