"""A plan's strategy matrices: checked, measured, and with their sensitivity worked out here.

A strategy measures A x, where x holds the counts of some disjoint cells, and the bins are later
estimated from that.

In each group a row lands in at most one cell, so it adds one column of A to A x. A is a
Kronecker product of integer matrices, so its longest column's norm is the product of theirs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from apexdp._common.limits import MAX_GRID, MAX_STRATEGY_COUNTS, MAX_STRATEGY_ROWS, MAX_WEIGHT
from apexdp._services.cells import Ints, effort
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Group, Workload
from apexdp.v1 import plan_pb2
from data_service.privacy import checks

_GREATEST_SCALE = 2**56  # noise stays inside 64 bits


@dataclass(frozen=True)
class Factor:
    """One matrix of a Kronecker product. It covers some of a group's axes."""

    cells: Ints  # the cell of each combination of its axes' slots, or −1
    matrix: "sparse.csr_array[np.int64]"  # a diagonal, then the further rows


@dataclass(frozen=True)
class Strategy:
    """The matrix A for one group of bins, once it has been checked."""

    group: Group
    factors: list[Factor]
    loss: Epsilon
    sensitivity: int  # the most that one row moves A x, rounded up

    @property
    def rate(self) -> Fraction:
        """The rate of the noise on each value of A x."""
        return self.loss.exact / self.sensitivity

    @property
    def shape(self) -> list[int]:
        """How many rows each factor has."""
        return [factor.matrix.shape[0] for factor in self.factors]

    @property
    def seconds(self) -> float:
        """The longest that checking, measuring and estimating take, on the reference machine."""
        total = math.prod(self.shape)
        seconds = 20e-6 * sum(condition.size for condition in self.group.conditions)
        seconds += 10e-9 * effort(self.group, total) + 0.3e-6 * total * len(self.factors)
        for factor in self.factors:
            (rows, cells), weights = factor.matrix.shape, factor.matrix.nnz
            further, others = rows - cells, total // rows
            seconds += 3e-3 + 0.4e-6 * (factor.cells.size + weights) + 10e-6 * further
            seconds += 5e-9 * weights * (further + 4 * others) + 0.2e-9 * further**2 * (
                further + others
            )
        return seconds

    def measure(self, points: Ints, rows: Ints) -> Ints:
        """A x, flat and without noise."""
        measured = _cell_counts(self.factors, points, rows)
        for factor in self.factors:
            measured = along_first_axis(factor.matrix.dot, measured)
        return measured.ravel()


def along_first_axis(apply: Callable[[Any], Any], tensor: NDArray[Any]) -> NDArray[Any]:
    """Apply one factor of a Kronecker product, and bring the next factor's axis to the front."""
    result: NDArray[Any] = apply(tensor.reshape(len(tensor), -1))
    return result.T.reshape(*tensor.shape[1:], -1)


def checked(messages: Sequence[plan_pb2.Strategy], workload: Workload, norm: int) -> list[Strategy]:
    """One strategy for each group, with its sensitivity in the norm 1 or 2."""
    checks.require(len(messages) == len(workload.groups), "each group needs one strategy")
    strategies, measurements = [], 0
    for message, group in zip(messages, workload.groups, strict=True):
        factors = _factors(message, group)
        strategy = Strategy(
            group,
            factors,
            loss=checks.rate(message.epsilon),
            sensitivity=_sensitivity(factors, norm),
        )
        checks.require(strategy.sensitivity <= MAX_WEIGHT, "the weights are too large")
        checks.require(strategy.rate * _GREATEST_SCALE >= 1, "the noise is too large")
        measurements += math.prod(strategy.shape)
        checks.require(measurements <= MAX_STRATEGY_COUNTS, "too many measurements")
        strategies.append(strategy)
    return strategies


def _sensitivity(factors: list[Factor], norm: int) -> int:
    """The limits on a weight and on the rows keep each column's sum inside 64 bits."""
    power = math.prod(int(abs(each.matrix).power(norm).sum(axis=0).max()) for each in factors)
    return power if norm == 1 else math.isqrt(power - 1) + 1


def _cell_counts(factors: list[Factor], points: Ints, rows: Ints) -> Ints:
    cells = np.empty((len(factors), len(rows)), np.int64)
    first = 0
    for place, factor in enumerate(factors):
        cells[place] = factor.cells[tuple(points[first : first + factor.cells.ndim])]
        first += factor.cells.ndim
    inside = (cells >= 0).all(axis=0)
    counts = np.zeros([factor.matrix.shape[1] for factor in factors], np.int64)
    np.add.at(counts, tuple(cells[:, inside]), rows[inside])
    return counts


def _factors(strategy: plan_pb2.Strategy, group: Group) -> list[Factor]:
    checks.require(1 <= len(strategy.factors) <= 24, "too few or too many factors")
    covered = sum(factor.axes for factor in strategy.factors)
    checks.require(covered == len(group.axes), "the factors do not cover the group's axes")
    factors, first = [], 0
    for factor in strategy.factors:
        factors.append(_factor(factor, group.shape[first : first + factor.axes]))
        first += factor.axes
    return factors


def _factor(message: plan_pb2.Factor, shape: tuple[int, ...]) -> Factor:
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
    matrix.sum_duplicates()
    checks.require(np.abs(matrix.data).max() <= MAX_WEIGHT, "the weights are too large")
    return Factor(cells.reshape(shape), matrix)
