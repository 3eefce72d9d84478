"""What CSV files, workbooks and SQLite files have in common: rows of cells under some titles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal, TypeAlias

HEAD = 100  # the header is among so many rows

# The number of its last line, and its cells. Those of a CSV are texts, and others may be typed.
Row: TypeAlias = tuple[int, Sequence[Any]]
Head: TypeAlias = list[tuple[int, list[str]]]  # the first rows, as texts
OnProgress: TypeAlias = Callable[[float | None], None]


@dataclass(frozen=True)
class Grid:
    """One way to see a file: with one separator, or one of its sheets or tables."""

    setting: Literal["separator", "sheet", "table"]
    choice: str  # the value of that setting which picks this grid
    head: Head
    # The rows after a line, given the header's width and someone to tell the share done.
    rows: Callable[[int, int, OnProgress], Iterator[Row]]


def cell_text(cell: object) -> str:
    """A typed cell as text that reads back as the same value."""
    match cell:
        case str():
            return cell
        case None:
            return ""
        case bool():
            return "true" if cell else "false"
        case float():
            # Spreadsheets keep whole numbers as floats, and the code 7 is not "7.0".
            return repr(cell).removesuffix(".0")
        case datetime():
            return cell.isoformat(" ")
        case date():
            return cell.isoformat()
        case bytes():
            return "0x" + cell.hex()
    return str(cell)
