"""Simple strategies that are made of layers, such as a tree of sums over ranges.

The first layer counts each cell alone. Every other layer is a set of disjoint sums of cells that
all have the same weight. A layer is stored as an array that gives each cell the number of its sum,
or −1 if it is in none.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from apexdp._common.limits import MAX_STRATEGY_ROWS
from apexdp._services.cells import Floats, Ints
from translator_service.strategies.cells import Matrix
from translator_service.strategies.factor import Factor, Sparse

_WIDTHS = (3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 192)  # the branching factors of the trees
_MOST_WEIGHTS = 8_000_000  # bins times blocks
_MOST_LAYERS = 8
_ROUNDS = 6
_LEAST_WEIGHT = 0.02  # a layer with a smaller share of the weight is dropped


def layered(matrix: Matrix, norm: int) -> Iterator[tuple[float, Factor]]:
    """Several layered strategies for a workload, each with an estimate of its largest variance."""
    sample = matrix.sample(128)
    for layers in ([], *_trees(matrix), *_own_bins(matrix)):
        yield _weighted(matrix, layers, sample, norm=norm)


def _trees(matrix: Matrix) -> Iterator[list[Ints]]:
    """The layers of a tree over consecutive cells, for each branching factor within limits."""
    longest = int((matrix.runs.stops - matrix.runs.starts).max())
    for width in _WIDTHS:
        spans = [width**level for level in range(1, _MOST_LAYERS) if width**level <= longest]
        layers = [np.arange(matrix.cells) // span for span in spans]
        if layers and _within_limits(matrix, layers, matrix.cells // width):
            yield layers


def _own_bins(matrix: Matrix) -> Iterator[list[Ints]]:
    """The workload's own bins, packed into layers, unless that takes too many.

    For hierarchies and marginals, the bins themselves are good sums to add noise to.
    """
    bins = np.flatnonzero(matrix.sizes > 1)[::-1]
    if not 0 < len(bins) <= MAX_STRATEGY_ROWS or len(bins) * matrix.cells > _MOST_WEIGHTS:
        return
    layers: list[Ints] = []
    for row in matrix.rows(bins) > 0.5:
        layer = next((layer for layer in layers if (layer[row] < 0).all()), None)
        if layer is None:
            if len(layers) == _MOST_LAYERS:
                return
            layers.append(layer := np.full(matrix.cells, -1))
        layer[row] = layer.max() + 1
    if _within_limits(matrix, layers, np.unique(layers, axis=1).shape[1]):
        yield layers


def _within_limits(matrix: Matrix, layers: list[Ints], blocks: int) -> bool:
    """Whether a strategy is small enough for a plan, and for computing its errors."""
    rows = sum(int(layer.max()) + 1 for layer in layers)
    return rows <= MAX_STRATEGY_ROWS and max(matrix.bins, matrix.cells) * blocks <= _MOST_WEIGHTS


def _weighted(matrix: Matrix, layers: list[Ints], sample: Ints, norm: int) -> tuple[float, Factor]:
    """A strategy with good weights for these layers, and an estimate of its largest variance.

    For a fixed estimator, a bin's variance is the sum over the layers of E / w², where w is the
    layer's weight and E is a constant. The sensitivity fixes the norm of the weights, and the sum
    is then least when w^(2 + norm) is proportional to E. New weights change the estimator, so this
    is repeated a few times, with the most emphasis on the worst bins of `sample`.
    """
    if not layers:
        return float(matrix.sizes.max()), Factor.identity(matrix)
    sums = [_sums(layer) for layer in layers]
    further = sparse.csr_array(sparse.vstack(sums))
    layer_of = np.repeat(np.arange(1, len(sums) + 1), [each.shape[0] for each in sums])
    overlaps = (further @ further.T).toarray()
    shared, sizes = matrix.rows(sample) @ further.T, matrix.sizes[sample]

    def variances(weights: Floats) -> Floats:
        """Each sampled bin's variance, by the layer that it comes from."""
        ratios = weights[layer_of] / weights[0]
        kernel = np.eye(len(ratios)) + ratios[:, None] * overlaps * ratios
        on_further = np.linalg.solve(kernel, (shared * ratios).T).T
        total = sizes - (on_further * shared * ratios).sum(axis=1)
        by_layer = on_further**2 @ (layer_of[:, None] == np.arange(len(weights)))
        by_layer[:, 0] = np.maximum(total - by_layer.sum(axis=1), 0)
        scaled: Floats = by_layer / weights[0] ** 2
        return scaled

    weights = np.full(len(sums) + 1, 1 / (len(sums) + 1))
    for _ in range(_ROUNDS):
        parts = variances(weights)
        emphasis = (parts.sum(axis=1) / parts.sum(axis=1).max()) ** 4
        weights = (emphasis @ parts * weights**2) ** (1 / (2 + norm))
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT / 2)
    weights[1:][weights[1:] < _LEAST_WEIGHT] = 0
    weights /= np.linalg.norm(weights, norm)
    kept = np.flatnonzero(weights[layer_of])
    further = sparse.csr_array(sparse.diags_array(weights[layer_of]) @ further)[kept]
    largest = float(variances(weights).sum(axis=1).max())
    own = (1 - further.power(norm).sum(axis=0)) ** (1 / norm)
    return largest, Factor(matrix, own, further, norm=norm)


def _sums(layer: Ints) -> Sparse:
    """A layer as a 0/1 matrix, with a row for each of its sums."""
    cells = np.flatnonzero(layer >= 0)
    shape = (int(layer.max()) + 1, len(layer))
    return sparse.csr_array((np.ones(len(cells)), (layer[cells], cells)), shape=shape)
