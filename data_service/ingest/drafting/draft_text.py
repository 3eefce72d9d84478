"""Writes a draft as TOML. Names and values are escaped, so that no cell can add a setting."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal

from apexdp.v1 import source_pb2
from data_service.ingest.drafting.kinds import COMMON
from data_service.ingest.drafting.profile import Entry

_WIDTH = 100
_PREFACE = (
    "A draft, read from private rows. Analysts will see every column name, type, bound and value "
    "below, with no noise. Before `apex add`, confirm that each is public knowledge, or replace "
    f"it with something that is. Values that fewer than {COMMON} rows have are left out, and "
    "bounds are rounded and ignore the extreme values. That is a precaution, not a guarantee."
)


def text(
    name: str,
    source: source_pb2.Source,
    entries: Sequence[Entry],
    person: tuple[str, int] | None,
    warnings: Sequence[str],
) -> str:
    """Return the dataset file's text.

    `person` is the id column and the `max_rows` to suggest, in a section that is commented out.
    """
    parts = [
        *map(_comment, (_PREFACE, *warnings)),
        f"name = {_quoted(name)}",
        "\n".join(["[source]", *_settings(source)]),
        "[budget]\nepsilon = 1.0  # all the privacy loss that you will ever allow",
    ]
    if person:
        parts.append(f"# [person]\n# id = {_quoted(person[0])}\n# max_rows = {person[1]}")
    parts.append("\n".join(["[columns]", *map(_column, entries)]))
    return "\n\n".join(parts) + "\n"


def _comment(sentences: str) -> str:
    lines = textwrap.wrap(_printable(sentences), _WIDTH - 2, break_on_hyphens=False)
    return "\n".join(f"# {line}" for line in lines)


def _printable(words: str) -> str:
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in words)


def _quoted(words: str) -> str:
    escaped = words.replace("\\", "\\\\").replace('"', '\\"').replace("\t", "\\t")
    return f'"{_printable(escaped)}"'


def _list(start: str, texts: Sequence[str], end: str = "") -> str:
    items = list(map(_quoted, texts))
    if len(line := f"{start}[{', '.join(items)}]{end}") <= _WIDTH:
        return line
    lines = ["   "]
    for item in items:
        if lines[-1].strip() and len(lines[-1]) + len(item) + 2 > _WIDTH:
            lines.append("   ")
        lines[-1] += f" {item},"
    return "\n".join([f"{start}[", *lines, f"]{end}"])


def _settings(source: source_pb2.Source) -> Iterator[str]:
    for field, value in source.ListFields():
        if field.name == "no_header":
            yield "header = false"
        elif isinstance(value, str):
            yield f"{field.name} = {_quoted(value)}"
        elif isinstance(value, int):
            yield f"{field.name} = {str(value).lower()}"
        else:
            yield _list(f"{field.name} = ", value)


def _bound(value: Decimal | date, kind: str, clock: str) -> str:
    if isinstance(value, date):
        return value.isoformat() + (f"T{clock}" if kind == "timestamp" else "")
    return format(value.normalize(), "f" if -9 < value.adjusted() < 18 else "e")


def _column(entry: Entry) -> str:
    key = entry.name if re.fullmatch(r"[A-Za-z0-9_-]+", entry.name) else _quoted(entry.name)
    start = f'{key} = {{ type = "{entry.kind}"'
    if entry.left_out:
        return f"# {start} }}  # left out: {entry.remark}"
    end = " }" + (f"  # {entry.remark}" if entry.remark else "")
    if entry.values:
        return _list(f"{start}, values = ", entry.values, end)
    if entry.bounds:
        low, high = entry.bounds
        start += f", min = {_bound(low, entry.kind, '00:00:00')}"
        start += f", max = {_bound(high, entry.kind, '23:59:59')}"
    return start + end
