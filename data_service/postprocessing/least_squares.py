"""Least squares from a strategy's noisy measurements to its bins. No true count comes here."""

from functools import partial

import numpy as np
from scipy import sparse

from apexdp._services.cells import Floats, Ints, all_points, membership
from data_service.privacy.strategies import Strategy, along_first_axis


def estimate_bins(strategy: Strategy, noisy: Ints) -> Ints:
    """The least-squares estimate of each bin of a strategy's group, rounded to a whole number."""
    estimates = noisy.reshape(strategy.shape).astype(np.float64)
    for factor in strategy.factors:
        estimates = along_first_axis(partial(_solve, factor.matrix.astype(np.float64)), estimates)

    # All the points of a cell are in the same bins, so its first point stands for it.
    parts = []
    for factor, wanted in zip(strategy.factors, all_points(estimates.shape), strict=True):
        names, first = np.unique(factor.cells, return_index=True)
        parts.append(all_points(factor.cells.shape)[:, first[names >= 0][wanted]])
    points = np.concatenate(parts)
    order = np.lexsort(points[::-1]) if len(points) else np.arange(estimates.size)
    sums = membership(strategy.group, points[:, order]).per_bin(estimates.ravel()[order])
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
