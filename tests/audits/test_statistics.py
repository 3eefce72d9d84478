"""Whole queries keep their accuracy promise, and all their intervals hold together.

Every group has exactly MIN COUNT rows, with values where noise does the most harm. The truth comes
from DuckDB.
"""

import math
from contextlib import closing
from functools import cache
from types import SimpleNamespace

import duckdb
import pytest

from analyzer_service.execution.calls import responses_in
from analyzer_service.pipeline import answerer
from analyzer_service.results.answers import build_answer
from tests.audits import faults
from tests.audits.estimator import caught, failure_at_least, runs
from tests.compiling import schema
from tests.inline import Inline, client_answer
from tests.running import run_plan

BETA, SIZE = 0.1, 600
X, Y, IDS = (-2, 10), (0.5, 4.0), 100
# Each group's pairs of x and y. It has equally many rows of each.
GROUPS = {
    "low": [(X[0], Y[0])],
    "high": [(X[1], Y[1])],
    "rising": [(X[0], Y[0]), (X[1], Y[1])],
    "falling": [(X[0], Y[1]), (X[1], Y[0])],
    "corners": [(x, y) for x in X for y in Y],
    None: [(X[0], Y[0]), (X[0], Y[1]), (X[1], Y[1])],
}
ROWS = [
    ({"g": group, "x": x, "y": y, "id": None}, SIZE // len(pairs))
    for group, pairs in GROUPS.items()
    for x, y in pairs
]
# For DISTINCT: each group has every id twice.
ID_ROWS = [
    ({"g": g, "x": None, "y": None, "id": at}, 2) for g in ("low", None) for at in range(IDS)
]

AT_LEAST = f"MIN COUNT {SIZE}"
# The aggregates with their errors, which are None under SPEND, and the rest of the query.
QUERIES = {
    "variances": ({"VAR_SAMP(x)": 5, "VAR_POP(y)": 0.4}, "g", AT_LEAST),
    "deviations": ({"STDDEV_POP(x)": 2, "STDDEV(y)": 0.6}, "g", AT_LEAST),
    "covariances": ({"COVAR_POP(x, y)": 2, "COVAR_SAMP(y, x)": 2}, "g", AT_LEAST),
    "correlation": ({"CORR(x, y)": None}, "g", "SPEND 40"),
    "line": ({"REGR_SLOPE(y, x)": None, "REGR_INTERCEPT(y, x)": None}, "g", "SPEND 40"),
    "distinct count": ({"COUNT(DISTINCT id)": 20}, "g", ""),
    "distinct sum": ({"SUM(DISTINCT id)": 15000}, "g", ""),
    "distinct average": ({"AVG(DISTINCT id)": 50}, "g", f"MIN COUNT {IDS}"),
    "expressions": ({"SUM(x * (1 - y))": 900, "AVG((x > y)::INTEGER)": 0.05}, "g", AT_LEAST),
    "two shared cells": ({"AVG(x)": 0.6, "SUM(x)": 400, "COUNT(x)": 60}, "g", AT_LEAST),
    "three shared cells": (
        {"VARIANCE(y)": None, "AVG(y)": None, "SUM(y)": None, "COUNT(y)": None},
        "g",
        "SPEND 1",
    ),
    "filters": ({"COUNT(*)": 20, "COUNT(*) FILTER (WHERE x > 0)": 20}, "g", ""),
    "null groups": ({"COUNT(*)": 20}, "g, x > 0", ""),
    "totals": ({"COUNT(*)": None, "AVG(x)": None, "STDDEV(y)": None}, "ROLLUP (g)", "SPEND 3"),
    "measured totals": ({"COUNT(DISTINCT id)": 20}, "ROLLUP (g)", ""),
}
SETTINGS = {"pure": {}, "delta": {"delta": 1e-6}}


def rows_for(name):
    return ID_ROWS if any("id" in each for each in QUERIES[name][0]) else ROWS


def statement(name):
    """The query without its accuracy, and how many of its first columns are keys."""
    aggregates, groups, _ = QUERIES[name]
    keys = ["g", "GROUPING(g)"] if "ROLLUP" in groups else groups.split(", ")
    items = [*keys, *(f"{each} AS a{at}" for at, each in enumerate(aggregates))]
    return f"SELECT {', '.join(items)} FROM t GROUP BY {groups}", len(keys)


@cache
def truth_of(name):
    """The aggregates' values by the keys of each group that has rows. NaN stands for NULL."""
    text, keys = statement(name)
    listed = ", ".join(repr((*row.values(), times)) for row, times in rows_for(name))
    table = (
        "WITH t AS (SELECT g, x::INT AS x, y::DOUBLE AS y, id::INT AS id, UNNEST(RANGE(times)) "
        f"FROM (VALUES {listed.replace('None', 'NULL')}) AS v(g, x, y, id, times))"
    )
    with closing(duckdb.connect(config={"threads": 1})) as database:
        return {row[:keys]: row[keys:] for row in database.execute(f"{table} {text}").fetchall()}


def fails(name, answer):
    """Whether an interval misses the truth, or a value misses it by its ERROR."""
    (aggregates, *_), (_, keys), truth = QUERIES[name], statement(name), truth_of(name)
    for row, intervals in zip(answer.rows, answer.intervals, strict=True):
        empty = [0 if each.startswith(("COUNT", "SUM")) else None for each in aggregates]
        true_row = truth.get(tuple(row[:keys]), empty)
        cells = zip(row[keys:], intervals[keys:], true_row, aggregates.values(), strict=True)
        for value, interval, true, error in cells:
            if true is None or math.isnan(true):
                continue
            if value is not None and not interval[0] - 1e-6 <= true <= interval[1] + 1e-6:
                return True
            # A group whose key is NULL has only its interval.
            if error and row[0] is not None and (value is None or abs(value - true) >= error):
                return True
    return False


def dataset_with(setting):
    dataset = schema(g=[each for each in GROUPS if each], x="integer", y="number", id="integer")
    _, x, y, ids = dataset.columns
    (x.min.integer, x.max.integer), (y.min.number, y.max.number) = X, Y
    ids.min.integer, ids.max.integer = 0, 10 * IDS
    person = {"id": "who", "max_rows": 3}
    dataset.MergeFrom(type(dataset)(reuse=False, regions=False, person=person, **SETTINGS[setting]))
    return dataset


def repeater(name, setting, folder, monkeypatch):
    """Ask a query once. Return a function that repeats its runs, and builds another answer.

    That leaves out the ledger and the scans, which would take most of the time.
    """
    aggregates, _, tail = QUERIES[name]
    errors = ", ".join(f"a{at} = {x}" for at, x in enumerate(aggregates.values()) if x)
    accuracy = f"ERROR ({errors})" if errors else tail
    text = f"{statement(name)[0]} {accuracy} CONFIDENCE {1 - BETA} {tail * bool(errors)}"
    runs_made, built = [], []

    def recording(function, calls):
        return lambda *arguments: (calls.append(arguments), function(*arguments))[1]

    analyzer = Inline(folder / "ledger")
    with closing(analyzer.ledger), monkeypatch.context() as patch:
        analyzer.publish(dataset_with(setting), rows_for(name))
        patch.setattr(analyzer, "run", recording(analyzer.run, runs_made))
        patch.setattr(answerer, "build_answer", recording(build_answer, built))
        analyzer.ask(text)
    ((request, _),), ((formulas, measurements, cells),) = runs_made, built
    table = analyzer.tables[request.table_id]
    monkeypatch.setattr(table, "_grouped", remembered(table._grouped))

    def answer():
        responses = zip(cells.items(), responses_in(run_plan(request, table)), strict=True)
        fresh = {at: old._replace(values=each.counts) for (at, old), each in responses}
        return client_answer(build_answer(formulas, measurements, fresh))

    return answer


def remembered(scan):
    found = {}

    def again(*arguments):
        if (key := repr(arguments)) not in found:
            found[key] = scan(*arguments)
        return found[key]

    return again


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", QUERIES)
def test_answers_fail_at_most_beta_unless_broken(name, setting, tmp_path, monkeypatch):
    answer = repeater(name, setting, tmp_path, monkeypatch)

    def bound(trials):
        failed = [fails(name, answer()) for _ in range(trials)]
        print(f"\n{name}, {setting}: {sum(failed)} of {trials} failed")
        return failure_at_least(failed)

    assert bound(runs(40)) <= BETA
    # A quotient's interval allows for the worst of each of its parts at once, so it has more room.
    loose = name in ("correlation", "line")
    broken = faults.twenty_times_the_noise if loose else faults.five_times_the_noise
    for mechanism in ("laplace", "cube", "gaussian", "strategy"):
        broken(monkeypatch, SimpleNamespace(mechanism=mechanism))
    assert caught(bound, BETA, 15)
