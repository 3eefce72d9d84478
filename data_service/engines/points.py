"""Groups as an engine returns them, turned into the points of a scan."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from apexdp._services.cells import Ints
from apexdp._services.workload import Axis

Keys: TypeAlias = "np.ma.MaskedArray[Any, Any]"
Batch: TypeAlias = tuple[list[Keys], Ints]
Scan: TypeAlias = tuple[Ints, Ints]

_MOST_UNMERGED_POINTS = 2**20  # points


def slots(axis: Axis, keys: NDArray[Any], null: NDArray[np.bool_]) -> Ints:
    found = np.zeros(len(keys), np.int64)
    found[~null] = 1 + np.searchsorted(np.array(axis.edges, keys.dtype), keys[~null], "right")
    return found


def stacked(batch: Batch) -> Scan:
    columns, totals = batch
    return np.array(columns, np.int64).reshape(len(columns), len(totals)), totals


def merged(axes: int, scans: Iterable[Scan]) -> Scan:
    """Each point once, in lexicographic order, with the sum of its totals."""
    held = [(np.zeros((axes, 0), np.int64), np.zeros(0, np.int64))]
    waiting = 0
    for scan in scans:
        held.append(scan)
        waiting += len(scan[1])
        if waiting > max(_MOST_UNMERGED_POINTS, len(held[0][1])):
            held, waiting = [_sorted(held)], 0
    return _sorted(held)


def _sorted(scans: Sequence[Scan]) -> Scan:
    points = np.concatenate([points for points, _ in scans], axis=1)
    totals = np.concatenate([totals for _, totals in scans])
    if not len(totals):
        return points, totals
    # numpy sorts 16-bit keys by radix, several times faster. Every slot is split in two of them,
    # so that no row in a high slot can choose another way to sort.
    narrow = points.astype(np.uint32)
    halves = [half.astype(np.uint16) for row in narrow[::-1] for half in (row, row >> 16)]
    order = np.lexsort(halves) if halves else np.arange(len(totals))
    narrow = narrow.take(order, axis=1)
    firsts = np.flatnonzero(np.append(True, (narrow[:, 1:] != narrow[:, :-1]).any(axis=0)))
    return narrow[:, firsts].astype(np.int64), np.add.reduceat(totals[order], firsts)
