"""A draft describes the table, omits values that only a few people have, and loads unedited."""

import gzip
import sqlite3
import tomllib
from contextlib import closing
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analyzer_service.api import descriptions
from apexdp import InvalidInput
from apexdp.v1 import source_pb2
from data_service.ingest import drafting
from data_service.ingest.drafting import bounds, draft_text, identifiers
from data_service.ingest.drafting.profile import Entry
from data_service.ingest.loader import load
from gateway.dataset_files import reader
from tests.data_service.ingest.visits import as_csv, saved, workbook

HEADER = ["visit_id", "age", "cost", "ward", "insured", "day", "seen"]
ROWS = [
    [
        7000 + n,
        18 + n * 7 % 75,
        n * 11.25 + 0.125,
        ["Surgery", "Pédiatrie", "Cardiology"][n % 3],
        n % 2 == 0,
        date(2020, 3, 1) + timedelta(5 * n),
        datetime(2020, 3, 1, 9, 30) + timedelta(n),
    ]
    for n in range(120)
]
TABLE = [HEADER, *ROWS]
COLUMNS = {
    "age": {"type": "integer", "min": 0, "max": 100},
    "cost": {"type": "number", "min": 0, "max": 1500},
    "ward": {"type": "category", "values": ["Cardiology", "Pédiatrie", "Surgery"]},
    "insured": {"type": "boolean"},
    "day": {"type": "date", "min": date(2020, 1, 1), "max": date(2021, 12, 31)},
    "seen": {
        "type": "timestamp",
        "min": datetime(2020, 1, 1),
        "max": datetime(2020, 12, 31, 23, 59, 59),
    },
}


def drafted(path, **settings):
    draft = drafting.draft(source_pb2.Source(path=str(path), **settings), lambda stage, done: None)
    return tomllib.loads(draft.text), draft


def added(folder, draft):
    request = reader.read(saved(folder, draft.text, "elsewhere/draft.toml"))
    descriptions.check(request.dataset)
    table = folder / "elsewhere/table.duckdb"
    return load(request.source, request.dataset.columns, table, Path.resolve, lambda *_: None)


def of_columns(folder, **columns):
    return drafted(saved(folder, as_csv([list(columns), *zip(*columns.values(), strict=True)])))


def as_german(folder):
    rows = [[*r[:2], str(r[2]).replace(".", ","), *r[3:5], f"{r[5]:%d.%m.%Y}", r[6]] for r in ROWS]
    text = as_csv([["Besuche, 2020"], ["Stand:", "01.02.2024"], [], HEADER, *rows], delimiter=";")
    return saved(folder, text.encode("cp1252"))


def as_parquet(folder):
    duckdb.connect().read_csv(saved(folder, as_csv(TABLE))).write_parquet(str(folder / "v.parquet"))
    return folder / "v.parquet"


def as_sqlite(folder):
    with closing(sqlite3.connect(folder / "v.db")) as database, database:
        database.execute(f"CREATE TABLE visits ({', '.join(HEADER)})")
        rows = [[*row[:4], *map(str, row[4:])] for row in ROWS]
        database.executemany("INSERT INTO visits VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
    return folder / "v.db"


def as_parts(folder):
    saved(folder, gzip.compress(as_csv([HEADER, *ROWS[:9]]).encode()), "parts/1.csv.gz")
    saved(folder, as_csv([HEADER, *ROWS[9:]], delimiter="\t").encode("utf-16"), "parts/2.csv")
    return folder / "parts/*"


def as_workbook(folder):
    above = [["Visits"], [None, "Patient", "Bill"], HEADER, ["-", "years", "$"]]
    return workbook(folder, {"About": [["Made by", "Records"]], "Visits": [*above, *ROWS]})


@pytest.mark.parametrize("save", [as_german, as_parquet, as_sqlite, as_parts, as_workbook])
def test_every_format_gives_the_same_draft_which_loads(tmp_path, save):
    content, draft = drafted(save(tmp_path))
    assert content["columns"] == COLUMNS
    assert set(content) == {"name", "source", "budget", "columns"}
    assert "confirm that each is public" in " ".join(draft.text.replace("#", "").split())
    report = added(tmp_path, draft)
    assert report.rows == len(ROWS)
    assert not any(column.unreadable or column.outside for column in report.columns)
    if save is as_german:
        assert (content["source"]["decimal"], content["source"]["date_order"]) == (",", "dmy")


@pytest.mark.parametrize("rows", [[row[1:4] for row in ROWS], [row[3:4] * 2 for row in ROWS]])
def test_a_first_row_of_data_does_not_become_public_names(tmp_path, rows):
    content, draft = drafted(saved(tmp_path, as_csv(rows)))
    assert list(content["columns"]) == [f"column_{at + 1}" for at in range(len(rows[0]))]
    assert added(tmp_path, draft).rows == len(rows)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (["ward", "2019", "2020"], ["ward", "2019", "2020"]),
        (["", "x", "X"], ["column_1", "x_1", "X_2"]),
        (['a "b"\\', "Größe\n(cm)", "a.b#"], ['a "b"\\', "Größe (cm)", "a.b#"]),
    ],
)
def test_odd_headings(tmp_path, header, names):
    content, draft = drafted(saved(tmp_path, as_csv([header, *([r[3], *r[1:3]] for r in ROWS)])))
    assert list(content["columns"]) == names
    assert added(tmp_path, draft).rows == len(ROWS)


