"""Choosing a strategy for one group of bins: the best that a search of limited size finds.

A layout is a division of the group into factors: either one factor for each column, or a single
factor for the whole group. The search tries a few strategies for each layout.
"""

import math
import threading
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from cachetools import LRUCache, cached

from apexdp._common.limits import MAX_STRATEGY_COUNTS, MAX_WEIGHT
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

# Strategies are compared at this β, and the winner is used for every accuracy. If the choice
# depended on the query's own β, asking for less confidence could raise the price.
_TYPICAL_BETA = 1e-3
_MOST_FACTORS = 8
_MOST_PRODUCT_BINS = 2**15
_SMALL = 150  # a product with at most this many cells is also tried as a single factor

_AnyTails: TypeAlias = Tails | IndependentTails | GaussianTails


@dataclass(frozen=True)
class Tuned:
    """The strategy that was chosen for one group, with what is needed to price it."""

    bins: int  # in the group
    measurements: int  # the number of sums that get noise
    message: plan_pb2.Strategy  # without its ε, which depends on the accuracy
    tails: _AnyTails
    slack: float  # the most by which a bin's error differs between integer and continuous noise


def factorings(
    group: Group, listed: Membership | None, product: Product | None
) -> list[list[Cells]]:
    """The layouts that are worth trying for a group, each as the cells of its factors.

    The list is empty if the group has too many cells for a strategy.
    """
    layouts = [] if product is None else _as_factors(product)
    sides = layouts[0] if layouts else []
    small = math.prod(side.matrix.cells for side in sides) <= _SMALL
    crossed = sum(not side.matrix.disjoint for side in sides) > 1
    if listed is not None and (not sides or (small and crossed)):
        whole = cells_of(group, listed)
        layouts += [[whole]] if whole else []
    return layouts


def tune(group: Group, layouts: list[list[Cells]], work_divisor: int, norm: int) -> Tuned:
    """The best strategy for a group, among the `layouts` that `factorings` returned.

    `norm` is 1 for Laplace noise, and 2 for Gaussian noise.
    """
    best, factors, tails = _best(
        [[side.matrix for side in each] for each in layouts], work_divisor, norm
    )
    # Scale the weights up as far as a plan allows. The noise scales with them, so the only effect
    # is that its being an integer matters less.
    sensitivity = math.prod(factor.sensitivity for factor in factors)
    boosts = [MAX_WEIGHT // math.ceil(sensitivity)] + [1] * (len(factors) - 1)
    return Tuned(
        bins=len(group.bins),
        measurements=math.prod(factor.measurements for factor in factors),
        message=plan_pb2.Strategy(factors=map(_message, layouts[best], factors, boosts)),
        tails=tails,
        slack=tails.total_weight / (sensitivity * boosts[0]),
    )


def _as_factors(product: Product) -> list[list[Cells]]:
    """A list with the layout that has one factor for each column, or an empty list.

    It is empty if the product is too large, or if the bins are under a quarter of its boxes.
    """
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
    fits = math.prod(side.matrix.cells for side in sides) <= MAX_STRATEGY_COUNTS // 2
    return [sides] if fits else []


def _key(layouts: list[list[Matrix]], work_divisor: int, norm: int) -> tuple[object, ...]:
    return work_divisor, norm, *(tuple(matrix.key for matrix in layout) for layout in layouts)


def _numbers_held(found: tuple[int, list[Factor], object]) -> int:
    """The approximate size of a result of `_best`, by which its cache is limited."""
    return 2**14 + sum(
        8 * (each.further.nnz + len(each.matrix.runs.owners)) + each.further.shape[0] ** 2
        for each in found[1]
    )


@cached(LRUCache(2**24, _numbers_held), _key, threading.Lock())
def _best(
    layouts: list[list[Matrix]], work_divisor: int, norm: int
) -> tuple[int, list[Factor], _AnyTails]:
    """The index of the best layout, with its strategy's factors and their tails."""
    for place, matrices in enumerate(layouts):
        if all(matrix.disjoint for matrix in matrices):
            bins = math.prod(matrix.bins for matrix in matrices)
            factors = [Factor.identity(matrix) for matrix in matrices]
            return place, factors, IndependentTails(bins) if norm == 1 else gaussian(factors)
    bound = analytic if norm == 1 else gaussian
    found = []
    for place, matrices in enumerate(layouts):
        overlapping = sum(not matrix.disjoint for matrix in matrices)
        total = min(2 ** (24 // overlapping), 2**16)
        shared = work_divisor * overlapping * len(layouts)
        to_try = [
            _factors_to_try(matrix, total, work_divisor=shared, norm=norm) for matrix in matrices
        ]
        # The factors' weights multiply, so those that are best separately need not be best
        # together. Several combinations are compared.
        for choice in range(max(map(len, to_try))):
            factors = [each[min(choice, len(each) - 1)] for each in to_try]
            found.append((place, factors, bound(_without_filters(factors))))
    place, factors, tails = min(
        found, key=lambda each: each[2].reach(_TYPICAL_BETA, one_sided=False)
    )
    if isinstance(tails, Tails):
        tails = simulated(tails, _without_filters(factors), work_divisor)
    return place, factors, tails


def _without_filters(factors: list[Factor]) -> list[Factor]:
    """The factors that have more than one row.

    A factor with a single cell is only a filter that every bin shares, and must not change the
    price.
    """
    return [factor for factor in factors if factor.measurements > 1]


def _factors_to_try(matrix: Matrix, total: int, work_divisor: int, norm: int) -> list[Factor]:
    """A few strategies for one factor, with integer weights and columns of the norm `total`."""
    if matrix.disjoint:
        return [Factor.identity(matrix)]
    starts = [factor for _, factor in sorted(layered(matrix, norm), key=lambda each: each[0])[:2]]
    found = (
        [polished(each, work_divisor) for each in starts]
        if norm == 1
        else [balanced(matrix, work_divisor)]
    )
    better = [factor for factor in found if factor]
    plain = [Factor.identity(matrix)] if better else []
    return [factor.in_integers(total) for factor in [starts[0], *better, *plain]]


def _message(cells: Cells, factor: Factor, boost: int) -> plan_pb2.Factor:
    """A factor as a plan states it, with its weights multiplied by `boost`."""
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
