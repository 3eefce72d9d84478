"""Improving a small strategy for Laplace noise, by numerical optimization of all its weights.

The strategies searched are HDMM's p-identity matrices (McKenna et al., 2018): the identity and a
few non-negative rows, with each column scaled to add up to 1.

The objective is a smooth Chernoff bound on the largest error of any bin. Unlike the variance, it
takes into account that one large weight on Laplace noise makes a heavy tail.
"""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

from apexdp._services.cells import Floats
from translator_service.strategies.factor import Factor

_MOST_CELLS = 400
_MOST_ROWS = 48
_MOST_BINS = 400
_STEPS = 300
_WORK = 4_000_000  # steps times bins times cells
_LOG_ODDS = 6.0  # about ln(1 / β) for a typical β, lowered because the bound is not tight


def polished(start: Factor, work_divisor: int) -> Factor | None:
    """The strategy that optimization reaches from `start`, or None if `start` is too large."""
    matrix = start.matrix
    if matrix.cells > _MOST_CELLS or start.further.shape[0] > _MOST_ROWS:
        return None
    bins = matrix.rows(matrix.sample(_MOST_BINS))
    rows = start.further.toarray() / start.own
    # The gradient is 0 on a row of zeros, so added rows start with small random weights.
    spare = max(matrix.cells // 16 - len(rows), 1)
    rows = np.vstack([rows, 0.1 * np.random.default_rng(0).random((spare, matrix.cells))])
    found = minimize(
        _objective,
        np.append(rows, 1.0),
        args=(bins, _LOG_ODDS + math.log(matrix.bins / len(bins))),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(np.append(0 * rows, 0.01), np.append(0 * rows + 50, 100)),
        options={"maxfun": max(min(_STEPS, _WORK // bins.size) // work_divisor, 10)},
    )
    rows = found.x[:-1].reshape(rows.shape)
    own = 1 / (1 + rows.sum(axis=0))
    return Factor(matrix, own, sparse.csr_array(rows * own))


def _objective(point: Floats, bins: Floats, log_odds: float) -> tuple[float, Floats]:
    """The logarithm of the Chernoff bound, and its gradient.

    `point` holds the weights of the further rows, followed by the bound's parameter s, scaled.
    """
    rows, unit = point[:-1].reshape(-1, bins.shape[1]), bins.shape[1] ** -0.35
    s = point[-1] * unit
    scale = 1 + rows.sum(axis=0)
    spread = np.linalg.solve(np.eye(len(rows)) + rows @ rows.T, rows)

    def solve(values: Floats) -> Floats:
        """values × (I + rowsᵀ rows)⁻¹"""
        return values - (values @ rows.T) @ spread

    on_cells = solve(bins * scale)
    on_rows = on_cells @ rows.T
    weights = np.hstack([on_cells, on_rows])
    # A weight c adds −ln(1 − x) to the log of the moment generating function, where x = (c s)². A
    # cubic approximation is used instead, because it has no pole at x = 1.
    x = (weights * s) ** 2
    moments = (x * (1 + x * (0.5 + 0.5 * x))).sum(axis=1)
    emphasis = np.exp(moments - moments.max())
    value = (moments.max() + math.log(emphasis.sum()) + log_odds) / s

    by_weight = (1 + x * (1 + 1.5 * x)) * weights * (2 * s * emphasis / emphasis.sum())[:, None]
    by_on_rows = by_weight[:, bins.shape[1] :]
    back = solve(by_weight[:, : bins.shape[1]] + by_on_rows @ rows)
    by_rows = (by_on_rows - back @ rows.T).T @ on_cells - on_rows.T @ back
    by_rows += (back * bins).sum(axis=0)
    by_s = ((by_weight * weights).sum() - value) / s
    return math.log(value), np.append(by_rows, by_s * unit) / value
