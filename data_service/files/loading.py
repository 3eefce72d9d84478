"""Copy an owner's files into a typed table, and report what did not fit.

All that can fail on a cell fails here, in front of the owner, and never during a query.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeAlias

import duckdb
from sqlglot import exp

from apexdp._errors import InvalidInput
from apexdp._schema import TYPE_NAMES
from apexdp.v1 import schema_pb2, source_pb2
from data_service import engine
from data_service.files import casting, places, report, settings
from data_service.files.casting import CONVENTIONS, STORED_TYPES, Reading, call
from data_service.files.conventions import DATE_ORDER, DECIMAL, Convention, Tally
from data_service.files.findings import Findings
from data_service.files.pieces import Piece, Pieces, blaming

FORMAT_VERSION = 1

Progress: TypeAlias = Callable[[str, float | None], None]

_BESIDE = {"u": "VARCHAR", "s": "TINYINT", "w": "VARCHAR"}


def load(
    source: source_pb2.Source,
    columns: Sequence[schema_pb2.Column],
    target: Path,
    check: places.Check,
    progress: Progress,
) -> source_pb2.LoadReport:
    """Write the table to `target`, whose folder is scratch space."""
    return load_with_findings(source, columns, target, check, progress)[0]


def load_with_findings(
    source: source_pb2.Source,
    columns: Sequence[schema_pb2.Column],
    target: Path,
    check: places.Check,
    progress: Progress,
) -> tuple[source_pb2.LoadReport, Findings]:
    settings.check(source)
    pieces = Pieces(find(source, check), source, target.parent)
    with engine.connect(target, read_only=False, readable=pieces.readable) as connection:
        casting.define_macros(connection)
        copier = _Copier(connection, source, columns)
        findings = copier.copy(pieces, progress)
        with blaming(Path(source.path)):
            tallies = copier.tallies()
            verdicts = {tally.convention: tally.verdict() for tally in tallies}
        if copier.adopt(tallies, verdicts):
            findings = copier.copy(pieces, progress)
        progress("Checking cells", None)
        with blaming(Path(source.path)):
            loaded = report.of_columns(connection, columns)
            copier.finish()
    _record(findings, tallies)
    if len(pieces.paths) > 1:
        findings.remarks.insert(0, f"Read {len(pieces.paths):,} files.")
    loaded.notes.extend(findings.notes())
    return loaded, findings


def find(source: source_pb2.Source, check: places.Check) -> list[Path]:
    try:
        return places.matches(Path(source.path), check)
    except OSError as error:
        raise InvalidInput(f"Cannot load {source.path[:300]}: {error.strerror}.") from None


def _record(findings: Findings, tallies: Sequence[Tally]) -> None:
    for tally in tallies:
        convention = tally.convention
        if way := tally.unanimous():
            findings.settings[convention.setting] = way
            if tally.matters() and (convention, way) != (DECIMAL, "."):
                meaning = convention.meanings[convention.ways.index(way)]
                findings.remarks.append(
                    f"Ambiguous cells were read with {meaning}, as the others have it. To state "
                    f'that, set {convention.setting} = "{way}" under [source].'
                )


@dataclass
class _Copier:
    """Fills `cells` in one reading of the source, with what the report needs in extra columns."""

    connection: duckdb.DuckDBPyConnection
    source: source_pb2.Source
    columns: Sequence[schema_pb2.Column]
    assumed: dict[Convention, str] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)

    def copy(self, pieces: Pieces, progress: Progress) -> Findings:
        findings, is_first = Findings(), not self.assumed
        self._clear()
        tell = partial(progress, "Reading rows")
        for piece in pieces.each(self.connection, self.columns, findings, tell):
            with blaming(piece.path):
                self._insert(piece)
                # The first piece nearly always shows the verdict, which saves a second reading.
                tallies = self.tallies() if is_first else []
                if self.adopt(tallies, {each.convention: each.leaning() for each in tallies}):
                    self._clear()
                    self._insert(piece)
            is_first = False
        return findings

    def adopt(self, tallies: Sequence[Tally], ways: dict[Convention, str]) -> bool:
        """Assume these ways from now on, and say whether that changes cells that were read."""
        before, self.assumed = self.assumed, self.assumed | ways
        return any(
            tally.matters() and ways[each] != before.get(each, each.ways[0])
            for tally in tallies
            for each in [tally.convention]
        )

    def tallies(self) -> list[Tally]:
        tallies = {convention: Tally(convention) for convention in (DECIMAL, DATE_ORDER)}
        for at, column in enumerate(self.columns):
            if f"s{at}" in self.extra:
                sign = exp.column(f"s{at}")
                query = exp.select(sign, call("count"), call("any_value", exp.column(f"w{at}")))
                query = query.from_("cells").where(sign > 0).group_by(sign)
                for code, count, example in self.connection.execute(query.sql("duckdb")).fetchall():
                    tallies[CONVENTIONS[TYPE_NAMES[column.type]]].add(
                        code, count, column.name, example
                    )
        return list(tallies.values())

    def finish(self) -> None:
        self._alter([f"DROP COLUMN {name}" for name in self.extra])
        execute = self.connection.execute
        execute("CREATE TABLE format AS SELECT ? AS version", [FORMAT_VERSION])
        execute(
            "CREATE TABLE columns AS SELECT unnest(?::VARCHAR[]) AS name, "
            "unnest(?::INTEGER[]) AS type, unnest(?::VARCHAR[]) AS stored_as",
            [
                [column.name for column in self.columns],
                [column.type for column in self.columns],
                [f"c{at}" for at in range(len(self.columns))],
            ],
        )
        execute("CHECKPOINT")

    def _clear(self) -> None:
        kinds = [STORED_TYPES[TYPE_NAMES[column.type]] for column in self.columns]
        listed = ", ".join(f"c{at} {kind}" for at, kind in enumerate(kinds))
        self.connection.execute(f"CREATE OR REPLACE TABLE cells ({listed})")
        self.extra = []

    def _insert(self, piece: Piece) -> None:
        reading = Reading(self.source, self.assumed, piece.semicolons)
        query = casting.select(piece.origin, piece.types, self.columns, reading)
        new = [name for name in query.named_selects if name[0] != "c" and name not in self.extra]
        self._alter([f"ADD COLUMN {name} {_BESIDE[name[0]]}" for name in new])
        self.extra += new
        self.connection.execute("INSERT INTO cells BY NAME " + query.sql("duckdb", copy=False))

    def _alter(self, changes: Sequence[str]) -> None:
        if changes:
            statements = "".join(f"ALTER TABLE cells {change};" for change in changes)
            self.connection.execute(f"BEGIN; {statements} COMMIT")
