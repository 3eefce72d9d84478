"""Guesses a file's header and columns, when there is no dataset file to name them yet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from apexdp._errors import excerpt
from apexdp.v1 import source_pb2
from data_service.engines.loaded import connections
from data_service.ingest import header, pieces
from data_service.ingest.cells import casts
from data_service.ingest.drafting.kinds import NULL_WORDS
from data_service.ingest.formats import source_files
from data_service.ingest.formats.findings import Findings
from data_service.ingest.formats.grids import Grid, Head

_FIGURE = re.compile(r"[-−+($€£ ]*[.,]?\d[-\d.,:/+'\seTZ]*[)%$€£ ]*|true|false", re.IGNORECASE)
_YEAR = re.compile(r"(?:19|20)\d\d")


@dataclass(frozen=True)
class Outline:
    """The columns that were found in a file, with any remarks for the owner."""

    kinds: dict[str, str]  # for each column's name: the type that the file stores, or else "text"
    source: source_pb2.Source  # includes the settings that are needed to find these columns
    remarks: Sequence[str] = ()


def outline(path: Path, source: source_pb2.Source, scratch: Path, has_header: bool) -> Outline:
    """Find a file's columns. With `has_header`, a header that looks like data is accepted."""
    files = pieces.Pieces([path], source, scratch)
    with pieces.errors_about(path):
        if source_files.format_of(path) != "parquet":
            return _of_grids(pieces.grids(path, source, Findings()), source, has_header)
        with connections.connect(
            scratch / "outline", read_only=False, readable=files.readable
        ) as db:
            names, types = zip(*files.parquet_columns(db, path), strict=True)
    kinds = map(casts.kind_of, types)
    return Outline(dict(zip(header.distinct_names(names), kinds, strict=True)), source)


def _of_grids(grids: Sequence[Grid], given: source_pb2.Source, has_header: bool) -> Outline:
    source, remarks = source_pb2.Source(), []
    source.CopyFrom(given)
    heads = header.contents(grids, source)
    if grids[0].setting == "table":
        if len(grids) > 1:
            raise header.choice_needed(grids)
        source.table = grids[0].choice
        return Outline(dict.fromkeys(header.distinct_names(heads[0][1][0][1]), "text"), source)
    grid, head = max(heads, key=lambda found: _likelihood(*found))
    if grid.setting == "sheet" and len(heads) > 1:
        source.sheet = grid.choice
        others = ", ".join(excerpt(each.choice) for each, _ in heads if each is not grid)
        remarks.append(f"This is the sheet {excerpt(grid.choice)}. The others are {others}.")
    headings = None if source.no_header else _headings(head)
    if headings is None and has_header:
        headings = next(cells for _, cells in head if len(cells) == _usual_width(head))
    if headings is None:
        source.no_header = True
        if grid.setting == "separator" and _usual_width(head) > 1:
            source.separator = grid.choice
        if not source.names:
            source.names.extend(header.distinct_names([""] * _usual_width(head)))
            remarks.append(
                "The first row looks like data, not like a header. Name the columns, both in "
                "names and under [columns]. If it is a header, draft again with --set header=true."
            )
        return Outline(dict.fromkeys(header.distinct_names(source.names), "text"), source, remarks)
    used = {at for _, cells in head for at, cell in enumerate(cells) if cell.strip()}
    names = [name for at, name in enumerate(header.distinct_names(headings)) if at in used]
    return Outline(dict.fromkeys(names, "text"), source, remarks)


def _usual_width(head: Head) -> int:
    times = Counter(len(cells) for _, cells in head)
    return max(times, key=lambda width: (times[width], width))


def _likelihood(grid: Grid, head: Head) -> tuple[float, ...]:
    """Return a sort key that is greatest for the grid most likely to be the table.

    Among sheets, that is the one with the most filled cells in its first rows. Among separators, it
    is the one that splits the most rows into the same number of cells.
    """
    if grid.setting == "sheet":
        return (sum(len(_filled(cells)) for _, cells in head),)
    width = _usual_width(head)
    alike = sum(len(cells) in (width, width - 1) and len(cells) > 1 for _, cells in head)
    is_split = width > 1 and alike > len(head) / 3
    # Of the separators, a comma is the likeliest to be part of a cell, as in 12,5.
    if grid.choice == "," and len(head[0][1]) == 1:
        is_split &= not all(re.fullmatch(r"-?[\d.]*,?\d*", ",".join(row)) for _, row in head[1:])
    return (alike, grid.choice != ",", width) if is_split else (0, -width, grid.choice < " ")


def _filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def _has_figures(cells: Sequence[str]) -> bool:
    """Whether a row has numbers, dates or booleans, which suggest that it is data.

    Rising years do not count, nor does the 0, 1, 2 that pandas writes, since both are headings.
    """
    figures = list(filter(_FIGURE.fullmatch, _filled(cells)))
    if len(figures) > 1 and all(map(_YEAR.fullmatch, figures)):
        return figures != sorted(set(figures))
    return bool(figures) and list(cells) != [str(at) for at in range(max(len(cells), 2))]


def _headings(head: Head) -> list[str] | None:
    """Return the header: the fullest row of words above the data. Return None if there is none.

    Titles and details of the export may come before it.
    """
    most = max(len(_filled(cells)) for _, cells in head)
    table = [
        (line, cells)
        for line, cells in head
        if (filled := _filled(cells)) and len(filled) >= min(most, 2)
        if not filled[0].endswith(":")
    ]
    above = []
    for (line, cells), (after, below) in zip(table, [*table[1:], (0, [])], strict=False):
        goes_on = not below or (after == line + 1 and _has_figures(below))
        if not _has_figures(cells):
            above.append((len(set(_filled(cells)) - NULL_WORDS), after == line + 1, -line, cells))
        elif goes_on and len(_filled(cells)) > most / 2:
            break
    if not above:
        return None
    if not any(_has_figures(cells) for _, cells in table):
        # If all cells are words, a fuller row further down is someone's data, so take the first.
        above = [each for each in above if each[0] > most / 2][:1] or above
    *_, line, cells = max(above)
    return None if _recurs(cells, [row for at, row in table if at > -line]) else cells


def _recurs(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Whether a row's cells recur in the rows below, which suggests that it is data.

    A column's values repeat and its heading does not, except that concatenated files repeat the
    whole header a few times.
    """
    rows = [row for row in below if row != cells]
    again = [
        any(at < len(row) and row[at].strip() == cell.strip() for row in rows)
        for at, cell in enumerate(cells)
        if cell.strip()
    ]
    return sum(again) * 3 >= len(again) or len(below) - len(rows) > 1 + len(below) / 10
