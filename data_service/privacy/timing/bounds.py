"""Coarse bounds on a table's sizes. Reply times depend on them, so they must be safe to reveal.

Where the owner declared no bound, the true size is multiplied by a secret factor between 1 and 2,
and rounded up to a power of two. The factor hides where the rounding jumps. Its logarithm is
uniform, so adding k to a size of n changes the bound with a probability of log2((n + k) / n), which
is at most 1.45 k / n.

The factor is drawn only once for the data service. So the same rows get the same bounds if they are
added again, under any name, and repeating that reveals nothing more.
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
from data_service.engines.loaded.scan_plans import ScanPlanner
from data_service.engines.sql.text_sizes import SHORT_TEXT
from data_service.engines.table import Description
from data_service.privacy.timing.sizes import Sizes

# No bound is below these. So all sizes up to half of them get the same bound.
_LEAST_ROWS = 2**13
_LEAST_SHORT_TEXT = 2**17
LEAST_LONG_TEXT = 2 * MAX_CELL_TEXT
_LEAST_READ_SECONDS = 2**-6
_LEAST_READ_SECONDS_WITH_TEXT = 2**-2  # twice the time that normalizing the longest cell can take

# A column may have this many values beyond those declared, and its declaration is still used.
_UNDECLARED_VALUES = 2**12


class TextBound(NamedTuple):
    """Bounds on the characters in a column, split into short and long as in `TextSize`."""

    short: int
    long: int


@dataclass(frozen=True)
class Bounds:
    """The public bounds on one table, from which the padded times of its runs are estimated."""

    planner: ScanPlanner  # holds the bounds on the rows, and on each column's distinct values
    texts: Mapping[str, TextBound]  # for each column of text
    read_seconds: float  # a bound on `Sizes.read_seconds`
    # A bound that the measured number of rows never exceeds. `rows` can be exceeded, if the owner
    # declared a size that is a little too low.
    most_rows: int

    @property
    def rows(self) -> int:
        """The number of rows that the time estimates allow for."""
        return self.planner.rows


def public_bounds(
    sizes: Sizes, table: Description, declared: data_pb2.DeclaredSize, secret: bytes
) -> Bounds:
    """Bounds that cover a table and one more person. `secret` determines the secret factor."""
    factor = math.exp2(int.from_bytes(hashlib.sha256(secret).digest()[:8]) / 2**64)

    def rounded(size: float, least: float) -> float:
        return math.exp2(math.ceil(math.log2(max(size * factor, least))))

    # A declared size is used unless it is far too low. How far that is depends on the secret
    # factor. Otherwise the one row that takes the table past the limit would be revealed.
    rows = declared.rows
    most_rows = max(2 * rows, _LEAST_ROWS)
    if not rows or sizes.rows * factor > most_rows:
        rows = most_rows = int(rounded(sizes.rows, _LEAST_ROWS))
    rows += table.max_rows
    values, spans = dict.fromkeys(table.columns, rows), {}
    for name in values.keys() & declared.values:
        allowed = declared.values[name]
        found = sizes.values.get(name, allowed + sizes.outside.get(name, 0))
        # A loaded table's number of distinct values is an estimate, so 50% more are allowed.
        if found * factor <= with_undeclared(allowed):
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
        planner=ScanPlanner(table.columns, rows, values, spans=spans),
        texts=texts,
        read_seconds=read_seconds,
        most_rows=most_rows,
    )


def with_undeclared(values: int) -> int:
    """The most values that a column can really have, while its bound is a declared `values`."""
    return 3 * values + 2 * _UNDECLARED_VALUES


def one_person(table: Description) -> Bounds:
    """The bounds of a table that holds only one person, as large as the padding allows for."""
    planner = ScanPlanner(
        table.columns, table.max_rows, dict.fromkeys(table.columns, table.max_rows)
    )
    names = (name for name, kind in table.columns.items() if TYPE_NAMES[kind] in TEXTS)
    texts = dict.fromkeys(names, TextBound(_short_text(table), MAX_CELL_TEXT))
    return Bounds(planner, texts, read_seconds=0, most_rows=table.max_rows)


def _short_text(table: Description) -> int:
    """The most characters that the padding allows for one person to add to `TextSize.short`."""
    return min(table.max_rows * SHORT_TEXT, MAX_CELL_TEXT)
