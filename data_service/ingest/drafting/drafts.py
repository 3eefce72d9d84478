"""Makes a draft: loads a file as text to find its types, reloads it typed, and describes it."""

import glob
import re
import tempfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from apexdp._common.limits import MAX_COLUMNS, MAX_NAME, MAX_PERSON_ROWS
from apexdp._common.rounding import round_up
from apexdp._common.schema import TYPES
from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2, source_pb2
from data_service.engines.catalog import Progress
from data_service.engines.loaded import connections
from data_service.ingest import loader, settings
from data_service.ingest.drafting import draft_text, identifiers, kinds
from data_service.ingest.drafting.outline import outline
from data_service.ingest.drafting.profile import Entry, Profile, Repeats

_FEWEST_PEOPLE = 100  # a key with fewer values more likely identifies wards or shops


class Draft(NamedTuple):
    """The text of a drafted dataset file, with warnings and notes for the owner alone."""

    text: str
    # The text repeats the warnings as comments. It omits the notes, because they may quote cells.
    warnings: list[str]
    notes: list[str]


def draft(given: source_pb2.Source, progress: Progress, has_header: bool = False) -> Draft:
    """Draft a dataset file for the source's rows.

    With `has_header`, the file is taken to have a header even if that row looks like data.
    """
    settings.check(given)
    first = loader.find(given, _real)[0]
    with tempfile.TemporaryDirectory(prefix="apex-draft-") as scratch:
        found = outline(path=first, source=given, scratch=Path(scratch), has_header=has_header)
        if not 0 < len(found.kinds) <= MAX_COLUMNS:
            raise InvalidInput(
                f"{first} has {len(found.kinds):,} columns, and a draft takes 1 to "
                f"{MAX_COLUMNS:,}. Write its dataset file by hand."
            )
        source, table = found.source, Path(scratch, "table.duckdb")
        types, report = _load(source, stored=found.kinds, table=table, progress=progress)
        progress("Describing columns", None)
        with connections.connect(table, read_only=False) as connection:
            entries, repeated, person = _describe(Profile(connection, types), types, progress)

    warnings = list(found.remarks)
    if all(entry.left_out for entry in entries):
        warnings.append("Every column is left out. Describe at least one under [columns].")
    elif report.rows < 5 * kinds.COMMON:
        warnings.append("With so few rows, the bounds can reveal single rows. Set your own.")
    advice = None
    if person:
        warnings.append(_repeat_warning(person, repeated))
        most = round_up(Decimal(repeated[person].usual_most))
        advice = person, min(int(most), MAX_PERSON_ROWS)
    text = draft_text.text(
        name=_name(Path(source.path)),
        source=source,
        entries=entries,
        person=advice,
        warnings=warnings,
    )
    return Draft(text, warnings, [*report.notes, *_unreadable(report)])


def _real(path: Path) -> Path:
    try:
        return path.resolve()
    except RuntimeError:
        raise InvalidInput(f"{path} is a loop of links. Fix it.") from None


def _load(
    source: source_pb2.Source, stored: dict[str, str], table: Path, progress: Progress
) -> tuple[dict[str, str], source_pb2.LoadReport]:
    """Load the source into `table`, and return the detected types and the load's report.

    `stored` has the types that the file itself gives. Settings that are detected on the way, such
    as the decimal mark and the words for NULL, are added to `source`.
    """

    def load(types: dict[str, str], stage: str) -> source_pb2.LoadReport:
        table.unlink(missing_ok=True)
        columns = [schema_pb2.Column(name=name, type=TYPES[kind]) for name, kind in types.items()]
        report, findings = loader.load_with_findings(
            source,
            columns,
            target=table,
            check=_real,
            progress=lambda _, done: progress(stage, done),
        )
        for setting, choice in findings.settings.items():
            setattr(source, setting, choice)
        return report

    report = load(stored, "Reading rows")
    # A person's id stays text, so that a value such as 1,234 cannot be refused as ambiguous.
    texts = {
        at: name
        for at, (name, kind) in enumerate(stored.items())
        if kind == "text" and identifiers.by_name(name) != "person"
    }
    progress("Finding types", None)
    with connections.connect(table, read_only=False) as connection:
        detected, null_words = kinds.detect(connection, texts, source)
    types = stored | {
        name: kind
        for name, kind in detected.items()
        if kind != "number" or not identifiers.by_name(name)
    }
    source.missing.extend(sorted(null_words))
    if null_words or types != stored:
        report = load(types, "Reading rows with their types")
    return types, report


def _describe(
    profile: Profile, types: dict[str, str], progress: Progress
) -> tuple[list[Entry], dict[str, Repeats], str | None]:
    """Return the columns' entries, the identifiers that repeat, and the likeliest person id."""
    roles = {name: profile.role(name) for name in types}
    repeated = {
        name: repeats
        for name, role in roles.items()
        if role in ("person", "key") and (repeats := profile.repeats(name))
    }

    def rank(name: str) -> tuple[bool, bool, int]:
        return roles[name] == "person", "name" not in name.lower(), repeated[name].distinct

    person = max(repeated, key=rank, default=None)
    is_person = person and (roles[person] == "person" or rank(person)[2] >= _FEWEST_PEOPLE)
    entries = []
    for at, (name, role) in enumerate(roles.items()):
        progress("Describing columns", at / len(roles))
        if role:
            kind = profile.narrowed(name)
            entries.append(Entry(name, kind, remark="it looks like an identifier", left_out=True))
        else:
            entries.append(profile.entry(name, person if is_person else None))
    return entries, repeated, person


def _repeat_warning(person: str, repeated: Iterable[str]) -> str:
    others = ", ".join(excerpt(name) for name in repeated if name != person)
    return (
        f"{excerpt(person)} looks like an identifier, and its values repeat. If it names a person, "
        "ε covers only one of their rows until you remove the # before [person] and its keys."
    ) + (f" Other identifiers that repeat: {others}." if others else "")


def _unreadable(report: source_pb2.LoadReport) -> Iterator[str]:
    for column in report.columns:
        if column.unreadable:
            yield (
                f"Unreadable cells in the column {excerpt(column.name)}, which will count as NULL: "
                f"{column.unreadable:,}, such as {excerpt(column.unreadable_example)}."
            )


def _name(path: Path) -> str:
    """Return a dataset name that needs no quotes in SQL. For *.csv, it is the folder's name."""
    for part in reversed(path.parts):
        stem = part.partition(".")[0]
        stem = re.sub(r"\[.*?\]", "", stem) if glob.has_magic(stem) and not path.exists() else stem
        if name := "_".join(re.findall(r"[^\W_]+", stem.lower())):
            return (f"data_{name}" if name[0].isdigit() else name)[:MAX_NAME]
    return "data"
