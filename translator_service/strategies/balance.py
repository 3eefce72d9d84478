"""The strategy with the least largest variance under Gaussian noise, for a small workload.

Weigh the bins by u and the cells by v, and let diag(u) W diag(v) = U S Vᵀ. Then W = B A, with
A = √S Vᵀ diag(v)⁻¹ and B = W diag(v) V / √S. The largest deviation is B's longest row times A's
longest column. For unit u and v, no strategy has less than the sum of S, and the two meet where
the weight rests on the longest rows and columns alone. So each step moves weight towards those.
"""

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats
from translator_service.strategies.cells import Matrix
from translator_service.strategies.factor import Factor

_MOST_ENTRIES = 2**17  # a plan lists each
_WORK = 1_000_000_000  # steps times the products in one decomposition
_STEPS = 40
_LEAST_STEPS = 4
_OWN = 1 / 32  # least squares starts from each cell's own measurement


def balanced(matrix: Matrix, thrift: int) -> Factor | None:
    """None if the workload is too large for this."""
    rank = min(matrix.bins, matrix.cells)
    steps = min(_WORK // (rank * matrix.bins * matrix.cells) // thrift, _STEPS)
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
    """No weight vanishes, which keeps the decomposition well conditioned."""
    raised: Floats = np.maximum(weights, 1e-3 * weights.max())
    return raised / float(np.linalg.norm(raised))
