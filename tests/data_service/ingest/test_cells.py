"""How one cell is read, and that no other row can change it."""

import math
from datetime import date

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from apexdp import InvalidInput
from tests.data_service.ingest.visits import as_csv, loaded, moment, read_cells, saved

NUMBER, INTEGER, DATE = (f'type = "{kind}"' for kind in ("number", "integer", "date"))
DAY = date(2020, 1, 31)

# fmt: off
SPELLINGS = [
    (NUMBER, "", {
        "1e3": 1000, "1.25E+02": 125, ".5": 0.5, "+3": 3, "5.": 5, "1.234": 1.234,
        "1,234.5": 1234.5, "12,34,567": 1234567, "1'234.5": 1234.5, "1\u202f234.5": 1234.5,
        "$1,200.00": 1200, "-$5": -5, "5 €": 5, "(12.5)": -12.5, "($3)": -3, "12.5-": -12.5,
        "\u22127": -7, "\uff11\uff12": 12, "inf": math.inf, "-Infinity": -math.inf, "NaN": None,
        "n/a": None, "#DIV/0!": None, "about 5": None, "5%": None, "0x10": None, "1_000": None,
        "1.2.3": None, "5 6": None, "": None,
    }),
    (NUMBER, "decimal = ','", {
        "12,5": 12.5, "1,234": 1.234, "1.234": 1234, "1.234.567,8": 1234567.8, "1 234,5": 1234.5,
        "1,5E+02": 150, "12.5": None,
    }),
    (NUMBER, "units = ['kg', '%']\nmissing = ['-99', 'none']", {
        "70 kg": 70, "7.5%": 7.5, "kg 3": 3, "-99": None, "none": None, "70 lb": None,
    }),
    (INTEGER, "", {
        "12.0": 12, "1e+05": 100_000, "007": 7, "1,234": 1234, "12,345,678": 12_345_678,
        "9007199254740993": 2**53 + 1, "-9223372036854775808": -(2**63), "3.5": None,
        "9223372036854775808": None, "inf": None,
    }),
    ('type = "boolean"', "", {
        "TRUE": True, "Yes": True, "1": True, "f": False, "0.0": False, "FALSCH": False, "2": None,
    }),
    (DATE, "", dict.fromkeys([
        "2020-01-31", "2020/1/31", "20200131", "31.01.2020", "31 Jan 2020", "31-JAN-2020",
        "31JAN2020", "January 31, 2020", "Friday, January 31st, 2020", "2020年1月31日",
        "2020-01-31 23:59:59", "2020-01-31T10:00:00Z",
    ], DAY) | dict.fromkeys(["2020-02-30", "soon", "2020", "Jan 2020", "0000-00-00"])),
    (DATE, "date_order = 'mdy'\nfirst_year = 1930", {
        "1/31/20": DAY, "03/04/29": date(2029, 3, 4), "03/04/30": date(1930, 3, 4),
        "31/01/2020": None,
    }),
    (DATE + ", min = 1920-01-01, max = 2019-01-01", "", {"31-Jan-25": date(1925, 1, 31)}),
    (DATE, "date_order = 'ymd'\nfirst_year = 2000", {"20/01/31": DAY, "03/04/2020": None}),
    (DATE, "serial_dates = 'excel'", {"43861": DAY, "2020-01-31": DAY}),
    ('type = "timestamp"', "", dict.fromkeys([
        "2020-01-31 14:30:00", "2020-01-31T14:30", "2020-01-31T15:30:00+01:00", "20200131T143000Z",
        "2020-01-31 09:30:00-0500", "1/31/2020 2:30 PM", "31 Jan 2020 14:30:00 GMT",
        "2020-01-31 14:30:00+00",
    ], moment("2020-01-31 14:30")) | {
        "2020-01-31": moment("2020-01-31"), "1/31/2020 12:05 am": moment("2020-01-31 00:05"),
        "2020-01-31T00:00:00.25Z": moment("2020-01-31 00:00:00.250"),
        "2020-01-31 14:30 CET": None, "2020-01-31 25:00": None,
    }),
    ('type = "timestamp"', "serial_dates = 'unix'", {"86400.5": moment("1970-01-02 00:00:00.5")}),
    ('type = "category", values = ["Ward A", "x", "X"]', "loose_categories = true", {
        "WARD A": "Ward A", "ward a.": "Ward A", "\uff37ard A": "Ward A", "X": "X", "x.": "x.",
        "Ward B": "Ward B",
    }),
    ('type = "category", values = ["e\\u0301"]', "", {"é": "e\u0301", "É": "É", "NA": "NA"}),
]
# fmt: on


@pytest.mark.parametrize(("spec", "setting", "values"), SPELLINGS)
def test_spellings(tmp_path, spec, setting, values):
    assert dict(zip(values, read_cells(tmp_path, spec, values, setting), strict=True)) == values


