"""Finds a file's header, and the position of each of the dataset's columns in it.

The positions come from the header and never from the data, so that one person's row cannot change
how the others are read.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from apexdp._common.limits import MAX_NAME
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp.v1 import source_pb2
from data_service.ingest.formats.grids import Grid, Head
from data_service.ingest.non_data_rows import NonDataRows


@dataclass(frozen=True)
class Layout:
    """Where the dataset's columns are in one file."""

    grid: Grid
    after: int  # the number of the header's last line, or 0 if no line is a header
    header: list[str]
    positions: list[int]  # the index in `header` of each of the dataset's columns


def tidy(name: str) -> str:
    """Return a heading in a form that can be a column's name: short, printable and on one line."""
    spaced = " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(filter(str.isprintable, spaced))[: MAX_NAME - 8].strip()


def _key(name: str) -> str:
    return tidy(name).casefold()


def distinct_names(header: Sequence[str]) -> list[str]:
    """Return a unique name for each heading.

    An empty heading in the seventh position becomes column_7. Two headings "age" become age_1 and
    age_2.
    """
    times, taken = Counter(map(_key, header)), set(map(_key, header))
    seen: Counter[str] = Counter()
    names = []
    for at, heading in enumerate(header):
        name, key = tidy(heading), _key(heading)
        seen[key] += 1
        if not name or times[key] > 1:
            name = f"{name}_{seen[key]}" if name else f"column_{at + 1}"
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
        names.append(name)
    return names


def _matches(names: Sequence[str], header: Sequence[str]) -> list[list[int]]:
    """Return the positions that match each name. Case is ignored unless there is an exact match."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for at, (heading, name) in enumerate(zip(header, distinct_names(header), strict=True)):
        exact.setdefault(heading.strip(), []).append(at)
        for key in {_key(heading), name.casefold()}:
            loose.setdefault(key, []).append(at)
    return [exact.get(name) or loose.get(_key(name), []) for name in names]


def find_columns(names: Sequence[str], header: Sequence[str], advice: str = "") -> list[int]:
    """Return each name's position in the header. Refuse a name that is missing or ambiguous."""
    known = distinct_names(header)
    matches = _matches(names, header)
    for name, found in zip(names, matches, strict=True):
        if not found:
            raise InvalidInput(f"It has no column {excerpt(name)}. {nearest(name, known)}{advice}")
        if len(found) > 1:
            raise InvalidInput(
                f"It has {len(found)} columns called {excerpt(name)}. In the dataset file, say "
                f"which you mean: {' or '.join(excerpt(known[at]) for at in found[:5])}."
            )
    return [found[0] for found in matches]


def contents(grids: Sequence[Grid], source: source_pb2.Source) -> list[tuple[Grid, Head]]:
    """Return the grids that are not empty, each with those first rows that could be a header."""
    non_data = NonDataRows(source)
    heads = [
        (grid, [row for row in grid.head if grid.setting == "table" or non_data.is_content(row[1])])
        for grid in grids
    ]
    heads = [(grid, head) for grid, head in heads if head]
    if not heads:
        raise InvalidInput("It is empty. It needs at least a header or a row.")
    return heads


def locate(grids: Sequence[Grid], names: Sequence[str], source: source_pb2.Source) -> Layout:
    """Choose the grid that has the named columns and find them in it, or raise `InvalidInput`."""
    heads = contents(grids, source)
    if source.no_header and grids[0].setting != "table":
        return _by_position(heads, names, list(source.names or dict.fromkeys(names)))
    fitting = [layout for grid, head in heads if (layout := _under_header(grid, head, names))]
    if not fitting:
        closest = max(
            (cells for _, head in heads for _, cells in head[:20]),
            key=lambda cells: (sum(map(bool, _matches(names, cells))), len(cells)),
        )
        advice = " If it has no header, set header = false under [source]."
        if len(closest) == 1 and grids[0].setting == "separator":
            advice += ' If its cells are split by an unusual character, set separator = "…".'
        find_columns(names, closest, "" if any(_matches(names, closest)) else advice)
    if grids[0].setting != "separator":
        return _only(fitting)
    # In a file of one column, every separator fits. The last one, which splits nothing, is right.
    first = min(reversed(fitting), key=lambda layout: (layout.after, -len(layout.header)))
    if len(first.header) == 1 and (wider := [e for e in fitting if len(e.header) > 1]):
        raise _two_headers(first.after, wider[0].after)
    return first


def _under_header(grid: Grid, head: Head, names: Sequence[str]) -> Layout | None:
    """Return the layout under the first row that has all the names, or None if no row does.

    Titles may come before that row.
    """
    for at, (line, cells) in enumerate(head):
        if all(_matches(names, cells)):
            filled = [cell for cell in cells if cell.strip()]
            positions = find_columns(names, cells)
            for later, others in head[at + 1 : at + 6]:
                fuller = sum(bool(cell.strip()) for cell in others) > len(filled)
                found = _matches(names, others) if fuller else []
                if found and all(found) and [each[0] for each in found] != positions:
                    raise _two_headers(line, later)
            return Layout(grid, after=line, header=cells, positions=positions)
    return None


def _two_headers(first: int, second: int) -> InvalidInput:
    return InvalidInput(
        f"Lines {first} and {second} could each be the header. Remove the title above the header, "
        "or list more of the file's columns under [columns]."
    )


def _by_position(heads: list[tuple[Grid, Head]], names: Sequence[str], header: list[str]) -> Layout:
    """Return the layout of a file without a header, whose columns `header` names in order."""
    positions = find_columns(names, header, " Add it to names under [source].")
    if len(heads) > 1 and heads[0][0].setting == "sheet":
        # Otherwise the width of one person's row, the first, would decide which sheet is read.
        raise choice_needed([grid for grid, _ in heads])
    fitting, widths = [], []
    for grid, ((_, cells), *_) in heads:
        widths.append(len(cells))
        if len(cells) >= len(header) and not "".join(cells[len(header) :]).strip():
            fitting.append(Layout(grid, after=0, header=header, positions=positions))
    if len(header) == 1 and heads[0][0].setting == "separator":
        fitting = fitting[-1:] if max(widths) == 1 else fitting[:0]
    if not fitting:
        raise InvalidInput(
            f"Its first row has {max(widths)} cells, and {len(header)} columns are listed. With "
            "header = false, list them all in order, under [columns] or as names under [source]. "
            'If that row is a title, set ignore = ["its first words"] there.'
        )
    return _only(fitting)


def _only(fitting: Sequence[Layout]) -> Layout:
    if len(fitting) > 1:
        raise choice_needed([layout.grid for layout in fitting])
    return fitting[0]


def choice_needed(grids: Sequence[Grid]) -> InvalidInput:
    """Return the error that asks the owner to choose a sheet, a table or a separator."""
    setting, listed = grids[0].setting, ", ".join(excerpt(grid.choice) for grid in grids[:10])
    return InvalidInput(
        f"Several {setting}s fit: {listed}. Choose one under [source], as in "
        f"{setting} = {excerpt(grids[0].choice)}."
    )
