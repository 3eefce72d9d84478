"""Rows and intervals as Python values, and in every form that people look at."""

import csv
import io
import json
import pickle
from datetime import date, datetime, timedelta
from xml.etree import ElementTree

import click
import matplotlib
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure

from apexdp import Budget, QueryDenied
from apexdp._client import _denied
from apexdp._display import caveats
from apexdp._tables import shown_columns
from apexdp.v1 import analyzer_pb2
from gateway.presentation import reports
from gateway.shell import chart
from gateway.web import views
from tests.apexdp.answers import answer, by_workclass
from tests.gateway import wards

DAY, NOON = date(2020, 1, 31), datetime(2020, 1, 31, 12)


def lines(report):
    return click.unstyle(report.as_text()).splitlines()


def test_rows_are_plain_lists_in_python_and_in_json():
    found = answer(list("abcdef"), [[DAY, NOON, True, None, (2, 0, 4), (DAY, DAY, DAY)]])
    rows = [["2020-01-31", "2020-01-31T12:00:00", True, None, 2, "2020-01-31"]]
    intervals = [[None, None, None, None, [0, 4], ["2020-01-31", "2020-01-31"]]]
    printed = json.loads(json.dumps(found.to_dict()))
    assert (found.rows, found.intervals) == (rows, intervals)
    assert (printed["rows"], printed["intervals"], printed["error"]) == (rows, intervals, None)
    assert not any(name.startswith("_") for name in printed)


def test_the_commands_table():
    assert lines(reports.of_answer(by_workclass()))[:-1] == [
        "workclass          n  between            mean_age  between",
        "Private       22,701  22,651 and 22,751     36.81  36.51 and 37.12",
        "Never-worked      -4  0 and 46               NULL",
        "'NULL'           960  910 and 1,010            44  31 and 59",
        "NULL           1,830  1,760 and 1,900        41.1  36.9 and 45.0",
        "",
        "With 95% confidence, n is within ±50. A NULL group may have a wider interval.",
        "The intervals all hold at once with 95% confidence, and cover the noise, not sampling "
        "error.",
        "The truth is about values clamped to their declared bounds.",
        "1 group is too small to have an average.",
    ]


def test_an_answer_without_a_single_error_promises_none():
    average = {"kind": "AGGREGATE_KIND_AVERAGE", "name": "m"}
    found = answer(["m"], [[(1.5, 1.0, 2.0)]], values=average, aggregates=[average])
    assert (found.error, found.aggregate.error) == (None, None)
    assert caveats(found)[0].startswith("The intervals all hold")
    assert "within" not in " ".join(caveats(found))


@pytest.mark.parametrize(
    ("cell", "text", "between"),
    [
        ((36.8, 36.5, 37.1), "36.8", "36.5 and 37.1"),
        ((0.123456, 0.12, 0.127), "0.1235", "0.1200 and 0.1270"),
        ((-0.001, -20.5, 20.5), "0", "-21 and 21"),
        ((1234567.891, 1234567.891, 1234567.891), "1,234,567.891", None),
        ((0.1 + 0.2, 0.3, 0.1 + 0.2), "0.3", "0.3 and 0.3"),
        ((2**60 + 1, 2**60, 2**60 + 2), "1,152,921,504,606,846,977", None),
        ((1e300, -1.7e308, 1.7e308), "1e+300", "-1.7e+308 and 1.7e+308"),
        (1 / 3, "0.333333", "no interval"),
    ],
)
def test_a_number_has_the_digits_that_its_interval_supports(cell, text, between):
    (column,) = shown_columns(answer(["x"], [[cell], [(1.0, 0.0, 2.0)]]))
    assert column.texts[0] == text
    assert between in (None, column.betweens[0])


_FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-100, 100)


@given(st.lists(_FINITE, min_size=3, max_size=3))
@example([0.0, 0.0, 5e-324])
@example([-1.7e308, 0.0, 1.7e308])
def test_a_shown_interval_holds_the_real_one_and_is_hardly_wider(numbers):
    low, value, high = sorted(numbers)
    found = answer(["x"], [[(value, low, high)], [(0.0, 0.0, 0.0)]])
    start, end = (
        float(x) for x in shown_columns(found)[0].betweens[0].replace(",", "").split()[::2]
    )
    size, half = max(abs(low), abs(high)), high / 2 - low / 2
    arithmetic = size * 1e-14 if half <= size * 1e-13 else 0
    assert start - arithmetic <= low <= high <= end + arithmetic
    assert max(low - start, end - high) <= half * 0.11 + arithmetic
    assert lines(chart.of_answer(found, 80))
    assert "nan" not in found._repr_html_()


def test_keys_are_shown_as_they_are():
    found = answer(list("abcde"), [[2020, 0.1 + 0.2, False, NOON, ""]])
    texts = [each.texts[0] for each in shown_columns(found)]
    assert texts == ["2020", "0.3", "false", "2020-01-31 12:00:00", "''"]


def test_a_frame_keeps_equal_names_nulls_and_types():
    rows = [[DAY, 2**60 + 1, (1, 0, 2), (0.5, 0.25, 1.0)], [None, None, (3, 2, 4), None]]
    found = answer(["day", "n_low", "n", "n"], rows, epsilon=0.5)
    frame, wide = found.to_pandas(), found.rows_to_pandas(intervals=True)
    assert list(frame) == found.columns
    assert frame.iloc[0].tolist() == [DAY, 2**60 + 1, 1, 0.5]
    assert frame.iloc[1].isna().tolist() == [True, True, False, True]
    assert (frame.attrs["epsilon"], "rows" in frame.attrs) == (0.5, False)
    assert list(wide)[2:] == ["n", "n_low_", "n_high", "n", "n_low__", "n_high_"]
    assert wide.iloc[0].tolist()[2:] == [1, 0, 2, 0.5, 0.25, 1.0]
    assert list(answer(["a", "a"], []).to_pandas()) == ["a", "a"]


