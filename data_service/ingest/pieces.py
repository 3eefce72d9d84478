"""Splits a source's files into pieces of bounded size for DuckDB, so that memory use is bounded.

DuckDB reads Parquet directly. Every other format is read in Python, and its data rows are written,
one piece at a time, to a temporary CSV file in a fixed format.
"""

import csv
import lzma
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, groupby, islice
from operator import itemgetter
from pathlib import Path

import duckdb
from sqlglot import exp

from apexdp._errors import InvalidInput
from apexdp.v1 import schema_pb2, source_pb2
from data_service.ingest import header, rows
from data_service.ingest.cells.casts import call
from data_service.ingest.formats import csv_file, source_files, sqlite_file, workbook
from data_service.ingest.formats.findings import Findings
from data_service.ingest.formats.grids import Grid, OnProgress

_TEXT_CELLS = 4_000_000  # in one piece
_PARQUET_ROWS = 64 * 122_880  # in one piece: a multiple of DuckDB's row group size


@dataclass(frozen=True)
class Piece:
    """Some of the source's rows, as a SELECT that DuckDB can run. `path` is for error messages."""

    path: Path
    origin: exp.Select  # has the columns f0, f1 and so on, in the order of the dataset's columns
    # The DuckDB type of each of those columns.
    types: list[str]
    # Whether the file's separator is a semicolon, which suggests that it may use a decimal comma.
    semicolons: bool = False


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Turn the block's reading errors into `InvalidInput`s that name the file for its owner."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{path}: {error}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, csv.Error, sqlite3.Error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InvalidInput(f"Cannot load {path}: {error.strerror}.") from None
        raise InvalidInput(
            f"Cannot read {path}: {str(error)[:200]}. Save or export it again."
        ) from None
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0][:300]
        if isinstance(error, duckdb.OutOfMemoryException) or "No space left" in cause:
            raise InvalidInput(f"There is no room to load {path}. {cause}") from None
        raise InvalidInput(f"Cannot read {path}. Save or export it again. {cause}") from None


def grids(path: Path, source: source_pb2.Source, findings: Findings) -> list[Grid]:
    """Return the grids of a file that is not Parquet: one for each sheet, table or separator."""
    match source_files.format_of(path):
        case "workbook":
            return workbook.grids(path, source.sheet)
        case "sqlite":
            return sqlite_file.grids(path, source.table)
    return csv_file.grids(path, source, findings)


