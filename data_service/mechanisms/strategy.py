"""The matrix mechanism: measure A x with Laplace noise, and estimate the bins from that.

In each group a row lands in at most one cell, so it adds one column of A to A x. A is a
Kronecker product of non-negative integer matrices, so its largest column sum Δ is the product of
theirs, and is worked out here from the matrices that are applied. Noise of rate ε / Δ loses ε,
and the groups' losses add up. The estimate is post-processing.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from apexdp._cells import Ints
from apexdp._epsilon import Epsilon
from apexdp._limits import MAX_GRID, MAX_MEASUREMENTS, MAX_STRATEGY_ROWS, MAX_WEIGHT
from apexdp._workload import Group, Workload
from apexdp.v1 import plan_pb2
from data_service import checks, noise
from data_service.counting import Rows
from data_service.estimation import along_first_axis, estimate_bins
from data_service.outcome import Outcome, released

_GREATEST_SCALE = 2**56  # noise stays inside 64 bits


@dataclass(frozen=True)
class _Factor:
    cells: Ints  # the cell of each combination of its axes' slots, or −1
    matrix: "sparse.csr_array[np.int64]"  # a diagonal, then the further rows

    @property
    def sensitivity(self) -> int:
        return int(self.matrix.sum(axis=0).max())


def loss(plan: plan_pb2.StrategyPlan, workload: Workload) -> Epsilon:
    checks.release(plan.release, workload)
    checks.require(len(plan.strategies) == len(workload.groups), "each group needs one strategy")
    total, measurements = Epsilon(), 0
    for strategy, group in zip(plan.strategies, workload.groups, strict=True):
        factors, epsilon = _factors(strategy, group), checks.rate(strategy.epsilon)
        sensitivity = math.prod(factor.sensitivity for factor in factors)
        checks.require(sensitivity <= MAX_WEIGHT, "the weights are too large")
        checks.require(sensitivity <= _GREATEST_SCALE * epsilon.exact, "the noise is too large")
        measurements += math.prod(factor.matrix.shape[0] for factor in factors)
        checks.require(measurements <= MAX_MEASUREMENTS, "too many measurements")
        total += epsilon
    return total


def run(plan: plan_pb2.StrategyPlan, rows: Rows) -> Outcome:
    noisy = np.zeros(rows.workload.size, np.int64)
    total = Epsilon()
    for strategy, group, scan in zip(
        plan.strategies, rows.workload.groups, rows.scans, strict=True
    ):
        factors, epsilon = _factors(strategy, group), checks.rate(strategy.epsilon)
        measured = _cell_counts(factors, *scan)
        for factor in factors:
            measured = along_first_axis(factor.matrix.dot, measured)
        rate = epsilon.exact / math.prod(factor.sensitivity for factor in factors)
        measured = measured + noise.laplace(rate, measured.size).reshape(measured.shape)
        noisy[group.bins] = estimate_bins(group, [(f.cells, f.matrix) for f in factors], measured)
        total += epsilon
    return released(noisy, plan.release, total)


def _cell_counts(factors: list[_Factor], points: Ints, rows: Ints) -> Ints:
    cells = np.empty((len(factors), len(rows)), np.int64)
    first = 0
    for place, factor in enumerate(factors):
        cells[place] = factor.cells[tuple(points[first : first + factor.cells.ndim])]
        first += factor.cells.ndim
    inside = (cells >= 0).all(axis=0)
    counts = np.zeros([factor.matrix.shape[1] for factor in factors], np.int64)
    np.add.at(counts, tuple(cells[:, inside]), rows[inside])
    return counts


def _factors(strategy: plan_pb2.Strategy, group: Group) -> list[_Factor]:
    checks.require(1 <= len(strategy.factors) <= 24, "too few or too many factors")
    covered = sum(factor.axes for factor in strategy.factors)
    checks.require(covered == len(group.axes), "the factors do not cover the group's axes")
    factors, first = [], 0
    for factor in strategy.factors:
        factors.append(_factor(factor, group.shape[first : first + factor.axes]))
        first += factor.axes
    return factors


def _factor(message: plan_pb2.Factor, shape: tuple[int, ...]) -> _Factor:
    checks.require(len(message.cells) == math.prod(shape) <= MAX_GRID, "cells do not fit slots")
    checks.require(len(message.rows) <= MAX_STRATEGY_ROWS, "too many rows")
    cells, size = np.array(message.cells, np.int64), len(message.cell_weights)
    checks.require(size > 0 and min(message.cell_weights) > 0, "a cell has no weight")
    checks.require(
        np.array_equal(np.unique(cells[cells != -1]), np.arange(size)), "cells do not fit weights"
    )
    columns, weights, ends = list(range(size)), list(message.cell_weights), list(range(size + 1))
    for row in message.rows:
        checks.require(len(row.cells) == len(row.weights), "a row's cells and weights differ")
        columns += row.cells
        weights += row.weights
        ends.append(len(columns))
    checks.require(max(columns) < size, "a row names no such cell")
    matrix = sparse.csr_array(
        (np.array(weights, np.int64), np.array(columns), np.array(ends)),
        shape=(len(ends) - 1, size),
    )
    return _Factor(cells.reshape(shape), matrix)