def test_csv_has_every_digit_and_no_formula():
    rows = [[wards.FORMULA, True, (-0.1 - 0.2, -1.0, 0.0)], [wards.ESCAPES, None, None]]
    found = answer(["=a", "x", "x"], rows)
    assert reports.csv_of_answer(found) == found.rows_to_csv()
    assert list(csv.reader(io.StringIO(found.rows_to_csv(intervals=True)))) == [
        ["'=a", "x", "x", "x_low", "x_high"],
        ["'=1+1", "true", "-0.30000000000000004", "-1.0", "0.0"],
        [wards.ESCAPED, "", "", "", ""],
    ]


def test_names_and_notes_stay_text():
    names = [wards.SCRIPT, wards.ESCAPES + wards.DOLLARS]
    counted = {"kind": "AGGREGATE_KIND_COUNT", "name": names[1], "error": 1}
    found = answer(names, [[wards.ESCAPES, (1, 0, 2)]], notes=names, aggregates=[counted])
    page = ElementTree.fromstring(found._repr_html_())
    assert {x.tag for x in page.iter()} == {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
    for report in (reports.of_answer(found), chart.of_answer(found, 80)):
        assert "".join(lines(report)).isprintable()
    axes = found.plot(Figure().subplots())
    axes.figure.savefig(io.BytesIO())
    assert axes.get_title("left").replace("\n", "").isprintable()


@pytest.mark.parametrize(("width", "charts"), [(60, 0), (80, 1), (120, 2)])
def test_the_shell_draws_as_many_charts_as_fit(width, charts):
    report = chart.of_answer(by_workclass(), width)
    assert report.headers.count("") == charts
    assert all(
        cell.startswith("█")
        for name, cell in zip(report.headers, report.rows[0], strict=True)
        if not name
    )
    assert max(map(len, lines(report))) <= max(width, 67)


def test_a_plot_has_a_chart_for_each_noisy_column():
    matplotlib.use("agg")
    found = by_workclass()
    figure = found.plot().figure
    figure.savefig(io.BytesIO())
    pyplot.close(figure)
    counts, means = figure.axes
    assert (counts.get_xlabel(), means.get_xlabel()) == ("n", "mean_age")
    assert [x.get_text() for x in counts.get_yticklabels()][2:] == ["'NULL'", "NULL"]
    assert [(x.get_text(), x.get_position()[1]) for x in means.texts] == [(" NULL", 1)]
    assert len(means.collections[0].get_segments()) == 3
    assert "1 more column" in found.plot(Figure().subplots()).get_title("left")
    assert found.plot(Figure().subplots(), column="mean_age").get_xlabel() == "mean_age"
    with pytest.raises(ValueError, match="Did you mean 'mean_age'"):
        found.plot(column="meanage")


def test_dates_run_along_the_axis_and_are_never_bars():
    days = [DAY + timedelta(at) for at in range(40)]
    rows = [[day, (DAY, DAY, day), None if day == DAY else (1.0, 0.0, 2.0)] for day in days]
    found = answer(["day", "middle", "mean"], [*rows, [None, None, None]])
    axes = found.plot(Figure().subplots())
    assert (axes.get_xticklabels()[0].get_text(), axes.get_ylabel()) == ("2020-01-31", "mean")
    assert views.of_answer(found)["columns"][1]["betweens"][1] == "2020-01-31 and 2020-02-01"
    with pytest.raises(ValueError, match="no values to plot"):
        answer(["middle"], [[(DAY, DAY, DAY)]]).plot()


def test_an_empty_result_says_so():
    found = answer(["a", "b"], [])
    for shown in (reports.of_answer(found).as_text(), chart.of_answer(found, 80).as_text()):
        assert shown.startswith("The result has no rows.")
    assert views.of_answer(found)["empty"] in found._repr_html_()
    assert found.rows_to_csv() == "a,b\n"


@pytest.mark.parametrize(
    ("accuracy", "left", "denial", "words"),
    [
        ("ERROR 1", 0.5, {"error": 20}, "0.5 is left. Nothing was charged. ERROR 20 would be"),
        ("ERROR 1", 0, {}, "No ERROR would be answered now."),
        ("ERROR 1 SPEND 0.1", 9, {"cap": 0.1}, "its SPEND allows 0.1. Nothing was charged. Raise"),
        ("ERROR 1 SPEND 0.1", 0.5, {"cap": 0.1}, "Nothing was charged. Accept a larger error."),
        ("SPEND 2", 0.123999, {}, "Lower its SPEND to 0.123 or less."),
        ("-- ERROR 1", 0.5, {}, "Lower its SPEND to 0.5 or less."),
        ("SPEND 2", 0, {}, "Only the owner can raise the budget."),
        ('ERROR ("a b" = 1)', 0.5, {}, "Accept larger errors"),
    ],
)
def test_a_denial_names_its_cause_and_a_fix(accuracy, left, denial, words):
    reply = analyzer_pb2.AskResponse(denial={"needed": 2} | denial, budget={"remaining": left})
    denied = _denied(reply, analyzer_pb2.AskRequest(text=f"SELECT error, spend FROM t {accuracy}"))
    assert words in str(pickle.loads(pickle.dumps(denied)))
    assert denied.to_dict().get("cap") == denial.get("cap")
    assert QueryDenied(2, Budget._read(reply.budget), "", None).cap is None
