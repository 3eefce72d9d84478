"""A CSV with common quirks gives the same rows as a clean one. A broken one gets a clear error."""

import bz2
import codecs
import csv
import gzip
import lzma
import unicodedata

import pytest

from apexdp import InvalidInput
from data_service.ingest import loader, pieces, report
from tests.data_service.ingest.visits import HEADER, ROWS, as_csv, loaded, respelled, saved

CLEAN = as_csv()
TOP, BODY = as_csv([HEADER]), as_csv(ROWS)
PAIR = {"a": 'type = "integer"', "b": 'type = "text"'}


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def padded(cell):
    return "" if cell is None else f" {cell}\xa0 "


ORDINARY = {
    "clean": CLEAN,
    "mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": as_csv(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "one windows-1252 byte": CLEAN.encode().replace("Zoë".encode(), b"Zo\xeb"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "mixed line ends": CLEAN.replace("\n", "\r", 1).replace("\n", "\r\n", 1).rstrip(),
    "blank rows": "\n" + TOP + "\n   \n,,,,,\n" + BODY + ",,,,,\n\n\x1a",
    "semicolons": as_csv(respelled("cost", german), delimiter=";"),
    "bars, all quoted": as_csv(delimiter="|", quoting=csv.QUOTE_ALL),
    "declared separator": "sep=^\n" + as_csv(delimiter="^"),
    "padded": as_csv([map(padded, row) for row in (HEADER, *ROWS)]),
    "space after the separator": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "last separator": CLEAN.replace("\n", ",\n"),
    "last separator, rows only": TOP + BODY.replace("\n", ",\n"),
    "titles": 'Visits, by "ward"\nExported:,2024-01-05\n\nPatient,,Bill,,,\n' + CLEAN,
    "units": TOP + "-,years,$,,,\n" + BODY,
    "total": CLEAN + "Total,207,1235738.125,,,\n",
    "fence": f"```csv\n{CLEAN}```\n",
    "two files joined": as_csv([HEADER, *ROWS[:2]]) + "\ufeff" + as_csv([HEADER, *ROWS[2:]]),
    "headings in capitals": TOP.upper() + BODY,
    "other columns": as_csv([["", *row[::-1], "z", "z"] for row in (HEADER, *ROWS)]),
    "day first": as_csv(respelled("day", lambda day: f"{day:%d/%m/%Y}")),
    "month first": as_csv(respelled("day", lambda day: f"{day.month}/{day.day}/{day.year}")),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("variant", ORDINARY)
def test_an_ordinary_file_gives_the_clean_rows(tmp_path, variant):
    rows, report = loaded(saved(tmp_path, ORDINARY[variant]))
    assert rows == ROWS
    assert not any(column.unreadable or column.outside for column in report.columns)


@pytest.mark.parametrize(
    ("content", "message", "setting", "rows"),
    [
        ("a,b\n1,Привет\n".encode("cp1251"), "Line 2.*encoding", "encoding = 'cp1251'", "Привет"),
        ('a,b\n1,"5 ft\n', "Line 2.*quote", "quote = ''", '"5 ft'),
        ('a,b\n1,"x\n2,y"\n', "lines 2 to 3.*multiline", "multiline = true", "x\n2,y"),
        ("a,b\n1\n", "Line 2 has 1 cell.*short_rows", "short_rows = true", None),
        ("a,b\n1,x\nSource: us\n", "Line 3.*ignore", "ignore = ['source:']", "x"),
        ("1,x\n", "no column 'a'.*header = false", "header = false", "x"),
        ("a~b\n1~x\n", "no column 'a'.*separator", "separator = '~'", "x"),
        ("a,b\n1,'x,y'\n", "Line 2 has 3 cells", 'quote = "\'"', "x,y"),
    ],
)
def test_a_refusal_names_the_setting_that_settles_it(tmp_path, content, message, setting, rows):
    path = saved(tmp_path, content)
    with pytest.raises(InvalidInput, match=message):
        loaded(path, PAIR)
    assert loaded(path, PAIR, setting).rows == [(1, rows)]


@pytest.mark.parametrize(
    ("content", "setting", "message"),
    [
        ("", "", "It is empty"),
        (b"%PDF-1.7\n\0\1", "", "not a CSV"),
        ('{"a": 1, "b": "x"}', "", "not a CSV"),
        ("<html><table>", "", "not a CSV"),
        (gzip.compress(b"a,b\n1,x\n" * 50, mtime=0)[:-9], "", "Save or export it again"),
        ("a,b\n1,x\n".encode("utf-16")[:-1], "", "cut short"),
        (b"PAR1 and no more", "", "Save or export it again"),
        (b"PK\3\4 and no more", "", "not a whole workbook"),
        (b"SQLite format 3\0" + b"x" * 200, "", "Save or export it again"),
        ("a,bb\n1,x\n", "", "no column 'b'. Did you mean 'bb'"),
        ("a,b,b\n1,x,y\n", "", "2 columns called 'b'.*'b_1' or 'b_2'"),
        ("a,b\n1,x\n2,Lee, Ann\n", "", "Line 3 has 3 cells.*quotes"),
        ("a,b\n1," + "x" * 2**21, "", "Line 2 is over"),
        ("a,b\n", "sheet = 'x'", "no sheets"),
        ("a,b\n", "encoding = 'rot13'", "not a text encoding"),
        ("a,b\n", "date_order = 'dym'", "Choose from 'dmy'"),
        ("a,b\n", "separator = '::'", "one character"),
        ('a,b\n1,"x\n2\n3\n4"\n', "short_rows = true", "lines 2 to 5.*multiline"),
        ("1,x\n", "header = false\nshort_rows = true", "set separator"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, setting, message):
    with pytest.raises(InvalidInput, match=message):
        loaded(saved(tmp_path, content), PAIR, setting)


def test_odd_and_repeated_names(tmp_path):
    path = saved(tmp_path, 'order,"Größe\n(cm)",a.b,x,x,,"say ""hi"""\n1,2,3,4,5,6,7\n')
    names = ['say "hi"', "column_6", "x_2", "x_1", "a.b", "größe (cm)", "order"]
    assert loaded(path, dict.fromkeys(names, 'type = "integer"')).rows == [(7, 6, 5, 4, 3, 2, 1)]


def test_names_pick_columns_of_a_file_without_a_header(tmp_path):
    path = saved(tmp_path, "x;9;1\n")
    assert loaded(path, PAIR, "header = false\nnames = ['b', 'c', 'a']").rows == [(1, "x")]


def test_a_file_of_one_column(tmp_path):
    found = loaded(saved(tmp_path, 'x\n1,5\n""\n\n2,25\n'), {"x": 'type = "number"'})
    assert found.rows == [(1.5,), (None,), (2.25,)]
    assert "line 4 of visits.csv: every cell is empty" in found.notes


def test_line_breaks_and_kept_zeros_stay_in_their_cell(tmp_path):
    path = saved(tmp_path, 'a,b\n1,"two\r\nlines"\n2,="007"\n3,5" wide\n')
    assert loaded(path, PAIR).rows == [(1, "two\nlines"), (2, "007"), (3, '5" wide')]


def test_rows_that_are_left_out_are_reported_and_can_be_kept(tmp_path):
    path = saved(tmp_path, "b,a\nx,1\nTotal,1\n")
    assert "1 row, at line 3 of visits.csv: a total" in loaded(path, PAIR).notes
    assert loaded(path, PAIR, "keep_totals = true").rows == [(1, "x"), (1, "Total")]
    listed = PAIR | {"b": 'type = "category", values = ["Total"]'}
    assert len(loaded(path, listed).rows) == 2


def test_a_pattern_reads_each_file_once_by_its_own_header(tmp_path):
    saved(tmp_path, "a,b\n1,x\n", "2020/part.csv")
    saved(tmp_path, gzip.compress(b"b;a\ny;2\n"), "2021/part.csv.gz")
    saved(tmp_path, b"\0\5\26\7", "2021/._part.csv")
    (tmp_path / "2021/same.csv").symlink_to(tmp_path / "2020/part.csv")
    found = loaded(tmp_path / "*/*.csv*", PAIR)
    assert (found.rows, found.notes) == ([(1, "x"), (2, "y")], "Read 2 files.")
    with pytest.raises(InvalidInput, match="No file matches"):
        loaded(tmp_path / "*.csv", PAIR)
    with pytest.raises(InvalidInput, match="is a folder"):
        loaded(tmp_path, PAIR)


def test_a_name_that_exists_is_not_a_pattern(tmp_path):
    saved(tmp_path, "a,b\n2,y\n", "Données (copy) 1.CSV")
    path = saved(tmp_path, "a,b\n1,x\n", "Données (copy) [1].CSV")
    assert loaded(path, PAIR).rows == [(1, "x")]


def test_pieces_lose_no_row_and_late_votes_reach_early_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_TEXT_CELLS", 3)
    days = [1, 2, 3, 4, 5, 20, 21]
    path = saved(tmp_path, "x\n" + "".join(f"06/{day}/2020\n" for day in days))
    stages = []
    found = loaded(path, {"x": 'type = "date"'}, progress=lambda stage, _: stages.append(stage))
    assert [(day.month, day.day) for (day,) in found.rows] == [(6, day) for day in days]
    assert list(dict.fromkeys(stages)) == ["Reading rows", "Checking cells"]


@pytest.mark.parametrize("rows_per_drop", [0, 100])
def test_a_wide_table_is_reported_column_by_column(tmp_path, monkeypatch, rows_per_drop):
    monkeypatch.setattr(loader, "_ROWS_PER_DROP", rows_per_drop)
    monkeypatch.setattr(report, "COLUMNS_AT_ONCE", 2)
    columns = dict.fromkeys("abcd", 'type = "number", min = 0, max = 9')
    columns["e"] = 'type = "category", values = ["A"]'
    text = "a;b;c;d;e\nx;1;1,500;2,5;A\n1;11;1;3,5;B\n1;1;12;y;B\n"
    rows, told = loaded(saved(tmp_path, text), columns)
    assert rows == [(None, 1, 1.5, 2.5, "A"), (1, 11, 1, 3.5, "B"), (1, 1, 12, None, "B")]
    assert [(x.unreadable_example, x.outside, x.outside_example) for x in told.columns] == [
        ("x", 0, ""),
        ("", 1, "11.0"),
        ("", 1, "12.0"),
        ("y", 0, ""),
        ("", 2, "B"),
    ]
