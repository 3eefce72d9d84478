"""Copies an owner's files into a typed DuckDB table, and reports what did not fit.

Every error that a cell can cause happens here, where the owner sees it, and never during a query.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

import duckdb
from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput
from apexdp.v1 import schema_pb2, source_pb2
from data_service.engines.catalog import Progress
from data_service.engines.loaded import connections
from data_service.engines.loaded.loaded_table import FORMAT_VERSION
from data_service.ingest import report, settings
from data_service.ingest.cells import casts
from data_service.ingest.cells.casts import CONVENTIONS, STORED_TYPES, Reading, call
from data_service.ingest.cells.conventions import (
    DATE_ORDER,
    DECIMAL,
    EVIDENCE_CODES,
    Convention,
    Tally,
)
from data_service.ingest.formats import source_files
from data_service.ingest.formats.findings import Findings
from data_service.ingest.pieces import Piece, Pieces, errors_about

# The types of the temporary columns, by the first letter of their names. `casts` describes them.
_EXTRA_COLUMN_TYPES = {"u": "VARCHAR", "s": "TINYINT", "w": "VARCHAR"}
_ROWS_PER_DROP = 100  # dropping one column takes as long as copying about so many rows


def load(
    source: source_pb2.Source,
    columns: Sequence[schema_pb2.Column],
    target: Path,
    check: source_files.Check,
    progress: Progress,
) -> source_pb2.LoadReport:
    """Load the source's files into a new DuckDB file at `target`, and return the owner's report.

    `check` is applied to each file's path before it is read. Temporary files go in `target`'s
    folder.
    """
    return load_with_findings(source, columns, target, check=check, progress=progress)[0]


def load_with_findings(
    source: source_pb2.Source,
    columns: Sequence[schema_pb2.Column],
    target: Path,
    check: source_files.Check,
    progress: Progress,
) -> tuple[source_pb2.LoadReport, Findings]:
    """As `load`, but also return the `Findings`, from which a draft takes its settings."""
    settings.check(source)
    pieces = Pieces(find(source, check), source, target.parent)
    with connections.connect(target, read_only=False, readable=pieces.readable) as connection:
        casts.define_macros(connection)
        copier = _Copier(connection, source, columns)
        findings = copier.copy(pieces, progress)
        with errors_about(Path(source.path)):
            tallies = copier.tallies()
            verdicts = {tally.convention: tally.verdict() for tally in tallies}
        if copier.adopt(tallies, verdicts):
            findings = copier.copy(pieces, progress)
        progress("Checking cells", None)
        with errors_about(Path(source.path)):
            loaded = report.of_columns(connection, columns)
            copier.finish(loaded.rows)
    _note_conventions(findings, tallies)
    if len(pieces.paths) > 1:
        findings.remarks.insert(0, f"Read {len(pieces.paths):,} files.")
    loaded.notes.extend(findings.notes())
    return loaded, findings


def find(source: source_pb2.Source, check: source_files.Check) -> list[Path]:
    """Return the real paths of the files that the source's path or pattern matches."""
    try:
        return source_files.matches(Path(source.path), check)
    except OSError as error:
        raise InvalidInput(f"Cannot load {source.path[:300]}: {error.strerror}.") from None


def _note_conventions(findings: Findings, tallies: Sequence[Tally]) -> None:
    """Add to the findings the decimal mark and the order of dates that the cells agreed on."""
    for tally in tallies:
        convention = tally.convention
        if choice := tally.unanimous():
            findings.settings[convention.setting] = choice
            if tally.matters() and (convention, choice) != (DECIMAL, "."):
                meaning = convention.meanings[convention.choices.index(choice)]
                findings.remarks.append(
                    f"Ambiguous cells were read with {meaning}, like the other cells. To state "
                    f'that, set {convention.setting} = "{choice}" under [source].'
                )


