"""Least squares from a strategy's noisy measurements to its bins. No true count comes here."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from apexdp._services.cells import Floats, Ints, all_points, membership
from apexdp._services.workload import Group


def along_first_axis(apply: Callable[[Any], Any], tensor: NDArray[Any]) -> NDArray[Any]:
    """Apply one factor of a Kronecker product, and bring the next factor's axis to the front."""
    result: NDArray[Any] = apply(tensor.reshape(len(tensor), -1))
    return result.T.reshape(*tensor.shape[1:], -1)


def estimate_bins(
    group: Group, factors: Sequence[tuple[Ints, "sparse.csr_array[np.int64]"]], measured: Ints
) -> Ints:
    """Each bin's estimate, rounded. A factor is the cell of each point, and the matrix."""
    estimates = measured.astype(np.float64)
    for _, matrix in factors:
        estimates = along_first_axis(partial(_solve, matrix.astype(np.float64)), estimates)

    # All the points of a cell are in the same bins, so its first point stands for it.
    parts = []
    for (cells, _), wanted in zip(factors, all_points(estimates.shape), strict=True):
        names, first = np.unique(cells, return_index=True)
        parts.append(all_points(cells.shape)[:, first[names >= 0][wanted]])
    points = np.concatenate(parts)
    order = np.lexsort(points[::-1]) if len(points) else np.arange(estimates.size)
    sums = membership(group, points[:, order]).per_bin(estimates.ravel()[order])
    return np.rint(np.clip(sums, -(2.0**62), 2.0**62)).astype(np.int64)


def _solve(matrix: "sparse.csr_array[np.float64]", measured: Floats) -> Floats:
    """Start from each cell's own measurement, and correct it by what the further rows saw."""
    size = matrix.shape[1]
    own = matrix.diagonal()[:, None]
    estimate: Floats = measured[:size] / own
    if matrix.shape[0] == size:
        return estimate
    further = matrix[size:]
    spread = sparse.diags_array(own[:, 0] ** -2) @ further.T
    kernel = np.eye(further.shape[0]) + (further @ spread).toarray()
    for _ in range(2):  # the second pass removes the first one's rounding error
        pull = (measured[:size] - own * estimate) / own
        surprise = measured[size:] - further @ (estimate + pull)
        estimate = estimate + pull + spread @ np.linalg.solve(kernel, surprise)
    return estimate
