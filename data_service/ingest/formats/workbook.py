"""Reads the sheets of an Excel or OpenDocument workbook, with the calamine library."""

import zipfile
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from apexdp._errors import InvalidInput, excerpt, nearest
from data_service.ingest.formats import xlsx
from data_service.ingest.formats.grids import HEAD, Grid, OnProgress, Row, cell_text


def grids(path: Path, wanted: str) -> list[Grid]:
    """Return a grid for the sheet named `wanted` or, if that is empty, for each visible sheet."""
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
            names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
            if wanted:
                names = [s.name for s in sheets if s.name.casefold() == wanted.casefold()]
                if not names:
                    others = nearest(wanted, [sheet.name for sheet in sheets])
                    raise InvalidInput(f"It has no sheet {excerpt(wanted)}. {others}")
            found = []
            for name in names:
                error_cells = xlsx.error_cells(path, name) if zipfile.is_zipfile(path) else {}
                found.append(_grid(book.get_sheet_by_name(name), error_cells))
            return found
    except PasswordError:
        raise InvalidInput("It is locked with a password. Save a copy without one.") from None
    except (InvalidInput, OSError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust panic in calamine is not an Exception
        raise InvalidInput(
            f"It is not a whole workbook ({excerpt(str(error), 100)}). Save it again as .xlsx or "
            "CSV. If it is a zip archive, unpack it."
        ) from None


def _grid(sheet: CalamineSheet, error_cells: xlsx.ErrorCells) -> Grid:
    start = islice(_rows(sheet, error_cells, after=0, width=0, on_progress=lambda done: None), HEAD)
    head = [(number, list(map(cell_text, cells))) for number, cells in start]
    return Grid(
        setting="sheet", choice=sheet.name, head=head, rows=partial(_rows, sheet, error_cells)
    )


def _rows(
    sheet: CalamineSheet,
    error_cells: xlsx.ErrorCells,
    after: int,
    width: int,
    on_progress: OnProgress,
) -> Iterator[Row]:
    if sheet.end is None:
        return
    # calamine ends a sheet before any last rows or columns that have only error cells.
    height = 1 + max([sheet.end[0], *error_cells])
    beyond = max([sheet.end[1], *map(max, error_cells.values())]) - sheet.end[1]
    # A cell that is merged across several rows is shown in all of them, so each gets its value.
    merged: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if bottom > top:
            merged.setdefault(top, []).append((left, bottom))
    carried: dict[int, tuple[int, Any]] = {}
    for at, found in enumerate(islice(chain(sheet.iter_rows(), repeat([])), height)):
        cells: list[Any] = [""] * (sheet.end[1] + 1 - len(found)) + found + [""] * beyond
        for place, error_text in error_cells.get(at, {}).items():
            cells[place] = error_text
        for place, (bottom, value) in carried.items():
            if at <= bottom:
                cells[place] = value
        for place, bottom in merged.get(at, ()):
            if place < len(cells):
                carried[place] = bottom, cells[place]
        if not at % 20_000:
            on_progress(at / height)
        if at >= after:
            yield at + 1, cells
