"""Measures how much text a column holds, so that the time of text functions can be estimated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlglot import exp

from apexdp._common.limits import MAX_CELL_TEXT
from data_service.engines.sql.dialect import Dialect, select

SHORT_TEXT = 1024  # characters


class TextSize(NamedTuple):
    """The amount of text in one column, in characters. These figures are private.

    The ends of long cells are summed separately, so that one long cell cannot stand out in the
    total of the other cells.
    """

    short: int  # the sum of the cells' lengths, each capped at `SHORT_TEXT`
    long: int  # the sum of the characters beyond that, up to a cell's first `MAX_CELL_TEXT`
    longest: int

    @staticmethod
    def from_row(row: Sequence[Any]) -> list["TextSize"]:
        """Return each column's size, from the row that `text_sizes` selects."""
        numbers = [int(number or 0) for number in row]
        triples = zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True)
        return [TextSize(short, read - short, longest) for short, read, longest in triples]


def text_sizes(sql: Dialect, origin: exp.Expr, cells: Sequence[exp.Expr]) -> str:
    """Return SQL that selects one row, with three numbers for each column in `cells`."""
    lengths = {f"n{at}": sql("COALESCE(LENGTH(x), 0)", x=cell) for at, cell in enumerate(cells)}
    totals = {}
    for name in lengths:
        length = exp.column(name)
        totals[f"{name}_short"] = sql("SUM(LEAST(n, most))", n=length, most=SHORT_TEXT)
        totals[f"{name}_read"] = sql("SUM(LEAST(n, most))", n=length, most=MAX_CELL_TEXT)
        totals[f"{name}_longest"] = sql("MAX(n)", n=length)
    return sql.text(select(totals, select(lengths, origin)))
