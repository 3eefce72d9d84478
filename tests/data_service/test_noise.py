"""Each sampler is accepted at its true parameters, and rejected at wrong ones.

A check compares the share of draws in a few fixed sets with its exact probability, and raises a
false alarm with probability at most 1e-9.
"""

import math
from collections import Counter
from fractions import Fraction
from itertools import permutations, product

import numpy as np
import pytest

from data_service.privacy import noise
from data_service.privacy.mechanisms import cube
from data_service.privacy.outcome import highest
from tests.audits.enumeration import law_of
from tests.audits.estimator import ALARM, chance_at_least, chance_at_most
from tests.compiling import bin_query, schema, translated
from tests.running import ListTable, run_offer

DRAWS = 20_000


def fits(draws, law):
    """Whether each value of `law` was drawn about as often as it says."""
    seen, alarm = Counter(draws), ALARM / (2 * len(law))
    return all(
        chance_at_least(seen[value], len(draws), alarm)
        <= chance
        <= chance_at_most(seen[value], len(draws), alarm)
        for value, chance in law.items()
    )


def sides(draws, far):
    """−1, 0 or 1: at most −far, between, or at least far."""
    return ((draws >= far).astype(int) - (draws <= -far)).tolist()


def laplace_sides(rate, far):
    tail = math.exp(-rate * far) / (1 + math.exp(-rate))
    return {-1: tail, 0: 1 - 2 * tail, 1: tail}


@pytest.mark.parametrize("rate", [Fraction(3, 2), Fraction(1, 7), Fraction(1, 10**12)])
def test_laplace_has_its_scale(rate):
    far = math.ceil(1 / rate)
    draws = sides(noise.laplace(rate, DRAWS), far)
    assert fits(draws, laplace_sides(rate, far))
    assert not fits(draws, laplace_sides(rate * 1.25, far))
    assert not fits(draws, laplace_sides(rate * 0.8, far))


def test_geometric_has_its_scale():
    draws = noise.geometric(Fraction(1, 2), DRAWS).tolist()

    def law(rate):
        return {z: -math.expm1(-rate) * math.exp(-rate * z) for z in range(6)}

    assert min(draws) == 0
    assert fits(draws, law(0.5))
    assert not fits(draws, law(0.6))


@pytest.mark.parametrize("rate", [Fraction(3, 2), Fraction(1, 7), Fraction(1, 2**56)])
def test_gaussian_has_its_scale(rate):
    far = math.ceil(1 / rate)

    def law(rate):
        weights = np.exp(-((float(rate) * np.arange(-200, 201)) ** 2) / 2)
        wide = math.erfc(rate * far / math.sqrt(2)) / 2
        tail = weights[200 + far :].sum() / weights.sum() if far < 20 else wide
        return {-1: tail, 0: 1 - 2 * tail, 1: tail}

    draws = sides(noise.gaussian(rate, DRAWS), far)
    assert fits(draws, law(rate))
    assert not fits(draws, law(rate * 1.25))
    assert not fits(draws, law(rate * 0.8))


def test_uniform_has_its_radius():
    draws = noise.uniform(3, DRAWS).tolist()
    assert set(draws) == set(range(-3, 4))
    assert fits(draws, dict.fromkeys(range(-3, 4), 1 / 7))
    assert not fits(draws, dict.fromkeys(range(-3, 4), 1 / 9))


def test_coins_have_their_bias():
    draws = noise.coins(2**62, DRAWS).tolist()
    assert fits(draws, {True: 0.25})
    assert not fits(draws, {True: 0.3})


def test_every_ordered_subset_is_as_likely():
    draws = [tuple(noise.subset(4, 2)) for _ in range(DRAWS)]
    assert fits(draws, dict.fromkeys(permutations(range(4), 2), 1 / 12))
    assert not fits(draws, {(0, 1): 1 / 6})


