"""One factor of a strategy, and the errors that least squares leaves in the bins.

The matrix is A = [diag(own); further]. It has one row for each cell alone, with the weights `own`,
and then some further rows, which are weighted sums of cells.

A bin's error is a weighted sum of the noise on A's rows. Let w be the bin's row of W, and

    K = I + further diag(own)⁻² furtherᵀ,
    u = w diag(own)⁻² furtherᵀ K⁻¹.

Then the noise on the further rows has the weights u, and the noise on the cells' own rows has the
weights (w − u further) / own. K has only one row and column for each further row, so no array here
has to be as large as W.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats, Ints
from translator_service.strategies.cells import Matrix

Sparse: TypeAlias = "sparse.csr_array[np.float64]"

_NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Factor:
    """A strategy matrix A, together with the matrix W of the bins that are estimated from it."""

    matrix: Matrix  # W
    own: Floats  # for each cell, the weight of the row that counts that cell alone
    further: Sparse  # the other rows of A
    norm: int = 1  # the norm of the sensitivity: 1 for Laplace noise, and 2 for Gaussian noise

    @staticmethod
    def identity(matrix: Matrix) -> "Factor":
        """The strategy that counts each cell alone, and nothing else."""
        return Factor(matrix, np.ones(matrix.cells), sparse.csr_array((0, matrix.cells)))

    @property
    def measurements(self) -> int:
        """The number of rows of A, each of which gets its own noise."""
        return len(self.own) + self.further.shape[0]

    @cached_property
    def sensitivity(self) -> float:
        """The most that one row of the table can move the sums: the largest norm of a column."""
        powers = self.own**self.norm + abs(self.further).power(self.norm).sum(axis=0)
        return float(powers.max() ** (1 / self.norm))

    def in_integers(self, total: int) -> "Factor":
        """Nearly the same strategy with integer weights, as the data service requires.

        It is scaled so that each column's norm is at most `total`, and as close to it as possible.
        A strategy with no further rows is returned unchanged.
        """
        if self.further.shape[0] == 0:
            return self
        further = self.further * ((total - 1) / self.sensitivity)
        further.data = np.trunc(further.data)
        further.eliminate_zeros()
        further = further[np.flatnonzero(np.diff(further.indptr))]
        further.sort_indices()
        left = total**self.norm - abs(further).power(self.norm).sum(axis=0)
        return Factor(
            self.matrix, own=np.floor(left ** (1 / self.norm)), further=further, norm=self.norm
        )

    def errors(self, noise: Floats) -> Floats:
        """Each bin's error at ε = 1, for each column of `noise`.

        `noise` has a row for each row of A, and a scale of 1.
        """
        estimate = noise[: len(self.own)] * (self.sensitivity / self.own[:, None])
        if self.further.shape[0]:
            surprise = self.sensitivity * noise[len(self.own) :] - self.further @ estimate
            estimate += self._spread @ (self._inverse @ surprise)
        return self.matrix.times(estimate)

    def weights(self, bins: Ints) -> Iterator[tuple[Floats, Floats]]:
        """The absolute weights of the noise in some bins' errors at ε = 1, a few bins at a time.

        Each item is two arrays with a row for each bin: the weights, and how many noises have each
        weight. The further rows' weights come first. Cells with equal columns in A form a block,
        and a block needs only two weights: one for its cells inside the bin and one for the rest.
        """
        names, firsts = self._blocks
        blocks = np.arange(len(firsts))
        inside = np.empty((len(bins), len(blocks)))
        for part in np.array_split(blocks, 1 + len(names) * len(blocks) // _NUMBERS_AT_ONCE):
            inside[:, part] = self.matrix.times((names[:, None] == part).astype(np.float64), bins)
        own, further = self.own[firsts], self.further[:, firsts]
        for held in np.array_split(inside, 1 + inside.size * 4 // _NUMBERS_AT_ONCE):
            on_further = np.asarray((held / own**2) @ further.T) @ self._inverse
            covered = np.asarray(on_further @ further)
            values = np.hstack([on_further, (1 - covered) / own, covered / own])
            times = np.hstack([np.ones_like(on_further), held, np.bincount(names) - held])
            yield self.sensitivity * np.abs(values), times

    @property
    def blocks(self) -> int:
        """The number of blocks: sets of cells with the same own weight and further weights."""
        return len(self._blocks[1])

    @cached_property
    def _blocks(self) -> tuple[Ints, Ints]:
        """Each cell's block, and each block's first cell."""
        columns = self.further.tocsc()
        seen: dict[tuple[float, bytes, bytes], int] = {}
        bounds = zip(self.own.tolist(), columns.indptr[:-1], columns.indptr[1:], strict=True)
        names = [
            seen.setdefault(
                (own, columns.indices[start:stop].tobytes(), columns.data[start:stop].tobytes()),
                len(seen),
            )
            for own, start, stop in bounds
        ]
        return np.array(names), np.unique(names, return_index=True)[1]

    @cached_property
    def _spread(self) -> Sparse:
        """diag(own)⁻² furtherᵀ, which spreads a correction from the further rows over the cells."""
        return sparse.csr_array(sparse.diags_array(self.own**-2) @ self.further.T)

    @cached_property
    def _inverse(self) -> Floats:
        """K⁻¹, with K as in the module's docstring."""
        kernel = np.eye(self.further.shape[0]) + (self.further @ self._spread).toarray()
        return np.linalg.inv(kernel).astype(np.float64)
