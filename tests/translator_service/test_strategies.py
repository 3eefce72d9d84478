"""Strategies' operators against their dense forms, and their tails against simulation."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime

from apexdp._services.workload import Workload
from data_service.privacy import noise
from tests.compiling import bin_query, compiled, translated
from tests.running import ListTable, run_offer
from tests.translator_service.workloads import DATASET, STRUCTURED, random_bins, ranges
from translator_service.sensitivity import listing
from translator_service.strategies import polish
from translator_service.strategies.balance import balanced
from translator_service.strategies.cells import cells_of
from translator_service.strategies.factor import Factor
from translator_service.strategies.layers import layered
from translator_service.strategies.tails import analytic, gaussian, simulated

WORKLOADS = {**STRUCTURED, "random": random_bins(3, 25, 2)}


def listed(bins):
    (group,) = Workload.from_message(compiled(bin_query(", ".join(bins)), DATASET).workload).groups
    return group, listing(group)


def matrix_of(bins):
    return cells_of(*listed(bins)).matrix


def dense(runs):
    found = np.zeros((runs.bins, runs.points))
    for owner, start, stop in zip(runs.owners, runs.starts, runs.stops, strict=True):
        found[owner, start:stop] = 1
    return found


def random_factor(matrix, rows=3):
    generator = np.random.default_rng(1)
    further = generator.integers(0, 3, (rows, matrix.cells)) / 4
    return Factor(matrix, generator.integers(1, 3, matrix.cells) / 1, sparse.csr_array(further))


def strategy_of(factor):
    return np.vstack([np.diag(factor.own), factor.further.toarray()])


def error_weights(factor):
    """‖A‖ W A⁺"""
    strategy = strategy_of(factor)
    longest = np.linalg.norm(strategy, factor.norm, axis=0).max()
    return longest * dense(factor.matrix.runs) @ np.linalg.pinv(strategy)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_cells_give_back_every_bin(name):
    group, points = listed(WORKLOADS[name])
    cells = cells_of(group, points)
    padded = np.pad(dense(cells.matrix.runs), ((0, 0), (0, 1)))  # cell −1 is in no bin
    wanted = {tuple(row) for row in dense(points) if row.any()}
    assert {tuple(row) for row in padded[:, cells.of_point]} == wanted
    assert np.unique(padded, axis=1).shape == padded.shape


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_operators_equal_their_dense_forms(name):
    matrix = matrix_of(WORKLOADS[name])
    every = np.arange(matrix.bins)
    assert np.array_equal(matrix.rows(every), dense(matrix.runs))
    assert np.array_equal(matrix.times(np.eye(matrix.cells)), dense(matrix.runs))
    trees = [each for norm in (1, 2) for _, each in layered(matrix, norm)]
    for factor in [random_factor(matrix), balanced(matrix, 1).in_integers(2**16), *trees]:
        expected = error_weights(factor)
        assert np.allclose(factor.errors(np.eye(factor.measurements)), expected)
        values, times = map(np.concatenate, zip(*factor.weights(every), strict=True))
        for row, each, often in zip(expected, values, times, strict=True):
            assert np.allclose(
                np.sort(np.repeat(each, often.astype(int))), np.sort(np.abs(row)), atol=1e-7
            )


def test_whole_weights_have_the_stated_sensitivity_and_nearly_the_same_errors():
    _, factor = min(layered(matrix_of(["PREFIX(c0, 0, 200, 1)"]), 1), key=lambda each: each[0])
    whole = factor.in_integers(2**16)
    strategy = strategy_of(whole)
    assert len(strategy) > len(whole.own)
    assert np.array_equal(strategy, np.rint(strategy))
    assert set(strategy.sum(axis=0)) == {2**16}
    assert np.allclose(error_weights(whole), error_weights(factor), atol=2e-3)


@pytest.mark.parametrize("bins", [8, 100])
def test_a_gaussian_strategy_for_nested_bins_is_nearly_the_best_possible(bins):
    """No strategy's largest deviation is below the mean singular value of a square W."""
    matrix = matrix_of([f"PREFIX(c0, 0, {bins}, 1)"])
    least = np.linalg.svd(dense(matrix.runs), compute_uv=False).mean()
    assert least < gaussian([balanced(matrix, 1).in_integers(2**16)]).deviation < 1.06 * least


def test_gaussian_tails_of_a_product_equal_their_dense_form():
    sides = [
        matrix_of(WORKLOADS["ranges"]),
        matrix_of(["c0 = 1", "c0 = 2"]),
        matrix_of(["PREFIX(c0, 0, 5, 1)"]),
    ]
    factors = [Factor.identity(each) if each.disjoint else balanced(each, 1) for each in sides]
    weights, tails = reduce(np.kron, map(error_weights, factors)), gaussian(factors)
    assert tails.bins == len(weights)
    assert 1 <= tails.deviation / np.linalg.norm(weights, axis=1).max() < 1.00001
    assert 1 <= tails.total_weight / np.abs(weights).sum(axis=1).max() < 1.00001


