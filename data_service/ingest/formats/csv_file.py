"""Reads CSV files. A stray quote that could merge several people's rows into one is refused."""

import csv
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import source_pb2
from data_service.ingest.formats import encodings, source_files
from data_service.ingest.formats.findings import Findings
from data_service.ingest.formats.grids import HEAD, Grid, Head, OnProgress, Row

# A character that ordinary text never has. It serves as the separator of a file with one column.
NO_SEPARATOR = "\x1f"
_SEPARATORS = (",", ";", "\t", "|", NO_SEPARATOR)
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n?', re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r'^="(.*)"$')  # how exports stop Excel from dropping leading zeros

csv.field_size_limit(encodings.LONGEST_LINE)


def grids(path: Path, source: source_pb2.Source, findings: Findings) -> list[Grid]:
    """Return a grid for each separator that the file might use.

    There is only one if the settings give the separator, or if the file starts with a line such as
    "sep=;".
    """
    with source_files.unpacked(path) as (file, _):
        start = list(islice(encodings.lines(file, source.encoding, findings), 2 * HEAD))
    declared = _DECLARED.fullmatch(start[0]) if start else None
    if declared:
        start[0] = "\n"
    given = source.separator or (declared[1] if declared else "")
    quote = source.quote if source.HasField("quote") else '"'

    def rows(separator: str, after: int, width: int, on_progress: OnProgress) -> Iterator[Row]:
        with source_files.unpacked(path) as (file, share):
            lines = encodings.lines(file, source.encoding, findings)
            after = max(after, 1 if declared else 0)
            numbered = islice(enumerate(lines, 1), after, None)
            narrowest = 1 if source.short_rows else width
            records = _records(
                lines=numbered,
                separator=separator,
                quote=quote,
                width=width,
                narrowest=narrowest,
                multiline=source.multiline,
            )
            for count, record in enumerate(records):
                if not count % 20_000:
                    on_progress(share())
                yield record

    return [
        Grid(
            setting="separator",
            choice=separator,
            head=_head(start, separator, quote),
            rows=partial(rows, separator),
        )
        for separator in ([given] if given else _SEPARATORS)
    ]


def _head(lines: list[str], separator: str, quote: str) -> Head:
    """Parse the first rows leniently: titles need not be CSV, and the separator may be wrong."""
    reader = csv.reader(
        lines,
        delimiter=separator,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        skipinitialspace=True,
    )
    return [(reader.line_num, cells) for cells in islice(reader, HEAD)]


def _records(
    lines: Iterator[tuple[int, str]],
    separator: str,
    quote: str,
    width: int,
    narrowest: int,
    multiline: bool,
) -> Iterator[Row]:
    """Parse numbered lines strictly into rows. A quoted cell may span several lines.

    A line with at least `narrowest` cells could be a row of its own. Unless `multiline` is set, a
    quote that joins two such lines is refused.
    """
    mark, between = quote or '"', re.escape(separator)
    inside = f"(?:[^{mark}]++|{mark}{mark})*+"
    cell = f"(?: *+{mark}{inside}{mark} *+|(?! *{mark})[^{between}\n]*+)"
    whole = re.compile(f"{cell}(?:{between}{cell})*+\n?").fullmatch
    left_open = re.compile(f"(?:{cell}{between})*+ *{mark}{inside}").fullmatch
    stays_open = re.compile(inside).fullmatch

    for first, text in lines:
        if not quote or quote not in text:
            yield first, text.removesuffix("\n").split(separator)
            continue
        last, spanned, size = first, [text], len(text)
        while not whole(text):
            if not left_open(text):
                raise _unclosed_quote(first, spanned[0])
            for last, line in lines:  # noqa: B007
                spanned.append(line)
                size += len(line)
                if size > encodings.LONGEST_LINE:
                    raise _unclosed_quote(first, spanned[0])
                if not stays_open(line):
                    break
            else:
                raise _unclosed_quote(first, spanned[0])
            text = "".join(spanned)
        if not multiline and sum(line.count(separator) >= narrowest - 1 for line in spanned) > 1:
            raise InvalidInput(
                f"A quote joins lines {first} to {last}, which look like rows of their own. If it "
                'is stray, remove it or set quote = "" under [source]. If they are one row, set '
                "multiline = true."
            )
        cells = next(csv.reader([text], delimiter=separator, quotechar=mark, skipinitialspace=True))
        if width == 1 and cells == [""]:
            yield last, [None]  # CSV writers quote a lone NULL, to tell it from a blank line
            continue
        yield last, [_KEPT_AS_TEXT.sub(r"\1", each) for each in cells] if '="' in text else cells


def _unclosed_quote(number: int, line: str) -> InvalidInput:
    return InvalidInput(
        f"Line {number} has a quote that is not closed at the end of its cell: "
        f"{excerpt(line.rstrip())}. Inside a quoted cell, write a quote twice. If quotes are "
        'plain text in this file, set quote = "" under [source].'
    )
