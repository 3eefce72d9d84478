"""Turns the batches of groups that an engine returns into the sorted points of a scan.

A point is a combination of slots, one on each axis. `table` defines these terms.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from apexdp._services.cells import Ints
from apexdp._services.workload import Axis

# One column's keys or slots, with an item for each group. NULL keys are masked.
Keys: TypeAlias = "np.ma.MaskedArray[Any, Any]"
# Some groups: an array for each thing that they are grouped by, and a row of totals for each
# summand.
Batch: TypeAlias = tuple[list[Keys], Ints]
# Points, as an array with a row for each axis and a column for each point, and their totals.
Scan: TypeAlias = tuple[Ints, Ints]

_MOST_UNMERGED_POINTS = 2**20  # so many may wait before they are merged


def slots(axis: Axis, keys: NDArray[Any], null: NDArray[np.bool_]) -> Ints:
    """Return the slot of each key on the axis. Keys that `null` marks get slot 0."""
    found = np.zeros(len(keys), np.int64)
    found[~null] = 1 + np.searchsorted(np.array(axis.edges, keys.dtype), keys[~null], "right")
    return found


def stacked(batch: Batch) -> Scan:
    """Convert a batch of slots to a `Scan`, without sorting or merging its points."""
    columns, totals = batch
    return np.array(columns, np.int64).reshape(len(columns), totals.shape[1]), totals


def merged(axes: int, summands: int, scans: Iterable[Scan]) -> Scan:
    """Combine scans into one that has each point once, with the sum of its totals.

    The scans have so many axes and summands. The points come out in lexicographic order.
    """
    held = [(np.zeros((axes, 0), np.int64), np.zeros((summands, 0), np.int64))]
    waiting = 0
    for scan in scans:
        held.append(scan)
        waiting += scan[1].shape[1]
        if waiting > max(_MOST_UNMERGED_POINTS, held[0][1].shape[1]):
            held, waiting = [_sorted(held)], 0
    return _sorted(held)


def _sorted(scans: Sequence[Scan]) -> Scan:
    points = np.concatenate([points for points, _ in scans], axis=1)
    totals = np.concatenate([totals for _, totals in scans], axis=1)
    if not points.shape[1]:
        return points, totals
    # numpy sorts 16-bit keys by radix, which is several times faster. Every slot number is split
    # into two such keys even if it is small, so that a row in a high slot cannot change the method
    # of sorting, and with it the time taken.
    narrow = points.astype(np.uint32)
    halves = [half.astype(np.uint16) for row in narrow[::-1] for half in (row, row >> 16)]
    order = np.lexsort(halves) if halves else np.arange(points.shape[1])
    narrow = narrow.take(order, axis=1)
    firsts = np.flatnonzero(np.append(True, (narrow[:, 1:] != narrow[:, :-1]).any(axis=0)))
    totals = np.add.reduceat(totals.take(order, axis=1), firsts, axis=1)
    return narrow[:, firsts].astype(np.int64), totals
