"""A group's cells: the largest sets of points that no bin tells apart."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats, Ints, Membership, all_points, membership
from apexdp._services.workload import Group
from translator_service.sensitivity import nesting

_MOST_CELLS = 2**16
_MOST_POINTS = 2**19  # a plan names the cell of each
_MOST_RUNS = 2**20


@dataclass(frozen=True, eq=False)
class Matrix:
    """W: the different non-empty bins by the cells, in an order that ignores the query's."""

    runs: Membership

    @cached_property
    def key(self) -> bytes:
        parts = (self.runs.owners, self.runs.starts, self.runs.stops)
        return hashlib.sha256(np.concatenate(parts).tobytes()).digest()

    @property
    def bins(self) -> int:
        return self.runs.bins

    @property
    def cells(self) -> int:
        return self.runs.points

    @cached_property
    def sizes(self) -> Ints:
        return self.runs.per_bin(np.ones(self.cells, np.int64))

    @cached_property
    def disjoint(self) -> bool:
        return int(self.runs.depths().max()) == 1

    @cached_property
    def _ends(self) -> "sparse.csr_array[np.float64]":
        """W as differences of running sums."""
        runs = self.runs
        signs = np.repeat([1.0, -1.0], len(runs.owners))
        places = (np.tile(runs.owners, 2), np.concatenate([runs.stops, runs.starts]))
        return sparse.csr_array((signs, places), shape=(self.bins, self.cells + 1))

    def times(self, values: Floats, bins: Ints | None = None) -> Floats:
        """W × values, or some of its rows."""
        running = np.zeros((self.cells + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[1:])
        return np.asarray((self._ends if bins is None else self._ends[bins]) @ running)

    def rows(self, bins: Ints) -> Floats:
        dense: Floats = -np.cumsum(self._ends[bins].toarray(), axis=1)[:, :-1]
        return dense

    def sample(self, most: int) -> Ints:
        """Some bins that stand for all, the largest among them."""
        others = np.random.default_rng(0).permutation(self.bins)[: most - 1]
        return np.arange(self.bins) if self.bins <= most else np.union1d(others, [self.bins - 1])


@dataclass(frozen=True)
class Cells:
    axes: int
    of_point: Ints  # −1 for a point in no bin
    matrix: Matrix


def cells_of(group: Group, listed: Membership) -> Cells | None:
    """None if there are too many, or none."""
    inside = listed.depths() > 0
    if listed.points > _MOST_POINTS or not inside.any():
        return None
    # A point's signature is the sum of its bins' random numbers. A second one guards the first.
    numbers = np.random.default_rng(0).integers(2**64, size=(2, listed.bins), dtype=np.uint64)
    signature, check = (listed.per_point(row)[inside] for row in numbers)
    _, firsts, names = np.unique(signature, return_index=True, return_inverse=True)
    if len(firsts) > _MOST_CELLS or (check != check[firsts][names]).any():
        return None
    standing = np.flatnonzero(inside)[firsts]

    # Strategies add up neighbouring cells, so nested bins get theirs from the inside out.
    order = np.argsort(standing)
    runs = membership(group, all_points(group.shape)[:, standing[order]])
    if nesting(runs) is not None:
        order = order[np.argsort(-runs.depths())]
        stops = np.unique(runs.per_bin(np.ones(runs.points, np.int64)))
        stops = stops[stops > 0]
        runs = Membership(
            bins=len(stops),
            points=len(order),
            owners=np.arange(len(stops)),
            starts=0 * stops,
            stops=stops,
        )
    if len(runs.owners) > _MOST_RUNS:
        return None
    of_point = np.full(listed.points, -1)
    of_point[inside] = np.argsort(order)[names]
    return Cells(len(group.axes), of_point, Matrix(_canonical(runs)))


def _canonical(runs: Membership) -> Membership:
    bounds = np.stack([runs.starts, runs.stops], axis=1)
    by_bin = np.split(bounds, np.flatnonzero(np.diff(runs.owners)) + 1)
    distinct = {tuple(each.ravel().tolist()) for each in by_bin}
    rows = sorted(distinct, key=lambda row: (sum(row[1::2]) - sum(row[::2]), row))
    flat = np.array([bound for row in rows for bound in row], np.int64)
    owners = np.repeat(np.arange(len(rows)), [len(row) // 2 for row in rows])
    return Membership(
        bins=len(rows), points=runs.points, owners=owners, starts=flat[::2], stops=flat[1::2]
    )
