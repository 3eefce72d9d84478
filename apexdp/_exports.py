"""An answer as CSV or as a pandas data frame. Numbers keep all their digits.

pandas is optional and slow to load, so it is imported only when it is used.
"""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from apexdp._common.schema import parse_date, parse_timestamp
from apexdp._display import key_text, noisy_columns, visible
from apexdp._fields import Cell
from apexdp._protocols import AggregateLike, AnswerLike, BinLike

if TYPE_CHECKING:
    from pandas import DataFrame

# A spreadsheet runs a cell that starts like a formula, and some locales split cells at ";".
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[ "]*+[-=+@\uff0b\uff0d\uff1d\uff20])')
_NEGATIVE = re.compile(r"-[0-9]+")
_TIMES: dict[str, Callable[[str], object]] = {"date": parse_date, "timestamp": parse_timestamp}
_WITH_NULLS = {"integer": "Int64", "boolean": "boolean"}  # the types in pandas that allow them


class _Column(NamedTuple):
    """A column to export."""

    name: str
    kind: str
    cells: list[Any]


@contextmanager
def needs_extra(name: str) -> Iterator[None]:
    """If an import inside the block fails, say which of the package's extras to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}. Install the extra: pip install 'apexdp[{name}]'",
            name=error.name,
        ) from None


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    """Rows as CSV that is safe to open in a spreadsheet. None is an empty field."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_spreadsheet_safe, row) for row in rows)
    return out.getvalue()


def _spreadsheet_safe(cell: Cell) -> Cell:
    """The cell with an apostrophe before anything that a spreadsheet would run as a formula."""
    if isinstance(cell, bool):
        return key_text(cell)
    if not isinstance(cell, str) or _NEGATIVE.fullmatch(cell):
        return cell
    return _FORMULA.sub("'", visible(cell))


def csv_of_rows(answer: AnswerLike, *, intervals: bool) -> str:
    """The text of `Answer.rows_to_csv`."""
    columns = _columns(answer, intervals=intervals)
    return csv_text(zip(*([each.name, *each.cells] for each in columns), strict=True))


def frame_of_rows(answer: AnswerLike, *, intervals: bool) -> "DataFrame":
    """The data frame of `Answer.rows_to_pandas`."""
    with needs_extra("pandas"):
        import pandas

    columns, series = _columns(answer, intervals=intervals), {}
    for place, (_, kind, cells) in enumerate(columns):
        if parse := _TIMES.get(kind):
            cells = [cell and parse(cell) for cell in cells]
        dtype: Any = "float64" if kind == "number" else None
        series[place] = pandas.Series(
            cells, dtype=_WITH_NULLS.get(kind, dtype) if None in cells else dtype
        )
    frame = pandas.DataFrame(series)  # by position, since two columns may have the same name
    frame.columns = pandas.Index([each.name for each in columns])
    return frame


def _columns(answer: AnswerLike, *, intervals: bool) -> list[_Column]:
    """The result's columns, and with `intervals` two more after each noisy one."""
    found, taken = [], set(answer.columns)
    for place, noisy in enumerate(noisy_columns(answer)):
        name, kind = answer.columns[place], answer._kinds[place] or "number" * noisy
        found.append(_Column(name, kind, [row[place] for row in answer.rows]))
        for end, suffix in enumerate(("low", "high") if intervals and noisy else ()):
            heading = f"{name}_{suffix}"
            while heading in taken:
                heading += "_"
            taken.add(heading)
            ends = [(row[place] or (None, None))[end] for row in answer.intervals]
            found.append(_Column(heading, kind, ends))
    return found


def frame_of_bins(answer: AnswerLike) -> "DataFrame":
    """The data frame of `Answer.to_pandas`, for an answer that has bins."""
    with needs_extra("pandas"):
        import pandas

    names = list(answer.bins[0].keys or ()) if answer.bins else []
    columns: dict[str, list[Any]] = {
        name: [(each.keys or {})[name] for each in answer.bins] for name in names
    } or {"label": [each.label for each in answer.bins]}
    if answer.aggregate:
        numbers = [(each.value, *_bounds(each, answer.aggregate)) for each in answer.bins]
        for place, name in enumerate(("value", "low", "high")):
            while name in columns:  # if a GROUP BY item has this name, rename our column
                name += "_"
            columns[name] = [math.nan if row[place] is None else row[place] for row in numbers]
    return pandas.DataFrame(columns, pandas.Index([each.index for each in answer.bins]))


def _bounds(each: BinLike, of: AggregateLike) -> tuple[float | None, float | None]:
    """The interval in which a bin's true value lies, or two Nones if the bin does not give one."""
    value = each.value
    if value is None or of.kind == "quantile":  # whose error is in ranks
        return None, None
    if of.kind == "count" and of.error:
        return max(value - int(of.error), 0), max(value + int(of.error), 0)
    if of.kind == "sum" and of.error:
        return value - of.error, value + of.error
    return each.low, each.high
