"""How a CSV file is laid out: its encoding, its separator, and where its rows start."""

import codecs
import csv
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from apexdp._errors import InvalidInput, excerpt, nearest

_SEPARATORS = (",", ";", "\t", "|")
_HEADER_WITHIN = 50  # records
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Layout:
    separator: str
    skip: int  # records before the first row, the header among them
    width: int
    places: list[int]  # where each of the dataset's columns is


def as_utf8(path: Path, encoding: str, copy: Path) -> None:
    """Copy a file as UTF-8 with Unix line ends. Nothing is guessed: a wrong byte is an error."""
    with path.open("rb") as file:
        start = file.read(4)
    if b"\0" in start and not encoding and not start.startswith(tuple(dict(_MARKS))):
        raise InvalidInput(
            f"{path} is not UTF-8 text. If it is UTF-16, set "
            'encoding = "utf-16-le" or "utf-16-be" under [source].'
        )
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), encoding or "utf-8")
    try:
        with path.open(encoding=encoding) as source, copy.open("w", encoding="utf-8") as target:
            shutil.copyfileobj(source, target)
    except LookupError:
        raise InvalidInput(
            f'{excerpt(encoding)} is not a text encoding. Try "utf-8" or "windows-1252".'
        ) from None
    except UnicodeError:
        raise InvalidInput(
            f"{path} is not {encoding} text. Save it as a UTF-8 CSV or as Parquet, or name its "
            'encoding under [source], such as encoding = "windows-1252".'
        ) from None


def layout(path: Path, names: Sequence[str], *, header: bool) -> Layout:
    starts = {separator: _first_records(path, separator) for separator in _SEPARATORS}
    if header:
        return _under_header(starts, names)
    widths = {
        separator: next((len(record) for record in records if any(record)), len(names))
        for separator, records in starts.items()
    }
    for separator, width in widths.items():
        if width == len(names):
            return Layout(separator, 0, width, list(range(width)))
    raise InvalidInput(
        f"With header = false the file's columns are those under [columns], in order. The file "
        f"has {max(widths.values())} and {len(names)} are listed."
    )


def _first_records(path: Path, separator: str) -> list[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        records = csv.reader(file, delimiter=separator, skipinitialspace=True)
        found = []
        try:
            for record in islice(records, _HEADER_WITHIN):
                found.append([cell.strip() for cell in record])
        except csv.Error:
            pass  # the engine names the line, if this turns out to be the separator
        return found


def _under_header(starts: dict[str, list[list[str]]], names: Sequence[str]) -> Layout:
    """The header is the record that has the most of the dataset's columns: titles may precede."""
    wanted = {name.casefold() for name in names}
    candidates = [
        (separator, at, record)
        for separator, records in starts.items()
        for at, record in enumerate(records)
    ]
    if not candidates:
        raise InvalidInput("The file is empty. It needs at least a header.")
    separator, at, record = max(
        candidates, key=lambda found: (len(wanted & {c.casefold() for c in found[2]}), -found[1])
    )
    return Layout(separator, at + 1, len(record), find_columns(names, record))


def find_columns(names: Sequence[str], found: Sequence[str]) -> list[int]:
    """Where each name is among a file's columns. Case matters only to tell two apart."""
    places = []
    for name in names:
        matches = [at for at, other in enumerate(found) if other == name] or [
            at for at, other in enumerate(found) if other.casefold() == name.casefold()
        ]
        if not matches:
            raise InvalidInput(
                f"The file has no column {excerpt(name)}. {nearest(name, found)} "
                "For a CSV without a header, set header = false under [source]."
            )
        if len(matches) > 1:
            raise InvalidInput(f"The file has two columns called {excerpt(name)}. Rename one.")
        places.append(matches[0])
    return places
