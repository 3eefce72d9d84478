"""Runs a query's steps on its noisy table, and writes the result with its notes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer_service.query import stages as steps
from analyzer_service.query.stages import Column, Stage
from analyzer_service.query.tables import Table, Values
from analyzer_service.results.tables import columns, formulas, groups, messages, windows
from analyzer_service.results.tables.columns import Floats
from analyzer_service.results.tables.sheet import Sheet
from apexdp._errors import excerpt
from apexdp.v1 import analyzer_pb2

_STEPS: dict[type, Callable[[Sheet, Any], None]] = {
    steps.Compute: formulas.compute,
    steps.Over: windows.over,
    steps.Group: groups.group,
    steps.Filter: Sheet.filter,
    steps.Distinct: Sheet.distinct,
    steps.Sort: Sheet.sort,
    steps.Slice: Sheet.slice,
}
_SLACK = 2.0**-50  # a few units in the last place of a float


def fill_answer(answer: analyzer_pb2.Answer, stages: Sequence[Stage], table: Table) -> None:
    """Set an answer's columns, rows and intervals, and append the notes about them.

    `stages` are those of the aggregating SELECT and of each query around it, in that order.
    """
    last = stages[-1]
    with np.errstate(all="ignore"):
        sheet = Sheet(table)
        for stage in stages:
            if stage.depth:
                sheet.select([column.name for column in stages[stage.depth - 1].columns])
                sheet.drop_impossible()
            for step in stage.steps:
                _STEPS[type(step)](sheet, step)
        sheet.keep(sheet.shown)
        results = [_finished(column, sheet.columns[column.name]) for column in last.columns]
        answer.columns[:] = last.names
        del answer.rows[:], answer.intervals[:]
        messages.add_rows(answer, results)
        answer.notes.extend(_notes(sheet, last, results))


def _finished(column: Column, values: Values) -> Values:
    """A column to write. A computed interval is rounded outwards, but 36.5 stays as it is."""
    if not column.noisy:
        return Values(values.kind, values.keys, values.null)
    if column.is_given or values.kind != "number" or values.low is None or values.high is None:
        return values

    def moved(end: Floats, direction: int) -> Floats:
        short = (end == np.rint(end)) | (end == np.round(end, 9))
        return np.where(short, end, end + direction * _SLACK * np.abs(end))

    return replace(values, low=moved(values.low, -1), high=moved(values.high, 1))


def _notes(sheet: Sheet, stage: Stage, results: Sequence[Values]) -> Iterator[str]:
    if clauses := list(sheet.unsure_clauses):
        yield f"The noise could have changed which rows come out of {_listed(clauses)}."
    if sheet.overflowed:
        yield "A whole number was too large for 64 bits, and became NULL. CAST to DOUBLE first."
    for use, count in sheet.undefined_uses.items():
        if count:
            yield f"In {_rows(count)}, {use} read a ratio as NULL, because its divisor could be 0."
    undefined, unbounded, unsure, unwritten = {}, [], [], []
    for name, column, values in zip(stage.names, stage.columns, results, strict=True):
        written = messages.writable(values)
        if count := int(np.sum(sheet.undefined.get(column.name, 0))):
            undefined[excerpt(name)] = count
        if (~written & ~values.null).any():
            unwritten.append(excerpt(name))
        if values.kind in ("text", "boolean"):
            unsure += [excerpt(name)] * bool((written & ~columns.settled(values)).any())
        elif values.low is not None and (written & ~messages.has_interval(values)).any():
            unbounded.append(excerpt(name))
    if count := sum(undefined.values()):
        subject = "1 ratio" if count == 1 else f"{count:,} ratios"
        reason = "is NULL, because its" if count == 1 else "are NULL, because their"
        yield f"{subject} in {_listed(list(undefined))} {reason} divisor could be 0."
    if unwritten:
        yield f"Values of {_listed(unwritten)} that are infinite or out of range are shown as NULL."
    if unbounded:
        yield f"Some values of {_listed(unbounded)} have no interval, and could be far off."
    if unsure:
        yield f"The noise could have changed some values of {_listed(unsure)}."


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