@pytest.mark.parametrize(
    ("spec", "cells", "message"),
    [
        (DATE, ["03/04/2020", "05/06/2020"], "'0./0./2020' in the column 'x' is ambig.*date_order"),
        (DATE, ["03/04/2020", "25/04/2020"], "do not settle it.*date_order"),
        (DATE, ["03/04/2020", "25/04/2020", "26/04/2020", "04/25/2020"], "disagree.*date_order"),
        (DATE, ["03/04/2020"] * 30 + ["25/04/2020"] * 2, "do not settle it"),
        (DATE, ["31-Jan-20"] * 3, "first_year"),
        (DATE, ["43861"] * 3, "serial_dates"),
        (NUMBER, ["1,234", "7"], "'1,234'.*decimal"),
        (NUMBER, ["1.234", "7,5"], "'1.234'.*decimal"),
        (NUMBER, ["70 kg"] * 3, r"units = \['kg'\]"),
        (INTEGER, ["1.5"] * 3, 'type = "number"'),
    ],
)
def test_an_ambiguous_column_is_refused(tmp_path, spec, cells, message):
    with pytest.raises(InvalidInput, match=message):
        read_cells(tmp_path, spec, cells)


def test_a_point_before_three_digits_is_ambiguous_between_semicolons(tmp_path):
    with pytest.raises(InvalidInput, match="decimal"):
        read_cells(tmp_path, INTEGER, ["1.000", "2.000"], separator=";")


def test_the_report_counts_what_does_not_fit(tmp_path):
    columns = {"x": NUMBER + ", min = 0, max = 5", "w": 'type = "category", values = ["A"]'}
    path = saved(tmp_path, "x,w\n1,A\n9,a\n-1,B\noops,A\nNaN,?\n?,A\n")
    found = loaded(path, columns, "missing = ['?']")
    assert [value for value, _ in found.rows] == [1, 9, -1, None, None, None]
    x, w = found.report.columns
    assert (found.report.rows, x.unreadable, x.unreadable_example, x.outside) == (6, 1, "oops", 2)
    assert (w.unreadable, w.outside) == (0, 2)
    assert "'a' in the column 'w' does not count as 'A'" in found.notes
    assert "1 row is NULL in every column" in found.notes


_PEOPLE = st.tuples(
    st.sampled_from(["1,234", "1.234", "12,5", "12.5", "7", "1.234,5", "x"]),
    st.sampled_from(["03/04/2020", "25/04/2020", "04/25/2020", "2020-04-03", "x"]),
)
_COMMAS = [("1,234", "03/04/2020"), ("12,5", "04/25/2020"), ("12,5", "04/25/2020")]


@settings(max_examples=25)
@given(st.lists(_PEOPLE, min_size=1, max_size=2), _PEOPLE, st.integers(1, 4))
@example(_COMMAS, ("12.5", "25/04/2020"), 4)
@example(_COMMAS, ("12,5", "04/25/2020"), 1)
@example([("1.234", "2020-04-03")], ("12,5", "x"), 3)
@example([("1,234", "03/04/2020")], ("12,5", "04/25/2020"), 3)
def test_one_person_never_changes_how_others_are_read(tmp_path_factory, others, person, times):
    """The person may have several rows, and comes first. Either file may be refused."""

    def read(rows):
        path = saved(tmp_path_factory.getbasetemp(), as_csv([("x", "d"), *rows], delimiter="\t"))
        return loaded(path, {"x": NUMBER, "d": DATE}).rows

    try:
        without, within = read(others), read([person] * times + others)
    except InvalidInput as error:
        assert "ambiguous" in str(error)  # noqa: PT017
    else:
        assert within[times:] == without


def test_one_legacy_byte_does_not_change_how_other_accents_are_read(tmp_path):
    path = saved(tmp_path, b"x\nZo\xeb\n" + "Zoë\n".encode())
    assert loaded(path, {"x": 'type = "text"'}).rows == [("Zoë",), ("Zoë",)]


@settings(max_examples=6)
@given(st.lists(st.text("0123456789.,-+eE/: (T)$jan\0\"'", max_size=24), min_size=100))
def test_no_cell_raises(tmp_path_factory, cells):
    good = dict.fromkeys(["number", "integer", "boolean"], "1") | {"timestamp": "2020-01-31"}
    rows = [["n", *good], *([0, *[cell] * 4] for cell in cells), *[[0, *good.values()]] * 999]
    path = saved(tmp_path_factory.getbasetemp(), as_csv(rows))
    columns = {kind: f'type = "{kind}"' for kind in good}
    setting = "decimal = '.'\ndate_order = 'dmy'\nfirst_year = 9900\nserial_dates = 'excel'"
    assert loaded(path, columns, setting).report.rows == len(rows) - 1
