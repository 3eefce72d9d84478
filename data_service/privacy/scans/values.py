"""The different values at each point, for distinct aggregates and for quantiles.

Values are written as 32-bit words and sorted as if those were slots, in a time that does not depend
on what the values are. A text is replaced by a 128-bit hash, so that long texts take no more memory
than numbers. Each word depends on its own row alone, so a collision could only lower a count.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.cells import Ints
from apexdp._services.expressions import TEXTS, Cells, type_of
from apexdp._services.workload import Axis
from data_service.engines.points import Scan, merged
from data_service.engines.table import Columns, Measure, Table, seconds_left
from data_service.privacy.counts import PointValues
from data_service.privacy.scans.batches import batches
from data_service.privacy.scans.readings import Reading
from data_service.privacy.scans.totals import units

_WORD = 2**32
_SIGN = np.int64(-(2**63))  # flipping this bit makes the words sort as the integers do


def scan_values(
    table: Table, reading: Reading, axes: Sequence[Axis], deadline: float
) -> tuple[PointValues, Ints]:
    """The values at each point of one grouping, and a row of the values' units for each summand.

    Integers, and so rounded values, are numbered in rising order.
    """
    kind = value_kind(reading, table.columns)
    width = 4 if kind in TEXTS else 2
    found, rows = merged(width + len(axes), 1, _worded(table, reading, axes, deadline=deadline))
    seconds_left(deadline)
    firsts = _changes(found[:width])
    keys = (found[0, firsts] * _WORD + found[1, firsts]) ^ _SIGN
    numbered = np.vstack([found[width:], np.cumsum(firsts) - 1])
    pairs, rows = merged(len(axes) + 1, 1, [(numbered, rows)])
    starts = np.flatnonzero(_changes(pairs[:-1]))
    sizes = np.diff(starts, append=pairs.shape[1])
    values = PointValues(points=pairs[:-1, starts], sizes=sizes, numbers=pairs[-1], rows=rows[0])
    if reading.by_value == "rounded":
        return values, keys[np.newaxis]
    # Texts are only ever counted, so each has the same units, whatever its hash is.
    keys = keys.view(np.float64) if kind == "number" else keys
    return values, np.array([units(cast(Measure, each), keys) for each in reading.summands])


def value_kind(reading: Reading, columns: Columns) -> str | None:
    """The name of the type of the values that a reading groups by."""
    (expression,) = reading.expressions.values()
    return type_of(expression, {name: TYPE_NAMES[kind] for name, kind in columns.items()})


def _worded(
    table: Table, reading: Reading, axes: Sequence[Axis], deadline: float
) -> Iterator[Scan]:
    """Batches of points that have a value's words before their slots, with their rows."""
    kind = value_kind(reading, table.columns)
    for points, values, rows in batches(table, reading, axes, deadline=deadline):
        (cells,) = values.values()
        integers = _integers(reading, kind, cells) ^ _SIGN
        words = [half % _WORD for each in integers for half in (each >> 32, each)]
        yield np.vstack([*words, points])[:, ~cells.null], rows[:, ~cells.null]


def _integers(reading: Reading, kind: str | None, cells: Cells) -> Ints:
    """Each value as a column of one integer, or of two for a text. Equal values give equal ones."""
    if reading.by_value == "rounded":
        return units(cast(Measure, reading.summands[0]), cells.keys)[np.newaxis]
    if kind in TEXTS:
        encoded = (text.encode(errors="surrogatepass") for text in cells.keys)
        hashes = b"".join(hashlib.blake2s(each, digest_size=16).digest() for each in encoded)
        return np.frombuffer(hashes, np.int64).reshape(-1, 2).T
    if kind == "number":  # adding 0 turns -0 into 0
        return np.frombuffer(cells.keys + 0.0, np.int64)[np.newaxis]
    return cells.keys.astype(np.int64)[np.newaxis]


def _changes(points: Ints) -> NDArray[np.bool_]:
    """For each of some sorted points, whether it is the first of its kind."""
    changes = np.ones(points.shape[1], np.bool_)
    changes[1:] = (points[:, 1:] != points[:, :-1]).any(axis=0)
    return changes