class Pieces:
    """The files of one source, to be read in pieces.

    DuckDB is given only plain names in the scratch folder, which `readable` lists. Parquet files
    are linked from there, so that DuckDB never expands a * or ? in an owner's file name.
    """

    def __init__(self, paths: Sequence[Path], source: source_pb2.Source, scratch: Path) -> None:
        self.paths = paths
        self._source = source
        self._text = scratch / "piece.csv"
        self._aliases = {}
        for at, path in enumerate(paths):
            with errors_about(path):
                kind = source_files.format_of(path)
                for key, owner in (("sheet", "workbook"), ("table", "sqlite")):
                    if getattr(source, key) and kind != owner:
                        raise InvalidInput(f"It has no {key}s. Remove {key} under [source].")
                if kind == "parquet":
                    self._aliases[path] = scratch / f"source{at}.parquet"
                    self._aliases[path].unlink(missing_ok=True)
                    self._aliases[path].symlink_to(path)
        self.readable = [str(path) for path in (self._text, *self._aliases.values())]

    def parquet_columns(
        self, connection: duckdb.DuckDBPyConnection, path: Path
    ) -> list[tuple[str, str]]:
        """Return the name and the DuckDB type of each column of a Parquet file.

        DuckDB renames repeated names, so they are taken from the file's schema if it is not nested.
        """
        alias = str(self._aliases[path])
        relation = connection.read_parquet(alias, hive_partitioning=False)
        listed = connection.execute("SELECT name FROM parquet_schema(?)", [alias]).fetchall()[1:]
        is_flat = len(listed) == len(relation.columns)
        names = [name for (name,) in listed] if is_flat else relation.columns
        return list(zip(names, map(str, relation.types), strict=True))

    def each(
        self,
        connection: duckdb.DuckDBPyConnection,
        columns: Sequence[schema_pb2.Column],
        findings: Findings,
        on_progress: OnProgress,
    ) -> Iterator[Piece]:
        """Yield the pieces in order. Each is valid only until the next is requested.

        Small files that are not Parquet can share a piece.
        """

        def begin(at: int) -> OnProgress:
            def on_file_progress(done: float | None) -> None:
                is_known = done is not None or len(self.paths) > 1
                on_progress((at + (done or 0)) / len(self.paths) if is_known else None)

            on_file_progress(None)
            return on_file_progress

        for is_parquet, run in groupby(enumerate(self.paths), lambda e: e[1] in self._aliases):
            if is_parquet:
                for at, path in run:
                    with errors_about(path):
                        yield from self._parquet(path, connection, columns, on_progress=begin(at))
                continue
            opened = (
                self._rows(path, columns, findings, on_progress=begin(at)) for at, path in run
            )
            for semicolons, alike in groupby(opened, itemgetter(0)):
                found = chain.from_iterable(map(itemgetter(1), alike))
                yield from self._text_pieces(found, len(columns), semicolons)

    def _parquet(
        self,
        path: Path,
        connection: duckdb.DuckDBPyConnection,
        columns: Sequence[schema_pb2.Column],
        on_progress: OnProgress,
    ) -> Iterator[Piece]:
        alias, found = str(self._aliases[path]), self.parquet_columns(connection, path)
        chosen = header.find_columns([c.name for c in columns], [name for name, _ in found])
        counted = connection.execute("SELECT num_rows FROM parquet_file_metadata(?)", [alias])
        size = counted.fetchall()[0][0]
        # Parquet's statistics leave NaN out, and DuckDB would conclude that no cell is one.
        with_nan = exp.column("can_have_nan").eq(True)
        reader = call("read_parquet", alias, exp.column("hive_partitioning").eq(False), with_nan)
        renamed = exp.TableAlias(
            this=exp.to_identifier("source"),
            columns=[exp.to_identifier(f"p{at}") for at in range(len(found))],
        )
        fields = [exp.column(f"p{place}").as_(f"f{at}") for at, place in enumerate(chosen)]
        origin = exp.select(*fields).from_(exp.Table(this=reader, alias=renamed))
        types = [found[place][1] for place in chosen]
        if size <= _PARQUET_ROWS or any(n.casefold() == "file_row_number" for n, _ in found):
            yield Piece(path, origin, types)
            return
        for start in range(0, size, _PARQUET_ROWS):
            on_progress(start / size)
            within = exp.column("file_row_number").between(start, start + _PARQUET_ROWS - 1)
            yield Piece(path, origin.where(within), types)

    def _rows(
        self,
        path: Path,
        columns: Sequence[schema_pb2.Column],
        findings: Findings,
        on_progress: OnProgress,
    ) -> tuple[bool, Iterator[Sequence[str | None]]]:
        """Return whether the file's separator is a semicolon, and the file's data rows."""
        source = self._source
        with errors_about(path):
            seen = grids(path, source, findings)
            layout = header.locate(seen, [column.name for column in columns], source)
        grid = layout.grid
        if len(seen) > 1 and grid.setting != "separator":
            findings.remarks.append(f"Read the {grid.setting} {grid.choice!r}, and no other.")

        def found() -> Iterator[Sequence[str | None]]:
            with errors_about(path):
                yield from rows.data_rows(
                    layout,
                    columns,
                    source,
                    findings=findings,
                    name=path.name,
                    on_progress=on_progress,
                )

        return (grid.setting, grid.choice) == ("separator", ";"), found()

    def _text_pieces(
        self, found: Iterator[Sequence[str | None]], width: int, semicolons: bool
    ) -> Iterator[Piece]:
        piece = Piece(
            path=Path(self._source.path),
            origin=self._text_origin(width),
            types=["VARCHAR"] * width,
            semicolons=semicolons,
        )
        while True:
            try:
                with self._text.open("w", encoding="utf-8", newline="") as file:
                    writer = csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n")
                    writer.writerows(islice(found, _TEXT_CELLS // width))
                    if not file.tell():
                        return
            except OSError as error:
                raise InvalidInput(
                    f"Cannot write in {self._text.parent}: {error.strerror}."
                ) from None
            yield piece

    def _text_origin(self, width: int) -> exp.Select:
        fields = [
            exp.PropertyEQ(this=exp.to_identifier(f"f{at}"), expression=exp.convert("VARCHAR"))
            for at in range(width)
        ]
        options = {
            "columns": exp.Struct(expressions=fields),
            "auto_detect": False,
            "header": False,
            "hive_partitioning": False,
            "delim": ",",
            "quote": '"',
            "escape": '"',
            "new_line": "\\n",
            "max_line_size": 2**23,
            "buffer_size": 2**24,
        }
        named = [exp.column(key).eq(value) for key, value in options.items()]
        return exp.select(exp.Star()).from_(
            exp.Table(this=call("read_csv", str(self._text), *named))
        )
