"""A strategy matrix A = [diag(own); further], and the errors that least squares leaves.

With K = I + further diag(own)⁻² furtherᵀ, a bin w puts the weights u = w diag(own)⁻² furtherᵀ K⁻¹
on the further rows' noise, and (w − u further) / own on the cells'. K is small, so nothing here
is as large as bins by cells.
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
    matrix: Matrix
    own: Floats
    further: Sparse
    norm: int = 1  # of the sensitivity: 1 for Laplace noise, and 2 for Gaussian

    @staticmethod
    def identity(matrix: Matrix) -> "Factor":
        return Factor(matrix, np.ones(matrix.cells), sparse.csr_array((0, matrix.cells)))

    @property
    def measurements(self) -> int:
        return len(self.own) + self.further.shape[0]

    @cached_property
    def sensitivity(self) -> float:
        powers = self.own**self.norm + abs(self.further).power(self.norm).sum(axis=0)
        return float(powers.max() ** (1 / self.norm))

    def in_integers(self, total: int) -> "Factor":
        """The nearest strategy whose weights are whole, and whose columns have the norm `total`."""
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
        """Each bin's error, for each column of noise on the measurements, at ε = 1."""
        estimate = noise[: len(self.own)] * (self.sensitivity / self.own[:, None])
        if self.further.shape[0]:
            surprise = self.sensitivity * noise[len(self.own) :] - self.further @ estimate
            estimate += self._spread @ (self._inverse @ surprise)
        return self.matrix.times(estimate)

    def weights(self, bins: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For a few bins at a time: their errors' weights at ε = 1, and how often each occurs.

        The further rows' weights come first. Cells that A treats alike form a block, whose
        weights take one value inside a bin and another outside.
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
        return sparse.csr_array(sparse.diags_array(self.own**-2) @ self.further.T)

    @cached_property
    def _inverse(self) -> Floats:
        kernel = np.eye(self.further.shape[0]) + (self.further @ self._spread).toarray()
        return np.linalg.inv(kernel).astype(np.float64)
