"""The grid: rows of cells, the common form in which CSV files, workbooks and SQLite are read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal, TypeAlias

HEAD = 100  # the header must be among this many first rows

# The number of a row's last line, and its cells. A CSV file's cells are texts, and others are
# typed.
Row: TypeAlias = tuple[int, Sequence[Any]]
Head: TypeAlias = list[tuple[int, list[str]]]  # the first rows, as texts
# A callback that receives the fraction that has been read, or None if that is unknown.
OnProgress: TypeAlias = Callable[[float | None], None]


@dataclass(frozen=True)
class Grid:
    """One possible reading of a file: a CSV file with one separator, a sheet, or a SQLite table.

    A file can have several grids. `header.locate` chooses the one that has the dataset's columns.
    """

    setting: Literal["separator", "sheet", "table"]
    choice: str  # the value of that setting which picks this grid
    head: Head
    # Called as rows(after, width, on_progress), this yields the rows below the line numbered
    # `after`. `width` is the header's number of columns.
    rows: Callable[[int, int, OnProgress], Iterator[Row]]


def cell_text(cell: object) -> str:
    """Return a typed cell as text that reads back as the same value."""
    match cell:
        case str():
            return cell
        case None:
            return ""
        case bool():
            return "true" if cell else "false"
        case float():
            # Spreadsheets store whole numbers as floats, and a code 7 must match the category "7".
            return repr(cell).removesuffix(".0")
        case datetime():
            return cell.isoformat(" ")
        case date():
            return cell.isoformat()
        case bytes():
            return "0x" + cell.hex()
    return str(cell)
