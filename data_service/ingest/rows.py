"""Picks out the data rows of a grid, and gives the text of each of the dataset's columns."""

from collections.abc import Iterator, Sequence
from typing import Any

from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2, source_pb2
from data_service.ingest.formats.findings import Findings
from data_service.ingest.formats.grids import OnProgress, Row, cell_text
from data_service.ingest.formats.xlsx import UNSAVED_FORMULA
from data_service.ingest.header import Layout
from data_service.ingest.non_data_rows import NonDataRows

_NUMERIC = (schema_pb2.COLUMN_TYPE_INTEGER, schema_pb2.COLUMN_TYPE_NUMBER)


def data_rows(
    layout: Layout,
    columns: Sequence[schema_pb2.Column],
    source: source_pb2.Source,
    findings: Findings,
    name: str,
    on_progress: OnProgress,
) -> Iterator[Sequence[str | None]]:
    """Yield the data rows below the header, each as texts in the order of `columns`.

    Rows that are left out are recorded in `findings`, under the file's `name`.
    """
    grid, positions = layout.grid, layout.positions
    rows = grid.rows(layout.after, _used_width(layout), on_progress)
    if grid.setting != "table":
        non_data = NonDataRows(source, layout.header, list(zip(positions, columns, strict=True)))
        rows = _without_non_data(
            rows, non_data, findings, name=name, is_wide=len(layout.header) > 1
        )
    if grid.setting == "separator":
        for cells in _aligned(rows, layout, source.short_rows):
            yield [cells[at] for at in positions]
        return
    missing = {word.strip() for word in source.missing}
    numeric = [column.type in _NUMERIC for column in columns]
    for line, cells in rows:
        texts = [
            _number(cells[at], missing) if is_numeric else cell_text(cells[at])
            for at, is_numeric in zip(positions, numeric, strict=True)
        ]
        if UNSAVED_FORMULA in texts:
            raise InvalidInput(
                f"Row {line} has a formula whose value was not saved, in the column "
                f"{excerpt(columns[texts.index(UNSAVED_FORMULA)].name)}. Open the workbook in a "
                "spreadsheet program and save it again."
            )
        yield texts


def _used_width(layout: Layout) -> int:
    """Return the table's width, without the unnamed columns that spreadsheets leave after it."""
    named = [at for at, heading in enumerate(layout.header) if heading.strip()]
    return 1 + max(named + layout.positions)


def _number(cell: Any, missing: set[str]) -> str:
    """Return the text of a cell in a numeric column.

    A stored float gets an exponent, as in 1.234e0. Its point is then always read as a decimal
    point, even if the column's text cells use a decimal comma.
    """
    text = cell_text(cell)
    is_bare = isinstance(cell, float) and "." in text and "e" not in text
    return text + "e0" if is_bare and text not in missing else text


def _without_non_data(
    rows: Iterator[Row], non_data: NonDataRows, findings: Findings, name: str, is_wide: bool
) -> Iterator[Row]:
    """Yield the rows that are data. `is_wide` says that the header has more than one column."""
    suspect = non_data.suspect
    for row in rows:
        for cell in row[1]:
            if not isinstance(cell, str):
                yield row
                break
            if first := cell.strip():
                if suspect(first) and (reason := non_data.reason(list(map(cell_text, row[1])))):
                    findings.leave_out(reason, f"line {row[0]} of {name}")
                else:
                    yield row
                break
        else:
            if len(row[1]) > 1 or not is_wide:
                findings.leave_out("every cell is empty", f"line {row[0]} of {name}")


def _aligned(rows: Iterator[Row], layout: Layout, short_rows: bool) -> Iterator[Sequence[str]]:
    """Yield each CSV row's cells, and refuse a row with the wrong number of them.

    Rows may have more or fewer empty cells at the end than the header, but only if all rows have
    the same number. Otherwise an unquoted separator in a cell could shift the later cells
    unnoticed. With `short_rows`, a short row is filled up with empty cells.
    """
    named, width = _used_width(layout), len(layout.header)
    model: Row | None = None
    usual = -1
    for line, cells in rows:
        if len(cells) == usual == width:
            yield cells
            continue
        if short_rows and len(cells) <= width:
            yield [*cells, *[""] * (width - len(cells))]
            continue
        if len(cells) < named or "".join(cells[width:]).strip():
            raise _ragged((line, cells), layout)
        if model is None:
            model, usual = (line, cells), len(cells)
        if len(cells) != usual:
            raise _ragged(model if len(cells) == width else (line, cells), layout)
        yield cells


def _ragged(row: Row, layout: Layout) -> InvalidInput:
    """Return the error for a row with the wrong number of cells."""
    line, cells = row
    found = (
        f"Line {line} has {len(cells)} cell{'s' * (len(cells) != 1)}, and the table has "
        f"{len(layout.header)} columns: {excerpt(layout.grid.choice.join(cells))}."
    )
    if len(cells) > len(layout.header):
        return InvalidInput(
            f"{found} Put quotes around a cell that holds {excerpt(layout.grid.choice)}."
        )
    return InvalidInput(
        f'{found} Fix the line. If it is a note, set ignore = ["its first words"] under [source]. '
        "If rows just lack their last cells, set short_rows = true."
    )
