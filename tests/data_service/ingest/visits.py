"""A small table, and a way to load any file and look at what was stored."""

import csv
import io
import tempfile
from datetime import date, datetime
from pathlib import Path
from typing import NamedTuple

import duckdb
import openpyxl

from data_service.ingest.loader import load
from gateway.dataset_files import reader

COLUMNS = {
    "name": 'type = "text"',
    "age": 'type = "integer", min = 0, max = 120',
    "cost": 'type = "number"',
    "ward": 'type = "category", values = ["Cardiology", "Pédiatrie"]',
    "insured": 'type = "boolean"',
    "day": 'type = "date", min = 2019-01-01, max = 2027-01-01',
}
HEADER = list(COLUMNS)
ROWS = [
    ("Zoë Müller", 34, 1250.5, "Cardiology", True, date(2020, 3, 4)),
    ('Lee, "Ann"; 5 €', 71, -80.25, "Pédiatrie", False, date(2021, 11, 25)),
    ("O’Brien", None, 0.125, "Pédiatrie", None, date(2022, 1, 31)),  # noqa: RUF001
    (None, 102, 1234567.75, "Cardiology", True, None),
]


class Loaded(NamedTuple):
    rows: list
    report: object

    @property
    def notes(self):
        return " ".join(self.report.notes)


def loaded(path, columns=COLUMNS, settings="", progress=lambda stage, done: None):
    """Load a file, and return its rows and its report. `settings` are lines of [source]."""
    with tempfile.TemporaryDirectory() as scratch:
        described = "\n".join(f"'{name}' = {{ {spec} }}" for name, spec in columns.items())
        file, table = Path(scratch, "dataset.toml"), Path(scratch, "table.duckdb")
        file.write_text(
            f"name = 't'\nbudget = {{ epsilon = 1 }}\n[source]\npath = '{path}'\n{settings}\n"
            f"[columns]\n{described}",
            encoding="utf-8",
        )
        request = reader.read(file)
        report = load(request.source, request.dataset.columns, table, Path.resolve, progress)
        with duckdb.connect(table) as stored:
            return Loaded(stored.execute("FROM cells").fetchall(), report)


def as_csv(rows=(HEADER, *ROWS), **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return out.getvalue()


def respelled(column, spell, rows=ROWS):
    """The table, with one column's cells written another way."""
    at = HEADER.index(column)
    changed = [[*r[:at], None if r[at] is None else spell(r[at]), *r[at + 1 :]] for r in rows]
    return [HEADER, *changed]


def saved(folder, content, name="visits.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(folder, sheets, change=lambda book: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    change(book)
    book.save(folder / "visits.xlsx")
    return folder / "visits.xlsx"


def read_cells(folder, spec, cells, settings="", separator="\t"):
    """One column's values, from its cells' texts."""
    text = as_csv([("n", "x"), *enumerate(cells)], delimiter=separator)
    return [value for (value,) in loaded(saved(folder, text), {"x": spec}, settings).rows]


def moment(text):
    return datetime.fromisoformat(text)
