"""Works out the rows of an answer that has only bins, as those of release 0.1.0 have."""

import math
from typing import Any

from apexdp._common.query_text import is_bin
from apexdp.v1 import analyzer_pb2

_COUNT, _SUM = analyzer_pb2.AGGREGATE_KIND_COUNT, analyzer_pb2.AGGREGATE_KIND_SUM
_QUANTILE = analyzer_pb2.AGGREGATE_KIND_QUANTILE
_LARGEST_INTEGER = 2**62  # so that the ends of its interval fit 64 bits too


def add_rows(answer: analyzer_pb2.Answer, query: str) -> None:
    """Give an answer columns, rows and intervals from its bins, unless it has columns already.

    A row has the bin's keys, or its label for a BIN query, and then its value if there is one.
    """
    if answer.columns:
        return
    values = answer.values if answer.HasField("values") else None
    labelled = not answer.key_names and (values is None or is_bin(query))
    answer.columns.extend(["bin"] if labelled else answer.key_names)
    if not answer.aggregates:
        answer.aggregates.extend(x for x in (answer.values, answer.chosen_by) if x.kind)
    if values is not None:
        answer.columns.append(values.name)
        if values.kind == _QUANTILE:
            answer.notes.append(f"{values.name} has no interval: its error is in ranks.")
    blank = analyzer_pb2.RowIntervals(cells=[analyzer_pb2.Interval() for _ in answer.columns])
    for each in answer.bins:
        cells = answer.rows.add(cells=[{"text": each.label}] if labelled else each.keys).cells
        answer.intervals.append(blank)
        if values is not None:
            kind, value, ends = _measured(each, values)
            setattr(cells.add(), kind, value)
            if ends:
                interval = answer.intervals[-1].cells[-1]
                setattr(interval.low, kind, ends[0])
                setattr(interval.high, kind, ends[1])


def _measured(
    each: analyzer_pb2.AnswerBin, of: analyzer_pb2.Aggregate
) -> tuple[str, Any, tuple[Any, Any] | None]:
    """The field of `Value` that holds a bin's value, that value, and its interval if it has one."""
    value = each.value
    whole = value.is_integer() and abs(value) < _LARGEST_INTEGER
    if of.kind == _QUANTILE:  # its low and high are the edges of a cell, and not error bounds
        exact = whole and not each.HasField("low")
        return ("integer", int(value), None) if exact else ("number", value, None)
    if of.kind == _COUNT and whole and of.error:
        count, error = int(value), int(of.error)
        return "integer", count, (max(count - error, 0), max(count + error, 0))
    if of.kind in (_COUNT, _SUM):
        bounded = of.error and math.isfinite(abs(value) + of.error)
        return "number", value, (value - of.error, value + of.error) if bounded else None
    return "number", value, (each.low, each.high) if each.HasField("low") else None
