"""How much text a column holds, which decides how long functions of it take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlglot import exp

from apexdp._common.limits import MAX_CELL_TEXT
from data_service.engines.sql.dialect import Dialect, select

SHORT_TEXT = 1024  # characters


class TextSize(NamedTuple):
    """Numbers of characters. They are private.

    Long cells are counted apart, so that one of them cannot stand out in the total of the others.
    """

    short: int  # the sum over all cells, each up to `SHORT_TEXT`
    long: int  # the sum of what follows that, up to `MAX_CELL_TEXT`
    longest: int

    @staticmethod
    def from_row(row: Sequence[Any]) -> list["TextSize"]:
        """Each column's size, from the row that `text_sizes` selects."""
        numbers = [int(number or 0) for number in row]
        triples = zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True)
        return [TextSize(short, read - short, longest) for short, read, longest in triples]


def text_sizes(sql: Dialect, origin: exp.Expr, cells: Sequence[exp.Expr]) -> str:
    """A statement that selects one row, with three numbers for each of the cells."""
    lengths = {f"n{at}": sql("COALESCE(LENGTH(x), 0)", x=cell) for at, cell in enumerate(cells)}
    totals = {}
    for name in lengths:
        length = exp.column(name)
        totals[f"{name}_short"] = sql("SUM(LEAST(n, most))", n=length, most=SHORT_TEXT)
        totals[f"{name}_read"] = sql("SUM(LEAST(n, most))", n=length, most=MAX_CELL_TEXT)
        totals[f"{name}_longest"] = sql("MAX(n)", n=length)
    return sql.text(select(totals, select(lengths, origin)))
