"""Printing. Whoever wrote a text, it stays text: in a terminal, in JSON and in a spreadsheet."""

import csv
import io
import json
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import click

from apexdp import ApexError, InvalidInput, QueryDenied
from apexdp._display import number, visible

Cell: TypeAlias = str | int | float | None

_WIDEST_PADDING = 120
# A spreadsheet runs a cell that starts like a formula, and in some places splits at semicolons.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[ "]*+[-=+@\uff0b\uff0d\uff1d\uff20])')


def exit_status(error: ApexError) -> int:
    return 3 if isinstance(error, QueryDenied) else 2 if isinstance(error, InvalidInput) else 1


def say(text: str) -> None:
    """Progress and errors."""
    click.echo("\n".join(map(visible, text.split("\n"))), err=True)


def complain(error: ApexError) -> None:
    say(str(error) if isinstance(error, QueryDenied) else f"error: {error}")


@dataclass(frozen=True)
class Report:
    """A table with some sentences around it."""

    headers: Sequence[str] = ()
    rows: Sequence[Sequence[Cell]] = ()
    before: Sequence[str] = ()
    after: Sequence[str] = ()

    def as_text(self) -> str:
        parts = [map(visible, self.before), self._table(), map(visible, self.after)]
        return "\n\n".join(filter(None, ("\n".join(lines) for lines in parts)))

    def as_csv(self) -> str:
        out = io.StringIO()
        rows = ([_inert(cell) for cell in row] for row in (self.headers, *self.rows))
        csv.writer(out, lineterminator="\n").writerows(rows)
        return out.getvalue()

    def _table(self) -> list[str]:
        if not self.rows:
            return []
        columns = []
        for header, *cells in zip(self.headers, *self.rows, strict=True):
            right = any(isinstance(cell, int | float) for cell in cells)
            texts = [_shown(cell) for cell in (header, *cells)]
            width = min(max(map(_width, texts)), _WIDEST_PADDING)
            gaps = [" " * (width - _width(text)) for text in texts]
            columns.append([g + t if right else t + g for g, t in zip(gaps, texts, strict=True)])
        head, *body = ("  ".join(line).rstrip() for line in zip(*columns, strict=True))
        return [click.style(head, bold=True), *body]


def _shown(cell: Cell) -> str:
    return "" if cell is None else visible(cell) if isinstance(cell, str) else number(cell)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _inert(cell: Cell) -> Cell:
    if not isinstance(cell, str) or re.fullmatch(r"-[0-9]+", cell):
        return cell
    return _FORMULA.sub("'", visible(cell))


def print_json(content: object) -> None:
    click.echo(json.dumps(content, indent=2 if sys.stdout.isatty() else None))


def show(report: Report, content: object, *, as_json: bool, as_csv: bool = False) -> None:
    if as_json:
        print_json(content)
    elif as_csv:
        click.echo(report.as_csv(), nl=False)
    else:
        click.echo(report.as_text())