@pytest.mark.parametrize("seed", range(3))
def test_the_polish_gradient_equals_finite_differences(seed):
    generator = np.random.default_rng(seed)
    bins = (generator.random((9, 7)) < 0.5).astype(float)
    point = np.append(generator.random(2 * 7), 0.3)
    _, gradient = polish._objective(point, bins, 6.0)
    numeric = approx_fprime(point, lambda at: polish._objective(at, bins, 6.0)[0], 1e-7)
    assert np.abs(gradient).max() > 0.01
    assert np.allclose(gradient, numeric, atol=1e-5)


def factors_for(name):
    if name == "product":
        sides = [ranges((0, high) for high in range(1, size + 1)) for size in (6, 4)]
        return [random_factor(matrix_of(side), 1) for side in sides]
    if name == "one noise":
        return [Factor.identity(matrix_of(["c0 = 1"]))]
    return [random_factor(matrix_of(WORKLOADS[name]))]


@pytest.mark.parametrize("name", ["nested", "windows", "random", "product", "one noise"])
def test_the_tails_hold_in_an_independent_simulation_and_are_not_loose(name):
    factors = factors_for(name)
    weights = reduce(np.kron, map(error_weights, factors))
    errors = np.random.default_rng(7).laplace(size=(100_000, weights.shape[1])) @ weights.T
    largest, sizes = np.abs(errors).max(axis=1), np.abs(errors).ravel()
    union = analytic(factors)
    both = simulated(union, factors, 2)
    assert np.abs(weights).sum(axis=1).max() <= union.total_weight
    for beta in (0.2, 0.01, 0.001):
        reach = union.reach(beta, one_sided=False)
        failures = beta * len(errors)
        # The analytic bound is on the expected number of failing bins.
        assert (sizes >= reach).sum() <= failures < (sizes >= 0.6 * reach).sum()
        assert (errors >= union.reach(beta, one_sided=True)).sum() <= failures
        reach = both.reach(beta, one_sided=False)
        assert (largest >= reach).sum() <= failures < (largest >= 0.85 * reach).sum()


@pytest.mark.parametrize("beta", [1e-3, 1e-6, 1e-10])
def test_the_analytic_tail_holds_where_no_simulation_reaches(beta):
    """The sum of two unit Laplace noises has the tail (2 + t) exp(−t) / 4."""
    matrix = matrix_of(["c0 = 1", "c0 IN (1, 2)"])
    reach = analytic([Factor.identity(matrix)]).reach(beta, one_sided=False)
    assert beta / 4 < (1 + (2 + reach) / 2) * np.exp(-reach) <= beta


@pytest.mark.parametrize(("mechanism", "sampler"), [("strategy", "laplace"), ("gaussian",) * 2])
@pytest.mark.parametrize("name", WORKLOADS)
def test_the_data_service_estimates_by_least_squares(name, mechanism, sampler, monkeypatch):
    """With known noise, a plan's answer is W A⁺ (A x + noise), built from the message alone."""
    text = bin_query(", ".join(WORKLOADS[name]), "ERROR 1000")
    workload, offers = translated(text, DATASET, concentrated=True)
    (strategy,) = getattr(offers[mechanism].plan, mechanism).strategies
    matrices, spreads = [], []
    for factor in strategy.factors:
        further = np.zeros((len(factor.rows), len(factor.cell_weights)))
        for row, message in zip(further, factor.rows, strict=True):
            row[list(message.cells)] = message.weights
        matrices.append(np.vstack([np.diag(factor.cell_weights), further]))
        in_cell = np.array(factor.cells)[:, None] == np.arange(len(factor.cell_weights))
        spreads.append(in_cell / in_cell.sum(axis=0))
    whole = reduce(np.kron, matrices)
    known = np.random.default_rng(0).integers(-(2**32), 2**32, len(whole))
    monkeypatch.setattr(noise, sampler, lambda rate, size: known)

    rows = [({"c0": at % 50, "c1": at % 7}, 1000 + at) for at in range(200)]
    table = ListTable(DATASET, rows)
    group, points = listed(WORKLOADS[name])
    ((occurring, (times,)),) = table.scan([list(group.axes.values())], [None], 0)
    truth = dense(points)[:, np.ravel_multi_index(occurring, group.shape)] @ times
    error = dense(points) @ reduce(np.kron, spreads) @ np.linalg.pinv(whole) @ known
    answer = run_offer(workload, offers[mechanism], table, concentrated=True).counts
    assert np.abs(error).max() > 100
    assert np.abs(answer - (truth + error)).max() <= 0.501