@dataclass
class _Copier:
    """Copies the source's rows into the SQL table `cells`.

    Until `finish`, the table also has temporary columns, listed in `extra`, with what the report
    and the tallies need. `assumed` has the decimal mark and the order of dates with which ambiguous
    cells are being read.
    """

    connection: duckdb.DuckDBPyConnection
    source: source_pb2.Source
    columns: Sequence[schema_pb2.Column]
    assumed: dict[Convention, str] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)
    is_empty: bool = True

    def copy(self, pieces: Pieces, progress: Progress) -> Findings:
        """Read all the pieces into `cells`, replacing whatever it held."""
        findings, is_first = Findings(), not self.assumed
        self._clear()
        on_progress = partial(progress, "Reading rows")
        for piece in pieces.each(self.connection, self.columns, findings, on_progress=on_progress):
            with errors_about(piece.path):
                self._insert(piece)
                # The first piece nearly always shows the right conventions. Adopting them at once
                # saves reading all the files a second time.
                tallies = self.tallies() if is_first else []
                if self.adopt(tallies, {each.convention: each.leaning() for each in tallies}):
                    self._clear()
                    self._insert(piece)
            is_first = False
        return findings

    def adopt(self, tallies: Sequence[Tally], choices: dict[Convention, str]) -> bool:
        """Assume these choices from here on, and return whether cells must be read again."""
        before, self.assumed = self.assumed, self.assumed | choices
        return any(
            tally.matters() and choices[each] != before.get(each, each.choices[0])
            for tally in tallies
            for each in [tally.convention]
        )

    def tallies(self) -> list[Tally]:
        """Count what the cells in the table show about each convention."""
        tallies = {convention: Tally(convention) for convention in (DECIMAL, DATE_ORDER)}
        with_evidence = [at for at in range(len(self.columns)) if f"s{at}" in self.extra]
        for start in range(0, len(with_evidence), report.COLUMNS_AT_ONCE):
            pairs = list(
                product(with_evidence[start : start + report.COLUMNS_AT_ONCE], EVIDENCE_CODES)
            )
            counted = [
                call("count_if", exp.column(f"s{at}").eq(evidence)) for at, evidence in pairs
            ]
            counts = report.one_row(self.connection, exp.select(*counted, copy=False))
            for (at, evidence), count in zip(pairs, counts, strict=True):
                if count:
                    column = self.columns[at]
                    tally = tallies[CONVENTIONS[TYPE_NAMES[column.type]]]
                    tally.add(evidence, count, column.name, partial(self._example, at, evidence))
        return list(tallies.values())

    def _example(self, at: int, evidence: int) -> str:
        query = exp.select(exp.column(f"w{at}")).where(exp.column(f"s{at}").eq(evidence)).limit(1)
        return str(report.one_row(self.connection, query)[0])

    def finish(self, rows: int) -> None:
        """Drop the temporary columns, and write the SQL tables `format` and `columns`."""
        execute, stored = self.connection.execute, [f"c{at}" for at in range(len(self.columns))]
        if rows < _ROWS_PER_DROP * len(self.extra):
            execute(f"CREATE OR REPLACE TABLE cells AS SELECT {', '.join(stored)} FROM cells")
        else:
            self._alter([f"DROP COLUMN {name}" for name in self.extra])
        execute("CREATE TABLE format AS SELECT ? AS version", [FORMAT_VERSION])
        execute(
            "CREATE TABLE columns AS SELECT unnest(?::VARCHAR[]) AS name, "
            "unnest(?::INTEGER[]) AS type, unnest(?::VARCHAR[]) AS stored_as",
            [
                [column.name for column in self.columns],
                [column.type for column in self.columns],
                stored,
            ],
        )
        execute("CHECKPOINT")

    def _clear(self, extra: Sequence[str] = ()) -> None:
        kinds = [STORED_TYPES[TYPE_NAMES[column.type]] for column in self.columns]
        listed = [f"c{at} {kind}" for at, kind in enumerate(kinds)]
        listed += [f"{name} {_EXTRA_COLUMN_TYPES[name[0]]}" for name in extra]
        self.connection.execute(f"CREATE OR REPLACE TABLE cells ({', '.join(listed)})")
        self.extra, self.is_empty = list(extra), True

    def _insert(self, piece: Piece) -> None:
        reading = Reading(self.source, self.assumed, piece.semicolons)
        query = casts.select(piece.origin, piece.types, self.columns, reading=reading)
        new = [name for name in query.named_selects if name[0] != "c" and name not in self.extra]
        # Recreating an empty table is faster: adding columns one by one takes quadratic time.
        if self.is_empty:
            self._clear(new)
        else:
            self._alter([f"ADD COLUMN {name} {_EXTRA_COLUMN_TYPES[name[0]]}" for name in new])
            self.extra += new
        self.is_empty = False
        self.connection.execute("INSERT INTO cells BY NAME " + query.sql("duckdb", copy=False))

    def _alter(self, changes: Sequence[str]) -> None:
        if changes:
            statements = "".join(f"ALTER TABLE cells {change};" for change in changes)
            self.connection.execute(f"BEGIN; {statements} COMMIT")
