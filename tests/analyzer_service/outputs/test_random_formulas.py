"""Random formulas over results agree with DuckDB, and their intervals hold under any noise."""

import math
from collections import Counter
from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

from tests.analyzer_service.outputs import noisy_tables as tables
from tests.analyzer_service.outputs.random_queries import Writer

SHAPES = ("formulas", "windows", "outer")
QUERIES = 50


def cases(shape, seeds):
    """Each query's text, stages, true columns and groups, DuckDB's rows, and a source of noise."""
    for seed in seeds:
        random = np.random.default_rng(seed)
        truth = tables.random_truth(random, random.choice([0, 1, 3, 6, 9, 9, 14]))
        tables.load(*truth)
        text = getattr(Writer(random), shape)()
        rows = [
            [float(cell) if isinstance(cell, Decimal) else cell for cell in row]
            for row in tables.in_duckdb(text)
        ]
        yield text, tables.stages_of(text), truth, rows, random


def close(a, b):
    if isinstance(a, int | float) and isinstance(b, int | float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9)
    return a == b


def holds(interval, true):
    slack = true - true if isinstance(true, date) else 1e-13 * (abs(true) + 1)
    return interval[0] - slack <= true <= interval[1] + slack


def check_exact(text, stages, truth, expected):
    result = tables.answered(stages, tables.exact_table(*truth))
    assert len(result.rows) == len(expected), text
    for row, intervals, true_row in zip(result.rows, result.intervals, expected, strict=True):
        for name, cell, interval, true in zip(
            result.columns, row, intervals, true_row, strict=True
        ):
            assert close(cell, true), (name, text)
            assert all(close(end, true) for end in interval or ()), (name, text)
    assert not [note for note in result.notes if "divisor" not in note], text


def outcomes(stages, table, expected):
    """For each noisy cell whose row truly exists: its column, and whether its claim is true."""
    result = tables.answered(stages, table)
    by_key = {row[0]: row for row in expected}
    unsure = "".join(note for note in result.notes if "some values" in note.lower())
    for row, intervals in zip(result.rows, result.intervals, strict=True):
        for at, true in enumerate(by_key.get(row[0], [])):
            name = result.columns[at]
            if intervals[at] is not None:
                yield name, true is None or holds(intervals[at], true)
            elif row[at] is not None and not unsure:  # it claims to have no noise
                yield name, close(row[at], true)


@pytest.mark.parametrize("shape", SHAPES)
def test_results_match_duckdb_and_intervals_hold(shape):
    checked = 0
    for text, stages, truth, expected, random in cases(shape, range(QUERIES)):
        check_exact(text, stages, truth, expected)
        for _ in range(4):
            for name, right in outcomes(stages, tables.noisy_table(random, *truth), expected):
                assert right, (name, text)
                checked += 1
    assert checked > 20 * QUERIES


@pytest.mark.parametrize("lie", ["no error", "no hidden rows"])
def test_a_table_that_hides_its_noise_is_caught(lie):
    found = Counter()
    for _, stages, truth, expected, random in cases("windows", range(20)):
        table = tables.noisy_table(random, *truth)
        if lie == "no error":
            columns = tables.exact_table(table.columns, truth[1]).columns
            table = replace(table, columns=columns)
        else:
            table = replace(table, certain=table.shown, possible=table.shown)
        found.update(right for _, right in outcomes(stages, table, expected))
    assert found[False] > 5