def test_nothing_of_one_person_is_in_a_draft(tmp_path):
    content, draft = of_columns(
        tmp_path,
        diagnosis=["flu", "cold"] * 98 + ["kuru"] * 4,
        salary=[30_000 + 173 * (n % 90) for n in range(199)] + [9_876_543],
        born=["1985-05-05"] * 199 + ["1901-02-03"],
        who=[f"Person {chr(65 + n % 26)}{chr(97 + n // 26)}" for n in range(200)],
        contact=[f"p{n % 20}@example.org" for n in range(200)],
        ref=[4_000_000_007 + 7919 * n for n in range(200)],
        n=range(200),
        LastName=["Smith"] * 200,
    )
    assert content["columns"] == {
        "diagnosis": {"type": "category", "values": ["cold", "flu"]},
        "salary": {"type": "integer", "min": 30_000, "max": 45_000},
        "born": {"type": "date", "min": date(1985, 1, 1), "max": date(1985, 12, 31)},
    }
    shown = draft.text.replace(str(tmp_path), "")
    assert not [word for word in ("kuru", "987", "Person", "@", "Smith", "200") if word in shown]


def test_a_repeating_id_brings_a_warning_and_rarity_in_people(tmp_path):
    people = [n // 3 for n in range(150)] + [999] * 40
    content, draft = of_columns(
        tmp_path,
        PatientID=people,
        diagnosis=["kuru" if person == 999 else "flu" for person in people],
        dose=[5000 if person == 999 else person for person in people],
    )
    assert content["columns"]["diagnosis"]["values"] == ["flu"]
    assert content["columns"]["dose"]["max"] <= 60
    assert "'PatientID' looks like an identifier, and its values repeat" in draft.warnings[0]
    assert '# [person]\n# id = "PatientID"\n# max_rows = 5\n' in draft.text


def test_an_id_that_does_not_repeat_brings_no_warning(tmp_path):
    _, draft = drafted(saved(tmp_path, as_csv(TABLE)))
    assert not draft.warnings
    assert "[person]" not in draft.text


def test_types_follow_the_bulk_of_the_cells(tmp_path):
    content, draft = of_columns(
        tmp_path,
        late_fraction=[*range(50), *range(49), 0.5],
        gaps=["NA", "3.0", "4.0", "1e1"] * 25,
        dirty=[*range(50), *range(49), "about 5"],
        zip=["02139", "10001"] * 50,
        sex=["F"] * 100,
        smoker=["Yes", "no"] * 50,
        birth_date=[19800131, 19900228] * 50,
        empty=[""] * 100,
    )
    assert {name: column["type"] for name, column in content["columns"].items()} == {
        "late_fraction": "number",
        "gaps": "integer",
        "dirty": "integer",
        "zip": "category",
        "sex": "category",
        "smoker": "boolean",
        "birth_date": "date",
    }
    assert content["source"]["missing"] == ["NA"]
    assert "about 5" in draft.notes[0]
    assert "about 5" not in draft.text


def test_an_ambiguous_file_needs_its_setting(tmp_path):
    path = saved(tmp_path, "day\n" + "03/04/2020\n" * 20)
    with pytest.raises(InvalidInput, match=r"'03/04/2020'.*date_order"):
        drafted(path)
    assert drafted(path, date_order="mdy")[0]["source"]["date_order"] == "mdy"


def test_one_column_with_decimal_commas(tmp_path):
    content, _ = drafted(saved(tmp_path, "weight\n" + "61,5\n98,25\n" * 20))
    assert content["columns"] == {"weight": {"type": "number", "min": 60, "max": 100}}


def test_serial_dates_are_pointed_out(tmp_path):
    path = saved(tmp_path, "day,age\n" + "43861,50\n" * 20)
    assert "--set serial_dates=excel" in drafted(path)[1].text
    columns = drafted(path, serial_dates="excel")[0]["columns"]
    assert (columns["day"]["min"], columns["age"]["type"]) == (date(2020, 1, 1), "integer")


def test_a_table_with_no_rows_says_so(tmp_path):
    content, draft = drafted(saved(tmp_path, "a,b\n"))
    assert content["columns"] == {}
    assert "Every column is left out" in draft.warnings[0]


def test_real_tables(data_dir):
    adult, _ = drafted(data_dir / "adult/adult.data")
    written = tomllib.loads((data_dir / "adult/adult.toml").read_text())["columns"]
    for found, known in zip(adult["columns"].values(), written.values(), strict=True):
        assert found["type"] == known["type"]
        assert set(found.get("values", ())) <= set(known.get("values", ()))
    assert "Holand-Netherlands" not in adult["columns"]["column_14"]["values"]
    assert "'pid'" in drafted(data_dir / "pums/pums_repeated.csv")[1].warnings[0]
    pairs, _ = drafted(data_dir / "citations/pairs.csv")
    assert not [name for name in pairs["columns"] if name.endswith(("authors", "title"))]


def test_identifiers_by_name():
    roles = {
        "person": ["patient_id", "PatientID", "userid", "MRN", "E-mail", "Customer No.", "id"],
        "key": ["visit_id", "uuid", "phone", "account number"],
        "detail": ["first_name", "Surname", "home address"],
        None: ["paid", "valid", "drug_name", "patient_age", "number of kids", "width", "zip"],
    }
    for role, names in roles.items():
        assert {name: identifiers.by_name(name) for name in names} == dict.fromkeys(names, role)


_FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(_FLOATS, _FLOATS)
def test_bounds_are_round_and_enclose_the_values(one, other):
    least, greatest = sorted((one, other))
    low, high = bounds.around_numbers(least, greatest, whole=False)
    assert low < high
    assert all(float(low) <= end <= float(high) for end in (one, other) if abs(end) <= 1e300)
    assert abs(float(low)) < float("inf") > abs(float(high))
    assert all(len(bound.normalize().as_tuple().digits) <= 4 for bound in (low, high))


@given(st.text(min_size=1), st.lists(st.text(), min_size=1), st.text())
def test_any_text_stays_text_in_a_draft(name, values, warning):
    entries = [
        Entry(name, "category", values=tuple(values)),
        Entry(name + "1", "number", (Decimal("1e-12"), Decimal("5e30"))),
        Entry(name + "2", "text", left_out=True),
    ]
    text = draft_text.text(name, source_pb2.Source(missing=values), entries, (name, 1), [warning])
    assert tomllib.loads(text) == {
        "name": name,
        "source": {"missing": values},
        "budget": {"epsilon": 1},
        "columns": {
            name: {"type": "category", "values": values},
            name + "1": {"type": "number", "min": 1e-12, "max": 5e30},
        },
    }


def test_a_number_that_may_mean_no_value_is_pointed_out(tmp_path):
    _, draft = of_columns(tmp_path, bmi=[-99, 21.5, 30.5] * 40, age=[9, 40, 99] * 40)
    (line,) = (line for line in draft.text.splitlines() if "no value" in line)
    assert line.startswith("bmi")
    assert line.endswith("--set missing=-99")
    content, _ = drafted(saved(tmp_path, "bmi\n" + "-99\n21.5\n30.5\n" * 40), missing=["-99"])
    assert content["columns"]["bmi"]["min"] >= 0