def test_ties_are_broken_evenly():
    draws = [int(highest(np.array([5, 7, 7, 7]), 1)[0]) for _ in range(3000)]
    assert fits(draws, {0: 0, 1: 1 / 3, 2: 1 / 3, 3: 1 / 3})


@pytest.mark.parametrize("rate", [Fraction(1, 3), Fraction(1, 10), Fraction(123457, 10**17)])
def test_rounding_a_rate_only_adds_noise(rate):
    assert rate * (1 - Fraction(1, 2**52)) <= noise.sampled_rate(rate) <= rate


def test_coarsened_noise_is_laplace_of_the_lower_rate():
    fine, coarse = Fraction(1, 2), Fraction(1, 4)
    draws = sides(noise.coarsen(noise.laplace(fine, DRAWS), fine, coarse), 4)
    assert fits(draws, laplace_sides(coarse, 4))
    assert not fits(draws, laplace_sides(coarse * 0.8, 4))


def test_coarsening_is_exact():
    fine, coarse = Fraction(2), Fraction(3, 2)
    law = law_of(lambda: int(noise.coarsen(noise.laplace(fine, 1), fine, coarse)[0]), unseen=1e-10)
    for z in range(-8, 9):
        assert law[z] == pytest.approx(math.tanh(0.75) * math.exp(-1.5 * abs(z)), abs=2e-10)


def test_a_weighted_index_follows_the_exact_weights_and_not_their_estimates():
    exact = [
        (3, Fraction(1000)),
        (1, Fraction(999)),
        (10**400, Fraction(1921)),
        (1, Fraction(10**9)),
    ]
    logs = np.array([math.log(count) - exponent for count, exponent in exact])
    estimates = logs + np.array([1, 0, 0, 0])
    draws = [noise.weighted_index(estimates, exact.__getitem__) for _ in range(5000)]

    def law(logs):
        weights = np.exp(logs - logs.max())
        return dict(enumerate(weights / weights.sum()))

    assert fits(draws, law(logs))
    assert not fits(draws, law(estimates))


def test_cube_noise_depends_only_on_its_largest_part():
    def draw():
        return tuple(noise.uniform(cube._radius(2, Fraction(3)), 2).tolist())

    law = law_of(draw, unseen=1e-5)
    total = 1 + sum(8 * radius * math.exp(-3 * radius) for radius in range(1, 30))
    for point in product(range(-2, 3), repeat=2):
        assert law[point] == pytest.approx(math.exp(-3 * max(map(abs, point))) / total, abs=1e-5)


@pytest.mark.parametrize("bins", [1, 7, 300])
def test_the_estimates_of_the_cubes_weights_are_close_enough(bins):
    for j in {0, 1, bins // 2, bins}:
        exact = math.log(cube._eulerian(bins, j))
        assert cube._log_eulerian(bins)[j] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("mechanism", ["laplace", "strategy", "cube"])
@pytest.mark.parametrize("rows", [[], [({"x": -1}, 5)]], ids=["empty table", "empty bins"])
def test_a_hundred_empty_bins_get_a_hundred_independent_draws(mechanism, rows):
    dataset = schema(x="integer")
    workload, offers = translated(bin_query("HISTOGRAM(x, 0, 100, 1)", "ERROR 1e9"), dataset)
    table = ListTable(dataset, rows)
    draws = np.array([run_offer(workload, offers[mechanism], table).counts for _ in range(200)])
    assert len(set(draws.ravel().tolist())) > 0.99 * draws.size
    # By Hoeffding, one of 4,950 pairs of fair signs agrees this well with probability 2e-12.
    signs = np.where(draws > 0, 1, -1)
    assert np.abs(np.triu(signs.T @ signs, 1)).max() < 120


def test_a_weighted_index_is_drawn_from_many_millions():
    """At the usual scale, the sum of so many ceilings would pass 64 bits."""
    size = 9_000_000
    assert 0 <= noise.weighted_index(np.zeros(size), lambda _: (1, Fraction(0))) < size
