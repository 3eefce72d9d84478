"""Recognizes rows that are not data, such as totals, units of measure and repeated headers.

Each row is judged by its own cells, the header and the dataset file, and never by other rows.
"""

import re
from collections.abc import Sequence

from apexdp.v1 import schema_pb2, source_pb2

_TOTAL = (
    r"(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|totale|totaal|somme"
    r"|total général|total general) ?:?"
)
_UNIT = (
    r"[(\[][^\d()\[\]][^()\[\]]{0,19}[)\]]|[mµk]?g|[ckm]?m|[md]?l|lbs?|%|°[cf]|[$€£]|usd|eur|gbp"
    r"|years?|yrs?|months?|days?|hours?|min|mmhg|bpm|m?mol/l|m?g/d?l|kg/m[2²]|units?"
    r"|[ymd]{2,4}[-/.][md]{2}[-/.][yd]{2,4}"
)
# What tools print around a table: a code fence, an end-of-file mark, "(3 rows)" or a rule.
_FRAME = r"```\w*|\x1a|\(\d+ rows?(?: affected)?\)|-{3,}[-+ ]*"
_FIGURE = re.compile(r"[-−+($€£ ]*(?:\d[\d.,'\s]*(?:e[-+]?\d+)?)?[-)%$€£ ]*", re.IGNORECASE)
_MEASURED = (
    schema_pb2.COLUMN_TYPE_INTEGER,
    schema_pb2.COLUMN_TYPE_NUMBER,
    schema_pb2.COLUMN_TYPE_DATE,
    schema_pb2.COLUMN_TYPE_TIMESTAMP,
)


class NonDataRows:
    """The tests for one file's rows. `columns` has each dataset column with its position.

    `suspect` is a quick test of a row's first non-empty cell. Only a row that it matches needs the
    full test, which is `reason`.
    """

    def __init__(
        self,
        source: source_pb2.Source,
        header: Sequence[str] = (),
        columns: Sequence[tuple[int, schema_pb2.Column]] = (),
    ) -> None:
        self._header = [cell.strip() for cell in header]
        self._columns = columns
        self._keep_totals = source.keep_totals
        self._missing = {word.strip() for word in source.missing}
        starts = [re.escape(text.strip()) for text in source.ignore]
        ignored = rf"(?:{'|'.join(starts)})(?:(?<!\w)|(?!\w))(?s:.*)" if starts else "(?!)"
        heading = re.escape(next(filter(None, self._header), "\n"))
        self._ignored, self._total, self._unit, self._frame, self.suspect = (
            re.compile(pattern, re.IGNORECASE).fullmatch
            for pattern in (
                ignored,
                _TOTAL,
                _UNIT,
                _FRAME,
                "|".join((ignored, _TOTAL, _UNIT, _FRAME, "-", heading)),
            )
        )

    def is_content(self, cells: Sequence[str]) -> bool:
        """Whether a row could be the header, or the first row of a file without one."""
        filled = [text for cell in cells if (text := cell.strip())]
        return bool(filled) and not self._ignored(filled[0]) and not all(map(self._frame, filled))

    def reason(self, cells: Sequence[str]) -> str | None:
        """Return why a suspect row is not data, in words for the owner, or None if it is data."""
        texts = [cell.strip() for cell in cells]
        first, *rest = filled = [text for text in texts if text]
        if self._ignored(first):
            return "listed in ignore"
        listed = [(texts[at], column) for at, column in self._columns if at < len(texts)]
        if any(text in column.values for text, column in listed):
            return None
        echoes = [bool(a) and a == b for a, b in zip(texts, self._header, strict=False)]
        is_echo = all(at < len(echoes) and echoes[at] for at, _ in self._columns)
        if is_echo and sum(echoes) >= min(2, len(self._header)):
            return "the header again"
        measured = {text for text, column in listed if column.type in _MEASURED} - self._missing
        if any(map(self._unit, measured)) and all(t == "-" or self._unit(t) for t in filled):
            return "units of measure"
        if first in self._missing:
            return None
        if all(map(self._frame, filled)):
            return "a frame around the table"
        if self._total(first) and not self._keep_totals and all(map(_FIGURE.fullmatch, rest)):
            return "a total. To keep such rows, set keep_totals = true under [source]"
        return None
