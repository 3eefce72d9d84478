"""A group's cells, and the matrix W that says which bins hold which cells.

A point is one slot on each of the group's axes. A cell is the set of all points that are in exactly
the same bins, so a strategy has no reason to count them separately.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats, Ints, Membership, all_points, membership
from apexdp._services.workload import Group
from translator_service.sensitivity import nesting

_MOST_CELLS = 2**16
_MOST_POINTS = 2**19  # because a plan has to list the cell of every point
_MOST_RUNS = 2**20


@dataclass(frozen=True, eq=False)
class Matrix:
    """W: the 0/1 matrix with a row for each distinct, non-empty bin and a column for each cell.

    Its rows are sorted by size, so it does not depend on the order of the bins in the query.
    """

    runs: Membership  # each row's ones, as runs of consecutive cells

    @cached_property
    def key(self) -> bytes:
        """A hash of the matrix, under which its strategies are cached."""
        parts = (self.runs.owners, self.runs.starts, self.runs.stops)
        return hashlib.sha256(np.concatenate(parts).tobytes()).digest()

    @property
    def bins(self) -> int:
        """The number of rows."""
        return self.runs.bins

    @property
    def cells(self) -> int:
        """The number of columns."""
        return self.runs.points

    @cached_property
    def sizes(self) -> Ints:
        """The number of cells in each bin."""
        return self.runs.per_bin(np.ones(self.cells, np.int64))

    @cached_property
    def disjoint(self) -> bool:
        """Whether no two bins overlap."""
        return int(self.runs.depths().max()) == 1

    @cached_property
    def _ends(self) -> "sparse.csr_array[np.float64]":
        """A sparse matrix that gives W × values when it multiplies the values' running sums.

        It has −1 where a run of cells starts, and +1 where it stops.
        """
        runs = self.runs
        signs = np.repeat([1.0, -1.0], len(runs.owners))
        places = (np.tile(runs.owners, 2), np.concatenate([runs.stops, runs.starts]))
        return sparse.csr_array((signs, places), shape=(self.bins, self.cells + 1))

    def times(self, values: Floats, bins: Ints | None = None) -> Floats:
        """The product W × values, or only its rows for `bins`."""
        running = np.zeros((self.cells + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[1:])
        return np.asarray((self._ends if bins is None else self._ends[bins]) @ running)

    def rows(self, bins: Ints) -> Floats:
        """The rows of W for some bins, as a dense array."""
        dense: Floats = -np.cumsum(self._ends[bins].toarray(), axis=1)[:, :-1]
        return dense

    def sample(self, most: int) -> Ints:
        """A repeatable random sample of up to `most` bins, which always includes the largest."""
        others = np.random.default_rng(0).permutation(self.bins)[: most - 1]
        return np.arange(self.bins) if self.bins <= most else np.union1d(others, [self.bins - 1])


@dataclass(frozen=True)
class Cells:
    """The cells of one group, or of one column of a product, with their matrix W."""

    axes: int  # how many axes they cover
    of_point: Ints  # each point's cell, or −1 for a point that is in no bin
    matrix: Matrix


def cells_of(group: Group, listed: Membership) -> Cells | None:
    """A group's cells, given the bins of each point. None if there are too many cells, or none."""
    inside = listed.depths() > 0
    if listed.points > _MOST_POINTS or not inside.any():
        return None
    # Give each bin a random number, and each point the sum of its bins' numbers as a signature.
    # Points in the same bins have the same signature. A second sum detects collisions.
    numbers = np.random.default_rng(0).integers(2**64, size=(2, listed.bins), dtype=np.uint64)
    signature, check = (listed.per_point(row)[inside] for row in numbers)
    _, firsts, names = np.unique(signature, return_index=True, return_inverse=True)
    if len(firsts) > _MOST_CELLS or (check != check[firsts][names]).any():
        return None
    representatives = np.flatnonzero(inside)[firsts]

    # Strategies add up neighbouring cells, so nested bins have their cells ordered from the
    # innermost outwards.
    order = np.argsort(representatives)
    runs = membership(group, all_points(group.shape)[:, representatives[order]])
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
    """The same matrix without empty or repeated bins, and with the bins sorted by size."""
    bounds = np.stack([runs.starts, runs.stops], axis=1)
    by_bin = np.split(bounds, np.flatnonzero(np.diff(runs.owners)) + 1)
    distinct = {tuple(each.ravel().tolist()) for each in by_bin}
    rows = sorted(distinct, key=lambda row: (sum(row[1::2]) - sum(row[::2]), row))
    flat = np.array([bound for row in rows for bound in row], np.int64)
    owners = np.repeat(np.arange(len(rows)), [len(row) // 2 for row in rows])
    return Membership(
        bins=len(rows), points=runs.points, owners=owners, starts=flat[::2], stops=flat[1::2]
    )
