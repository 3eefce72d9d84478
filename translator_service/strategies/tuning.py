"""The best strategy that a bounded search finds for one group."""

import math
import threading
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from cachetools import LRUCache, cached

from apexdp._common.limits import MAX_MEASUREMENTS, MAX_WEIGHT
from apexdp._services.cells import Membership
from apexdp._services.workload import Group
from apexdp.v1 import plan_pb2
from translator_service.boxes import Product
from translator_service.sensitivity import listing
from translator_service.strategies.balance import balanced
from translator_service.strategies.cells import Cells, Matrix, cells_of
from translator_service.strategies.factor import Factor
from translator_service.strategies.layers import layered
from translator_service.strategies.polish import polished
from translator_service.strategies.tails import (
    GaussianTails,
    IndependentTails,
    Tails,
    analytic,
    gaussian,
    simulated,
)

# One strategy serves every accuracy, so that a quote never rises as β grows.
_TYPICAL_BETA = 1e-3
_MOST_FACTORS = 8
_MOST_PRODUCT_BINS = 2**15
_SMALL = 150  # cells of a product that is also tuned as a whole

_AnyTails: TypeAlias = Tails | IndependentTails | GaussianTails


@dataclass(frozen=True)
class Tuned:
    bins: int
    measurements: int
    message: plan_pb2.Strategy  # without its ε
    tails: _AnyTails
    slack: float  # the most that integer noise can differ from continuous noise, in a bin


def factorings(
    group: Group, listed: Membership | None, product: Product | None
) -> list[list[Cells]]:
    """The ways to cut a group into factors that are worth trying, unless it has too many cells."""
    options = [] if product is None else _as_factors(product)
    sides = options[0] if options else []
    small = math.prod(side.matrix.cells for side in sides) <= _SMALL
    crossed = sum(not side.matrix.disjoint for side in sides) > 1
    if listed is not None and (not sides or (small and crossed)):
        whole = cells_of(group, listed)
        options += [[whole]] if whole else []
    return options


def tune(group: Group, options: list[list[Cells]], thrift: int, norm: int) -> Tuned:
    """`norm` is 1 for Laplace noise, and 2 for Gaussian."""
    best, factors, tails = _best([[side.matrix for side in each] for each in options], thrift, norm)
    # Larger weights change nothing but the noise's grain, which becomes negligible.
    sensitivity = math.prod(factor.sensitivity for factor in factors)
    boosts = [MAX_WEIGHT // math.ceil(sensitivity)] + [1] * (len(factors) - 1)
    return Tuned(
        bins=len(group.bins),
        measurements=math.prod(factor.measurements for factor in factors),
        message=plan_pb2.Strategy(factors=map(_message, options[best], factors, boosts)),
        tails=tails,
        slack=tails.total_weight / (sensitivity * boosts[0]),
    )


def _as_factors(product: Product) -> list[list[Cells]]:
    """The product's cells column by column, if the bins are a fair part of it."""
    if not 1 < len(product.factors) <= _MOST_FACTORS:
        return []
    if product.size > min(4 * product.boxes, _MOST_PRODUCT_BINS):
        return []
    sides = []
    for side in product.factors:
        listed = listing(side)
        if listed is None or (cells := cells_of(side, listed)) is None:
            return []
        sides.append(cells)
    fits = math.prod(side.matrix.cells for side in sides) <= MAX_MEASUREMENTS // 2
    return [sides] if fits else []


def _key(options: list[list[Matrix]], thrift: int, norm: int) -> tuple[object, ...]:
    return thrift, norm, *(tuple(matrix.key for matrix in option) for option in options)


def _numbers_held(found: tuple[int, list[Factor], object]) -> int:
    return 2**14 + sum(
        8 * (each.further.nnz + len(each.matrix.runs.owners)) + each.further.shape[0] ** 2
        for each in found[1]
    )


@cached(LRUCache(2**24, _numbers_held), _key, threading.Lock())
def _best(
    options: list[list[Matrix]], thrift: int, norm: int
) -> tuple[int, list[Factor], _AnyTails]:
    """Which way of factoring is best, with its strategy and tails."""
    for place, matrices in enumerate(options):
        if all(matrix.disjoint for matrix in matrices):
            bins = math.prod(matrix.bins for matrix in matrices)
            factors = [Factor.identity(matrix) for matrix in matrices]
            return place, factors, IndependentTails(bins) if norm == 1 else gaussian(factors)
    bound = analytic if norm == 1 else gaussian
    found = []
    for place, matrices in enumerate(options):
        overlapping = sum(not matrix.disjoint for matrix in matrices)
        total = min(2 ** (24 // overlapping), 2**16)
        shared = thrift * overlapping * len(options)
        candidates = [_candidates(matrix, total, thrift=shared, norm=norm) for matrix in matrices]
        # A product's weights multiply, so the factors that are best alone need not be so here.
        for choice in range(max(map(len, candidates))):
            factors = [each[min(choice, len(each) - 1)] for each in candidates]
            found.append((place, factors, bound(_telling(factors))))
    place, factors, tails = min(
        found, key=lambda each: each[2].reach(_TYPICAL_BETA, one_sided=False)
    )
    if isinstance(tails, Tails):
        tails = simulated(tails, _telling(factors), thrift)
    return place, factors, tails


def _telling(factors: list[Factor]) -> list[Factor]:
    """A factor of one cell is a filter on every bin, and must not change the price."""
    return [factor for factor in factors if factor.measurements > 1]


def _candidates(matrix: Matrix, total: int, thrift: int, norm: int) -> list[Factor]:
    if matrix.disjoint:
        return [Factor.identity(matrix)]
    starts = [factor for _, factor in sorted(layered(matrix, norm), key=lambda each: each[0])[:2]]
    found = [polished(each, thrift) for each in starts] if norm == 1 else [balanced(matrix, thrift)]
    better = [factor for factor in found if factor]
    plain = [Factor.identity(matrix)] if better else []
    return [factor.in_integers(total) for factor in [starts[0], *better, *plain]]


def _message(cells: Cells, factor: Factor, boost: int) -> plan_pb2.Factor:
    further = factor.further
    weights = (boost * further.data).astype(np.int64).tolist()
    return plan_pb2.Factor(
        axes=cells.axes,
        cells=cells.of_point.tolist(),
        cell_weights=(boost * factor.own).astype(np.int64).tolist(),
        rows=[
            plan_pb2.WeightedRow(
                cells=further.indices[start:stop].tolist(), weights=weights[start:stop]
            )
            for start, stop in pairwise(further.indptr)
        ],
    )
