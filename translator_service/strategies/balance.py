"""Optimizing a small workload's strategy for Gaussian noise, to minimize the largest variance.

Give the bins the weights u and the cells the weights v, both unit vectors, and take the singular
value decomposition diag(u) W diag(v) = U S Vᵀ. Then W = B A, with

    A = √S Vᵀ diag(v)⁻¹  and  B = W diag(v) V / √S.

With the strategy A, the largest standard deviation of a bin is the length of B's longest row times
that of A's longest column. No strategy does better than the sum of S. The two figures are equal
when u and v have all their weight on the longest rows and columns. So each iteration moves weight
towards those.
"""

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats
from translator_service.strategies.cells import Matrix
from translator_service.strategies.factor import Factor

_MOST_ENTRIES = 2**17  # of A, because a plan has to list every entry
_WORK = 1_000_000_000  # iterations times the multiplications in one decomposition
_STEPS = 40
_LEAST_STEPS = 4
_OWN = 1 / 32  # the least weight of each cell's own row, which least squares needs to start from


def balanced(matrix: Matrix, work_divisor: int) -> Factor | None:
    """The best strategy that the iteration finds, or None if the workload is too large for it."""
    rank = min(matrix.bins, matrix.cells)
    steps = min(_WORK // (rank * matrix.bins * matrix.cells) // work_divisor, _STEPS)
    if rank * matrix.cells > _MOST_ENTRIES or steps < _LEAST_STEPS:
        return None
    bins = matrix.rows(np.arange(matrix.bins))
    u, v = _unit(np.ones(matrix.bins)), _unit(np.ones(matrix.cells))
    least, best = np.inf, bins
    for _ in range(steps):
        _, values, vectors = np.linalg.svd(u[:, None] * bins * v, full_matrices=False)
        kept = values > 1e-9 * values[0]
        roots, vectors = np.sqrt(values[kept, None]), vectors[kept]
        strategy = roots * vectors / v
        rows = np.linalg.norm((bins * v) @ (vectors / roots).T, axis=1)
        columns = np.linalg.norm(strategy, axis=0)
        if (deviation := rows.max() * columns.max()) < least:
            least, best = deviation, strategy / columns.max()
        u, v = _unit(u * rows), _unit(v * columns)
    further = best * np.sqrt(1 - _OWN**2)
    return Factor(
        matrix, own=np.sqrt(1 - (further**2).sum(axis=0)), further=sparse.csr_array(further), norm=2
    )


def _unit(weights: Floats) -> Floats:
    """The weights scaled to length 1, after raising the smallest of them.

    Keeping every weight away from 0 keeps the decomposition well conditioned.
    """
    raised: Floats = np.maximum(weights, 1e-3 * weights.max())
    return raised / float(np.linalg.norm(raised))
