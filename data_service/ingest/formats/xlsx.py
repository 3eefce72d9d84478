"""Finds the cells of an .xlsx sheet that calamine, the workbook reader, would treat as empty.

These error cells hold an error such as #N/A, or a formula whose value was not saved.
"""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TypeAlias
from xml.etree import ElementTree

from apexdp._errors import InvalidInput, excerpt

# The text of each error cell, by row and then by column, both counted from 0.
ErrorCells: TypeAlias = dict[int, dict[int, str]]

UNSAVED_FORMULA = "#FORMULA!"

# calamine keeps the whole rectangle of a sheet in memory, at 32 bytes per cell.
_MOST_CELLS = 40_000_000
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
_SUSPECT = re.compile(rb't="e"|<(?:\w+:)?f[ >/]')


def error_cells(path: Path, sheet: str) -> ErrorCells:
    """Return a sheet's error cells. Refuse a sheet that is too large to read."""
    with zipfile.ZipFile(path) as archive:
        part = _part(archive, sheet)
        if part is None:
            return {}
        with archive.open(part) as file:
            if not _survey(file, sheet):
                return {}
        found: ErrorCells = {}
        with archive.open(part) as file:
            for row, column, text in _find_error_cells(file):
                found.setdefault(row, {})[column] = text
        return found


def _part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """Return the name of the sheet's XML file in the archive, or None if this is not an .xlsx."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _survey(file: IO[bytes], sheet: str) -> bool:
    """Refuse a sheet that would not fit in memory, and return whether it may have error cells."""
    suspect, rows, columns, tail = False, 0, 0, b""
    while block := file.read(2**22):
        block, tail = tail + block, block[-200:]
        suspect = suspect or bool(_SUSPECT.search(block))
        if cells := _FILLED.findall(block):
            rows = max(rows, int(cells[-1][1]))
            columns = max(columns, *(_column(name.decode()) for name in dict(cells)))
    if rows * columns > _MOST_CELLS:
        raise InvalidInput(
            f"The sheet {excerpt(sheet)} spans {rows:,} rows and {columns:,} columns, which is "
            "too much. Clear any stray cell far from the table, or save the sheet as CSV."
        )
    return suspect


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**at for at, letter in enumerate(reversed(letters)))


def _find_error_cells(file: IO[bytes]) -> Iterator[tuple[int, int, str]]:
    number = 0
    for _, row in ElementTree.iterparse(file):
        if row.tag.rpartition("}")[2] != "row":
            continue
        number, column = int(row.get("r", number + 1)), 0
        for cell in row:
            column = _column(cell.get("r", "").rstrip("0123456789")) or column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield number - 1, column - 1, value or "#N/A"
            elif not value and cell.find("{*}f") is not None and cell.get("t", "n") == "n":
                yield number - 1, column - 1, UNSAVED_FORMULA
        row.clear()
