"""Public bounds on a table's sizes. Reply times follow from these, and so may reveal them.

Where the owner declared no bound, a size is multiplied by a secret factor between 1 and 2 and
rounded up to a power of two. The factor's logarithm is uniform, so adding k to a size of n changes
its bound with a probability of log2((n + k) / n), which is at most 1.45 k / n.

The factor is drawn once for the data service. So the same rows get the same bounds when they are
added again, under any name, and that tells nothing more.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._common.schema import TYPE_NAMES
from apexdp._services.expressions import TEXTS
from apexdp.v1 import data_pb2
from data_service.engines.loaded.scan_plans import Planner
from data_service.engines.sql.text_sizes import SHORT_TEXT
from data_service.engines.table import Description
from data_service.privacy.timing.sizes import Sizes

# The least bounds. Sizes up to half of these all look the same.
_LEAST_ROWS = 2**13
_LEAST_SHORT_TEXT = 2**17
LEAST_LONG_TEXT = 2 * MAX_CELL_TEXT
_LEAST_READ_SECONDS = 2**-6
_LEAST_READ_SECONDS_WITH_TEXT = 2**-2  # twice what tidying the longest cell can take

_UNDECLARED_VALUES = 2**12  # that a column may have before its declared values count for nothing


class TextBound(NamedTuple):
    """Characters in a column, counted as in `TextSize`."""

    short: int
    long: int


@dataclass(frozen=True)
class Bounds:
    planner: Planner  # with the bounds on the rows, and on each column's different values
    texts: Mapping[str, TextBound]
    read_seconds: float
    most_rows: int  # never passed, unlike a declared size that is a little too low

    @property
    def rows(self) -> int:
        return self.planner.rows


def public_bounds(
    sizes: Sizes, table: Description, declared: data_pb2.DeclaredSize, secret: bytes
) -> Bounds:
    """Bounds that cover the table and one more person. `secret` decides the factor."""
    factor = math.exp2(int.from_bytes(hashlib.sha256(secret).digest()[:8]) / 2**64)

    def rounded(size: float, least: float) -> float:
        return math.exp2(math.ceil(math.log2(max(size * factor, least))))

    # What is declared is believed unless it is far too low. Where "far" starts is secret, or the
    # first row past a declared size would show.
    rows = declared.rows
    most_rows = max(2 * rows, _LEAST_ROWS)
    if not rows or sizes.rows * factor > most_rows:
        rows = most_rows = int(rounded(sizes.rows, _LEAST_ROWS))
    rows += table.max_rows
    values, spans = dict.fromkeys(table.columns, rows), {}
    for name in values.keys() & declared.values:
        allowed = declared.values[name]
        found = sizes.values.get(name, allowed + sizes.outside.get(name, 0))
        # Loaded tables only estimate their different values, so half as many again are allowed.
        if found * factor <= 3 * allowed + 2 * _UNDECLARED_VALUES:
            values[name] = min(allowed + 1, rows)
        if TYPE_NAMES[table.columns[name]] == "timestamp":
            spans[name] = allowed
    texts = {
        name: TextBound(
            int(rounded(size.short, _LEAST_SHORT_TEXT)) + _short_text(table),
            int(rounded(size.long, LEAST_LONG_TEXT)),
        )
        for name, size in sizes.texts.items()
    }
    # A database's times vary by about what its quickest statement takes.
    quickest = sizes.database.statement if sizes.database else 0
    reads_texts = table.chooses_rows and sizes.texts
    least = _LEAST_READ_SECONDS_WITH_TEXT if reads_texts else _LEAST_READ_SECONDS
    read_seconds = rounded(sizes.read_seconds, max(2 * quickest, least))
    return Bounds(
        planner=Planner(table.columns, rows, values, spans=spans),
        texts=texts,
        read_seconds=read_seconds,
        most_rows=most_rows,
    )


def one_person(table: Description) -> Bounds:
    """The bounds of a table that holds just the largest person whom the padding allows for."""
    planner = Planner(table.columns, table.max_rows, dict.fromkeys(table.columns, table.max_rows))
    names = (name for name, kind in table.columns.items() if TYPE_NAMES[kind] in TEXTS)
    texts = dict.fromkeys(names, TextBound(_short_text(table), MAX_CELL_TEXT))
    return Bounds(planner, texts, read_seconds=0, most_rows=table.max_rows)


def _short_text(table: Description) -> int:
    return min(table.max_rows * SHORT_TEXT, MAX_CELL_TEXT)
