"""Answers of any shape, written by hand and read as the client reads a reply."""

from datetime import date, datetime

from apexdp import Answer
from apexdp.v1 import analyzer_pb2

_FIELDS = {int: "integer", float: "number", str: "text", bool: "boolean"}
_FIELDS |= {date: "date", datetime: "timestamp"}


def value(cell):
    if cell is None:
        return {}
    return {_FIELDS[type(cell)]: cell.isoformat() if isinstance(cell, date) else cell}


def message(columns, rows, **fields):
    """An `Answer` message. A cell with an interval is written as (value, low, high)."""
    cells = [[x if isinstance(x, tuple) else (x,) for x in row] for row in rows]
    ends = [[zip(("low", "high"), map(value, x[1:]), strict=False) for x in row] for row in cells]
    return analyzer_pb2.Answer(
        columns=columns,
        rows=[{"cells": [value(x[0]) for x in row]} for row in cells],
        intervals=[{"cells": list(map(dict, row))} for row in ends],
        **{"goal": {"confidence": 0.95}, "basis": "BASIS_FRESH", "mechanism": "laplace"} | fields,
    )


def answer(columns, rows, **fields):
    return Answer._read(analyzer_pb2.AskResponse(answer=message(columns, rows, **fields)))


def by_workclass():
    return answer(
        ["workclass", "n", "mean_age"],
        [
            ["Private", (22701, 22651, 22751), (36.81234, 36.5123, 37.1125)],
            ["Never-worked", (-4, 0, 46), None],
            ["NULL", (960, 910, 1010), (44.0321, 31.77, 58.21)],
            [None, (1830, 1760, 1900), (41.1, 36.9, 45.0)],
        ],
        notes=["1 group is too small to have an average."],
        aggregates=[
            {"kind": "AGGREGATE_KIND_COUNT", "name": "n", "error": 50},
            {"kind": "AGGREGATE_KIND_AVERAGE", "name": "mean_age"},
        ],
        spend=0.1,
    )
