"""Prints results as text, CSV or JSON.

Labels and queries come from other people, so they are escaped. None can send commands to a
terminal, or run as a formula in a spreadsheet.
"""

import json
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import click

from apexdp import ApexError, InvalidInput, QueryDenied
from apexdp._display import number, visible
from apexdp._exports import csv_text

Cell: TypeAlias = str | int | float | None

_WIDEST_PADDING = 120
_NARROW = re.compile("[ -~█░≤…]*")  # characters that are known to take one cell of a terminal


def exit_status(error: ApexError) -> int:
    """The command's exit status for an error: 3 for a denial, 2 for bad input, and otherwise 1."""
    return 3 if isinstance(error, QueryDenied) else 2 if isinstance(error, InvalidInput) else 1


def say(text: str) -> None:
    """Print a message on standard error, with control characters escaped."""
    click.echo("\n".join(map(visible, text.split("\n"))), err=True)


def print_error(error: ApexError) -> None:
    """Print an error or a denial on standard error."""
    say(str(error) if isinstance(error, QueryDenied) else f"error: {error}")


class TextColumn(NamedTuple):
    """A column whose cells are formatted already."""

    header: str
    cells: Sequence[str]
    right: bool = False  # whether it is aligned to the right


@dataclass(frozen=True)
class Report:
    """A table, with lines of text before and after it."""

    headers: Sequence[str] = ()
    rows: Sequence[Sequence[Cell]] = ()
    before: Sequence[str] = ()
    after: Sequence[str] = ()
    right: Sequence[int] = ()  # the columns of text to align to the right, as numbers are

    @classmethod
    def of_columns(cls, columns: Sequence[TextColumn], after: Sequence[str]) -> Self:
        """A report whose table has these columns."""
        return cls(
            headers=[each.header for each in columns],
            rows=list(zip(*(each.cells for each in columns), strict=True)),
            after=after,
            right=[place for place, each in enumerate(columns) if each.right],
        )

    def as_text(self) -> str:
        """The lines and the aligned table, for a terminal."""
        parts = [map(visible, self.before), self._table(), map(visible, self.after)]
        return "\n\n".join(filter(None, ("\n".join(lines) for lines in parts)))

    def as_csv(self) -> str:
        """The table alone, as CSV that is safe to open in a spreadsheet."""
        return csv_text((self.headers, *self.rows))

    def _table(self) -> list[str]:
        if not self.rows:
            return []
        columns = []
        for place, (header, *cells) in enumerate(zip(self.headers, *self.rows, strict=True)):
            right = place in self.right or any(isinstance(cell, int | float) for cell in cells)
            texts = [_shown(cell) for cell in (header, *cells)]
            width = min(max(map(_width, texts)), _WIDEST_PADDING)
            gaps = [" " * (width - _width(text)) for text in texts]
            columns.append([g + t if right else t + g for g, t in zip(gaps, texts, strict=True)])
        head, *body = ("  ".join(line).rstrip() for line in zip(*columns, strict=True))
        return [click.style(head, bold=True), *body]


def _shown(cell: Cell) -> str:
    return "" if cell is None else visible(cell) if isinstance(cell, str) else number(cell)


def _wide_width(text: str) -> int:
    from rich.cells import cell_len

    return cell_len(text)


def _width(text: str) -> int:
    return len(text) if text.isascii() or _NARROW.fullmatch(text) else _wide_width(text)


def print_json(content: object) -> None:
    """Print JSON on standard output: indented in a terminal, and otherwise on one line."""
    click.echo(json.dumps(content, indent=2 if sys.stdout.isatty() else None))


def show(report: Report, content: object, *, as_json: bool, as_csv: bool = False) -> None:
    """Print a result in the chosen format: `content` as JSON, or `report` as CSV or text."""
    if as_json:
        print_json(content)
    elif as_csv:
        click.echo(report.as_csv(), nl=False)
    else:
        click.echo(report.as_text())
