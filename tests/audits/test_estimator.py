"""The audits' own tools, against laws that are known in closed form."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import binom

from data_service.privacy import noise
from tests.audits.enumeration import law_of, losses_at_least
from tests.audits.estimator import (
    ALARM,
    chance_at_least,
    chance_at_most,
    epsilon_at_least,
    failure_at_least,
)


@pytest.mark.parametrize("chance", [0.01, 0.2, 0.5, 0.9])
def test_a_bound_is_wrong_no_more_often_than_the_alarm_rate(chance):
    hits = np.arange(401)
    weights = binom.pmf(hits, 400, chance)
    assert weights[[chance_at_least(each, 400) > chance for each in hits]].sum() <= ALARM
    assert weights[[chance_at_most(each, 400) < chance for each in hits]].sum() <= ALARM


@pytest.mark.parametrize(("trials", "true_rate"), [(400, 0.39), (4000, 0.256)])
def test_the_power_to_see_a_failure_rate_above_a_fifth(trials, true_rate):
    unlucky = int(binom.ppf(0.01, trials, true_rate))
    assert failure_at_least(run < unlucky for run in range(trials)) > 0.2


@pytest.mark.parametrize(("trials", "true_epsilon"), [(1000, 1.9), (10_000, 1.25)])
def test_the_power_to_see_an_epsilon_above_one(trials, true_epsilon):
    truthful = int(binom.ppf(0.005, trials, 1 / (1 + math.exp(-true_epsilon))))
    answers = [run < truthful for run in range(trials)]
    bound = epsilon_at_least(answers, [not each for each in answers], [bool])
    assert 1 < bound < true_epsilon


def test_the_same_outputs_show_no_loss():
    assert epsilon_at_least(range(1000), range(1000), [lambda value: value < 10]) == 0


def test_enumeration_finds_the_law_of_a_difference_of_geometric_draws():
    law = law_of(lambda: int(np.diff(noise.geometric(Fraction(1), 2))[0]), unseen=1e-9)
    for z in range(-5, 6):
        assert law[z] == pytest.approx(math.tanh(0.5) * math.exp(-abs(z)), abs=1e-9)


@pytest.mark.parametrize(("unseen", "least"), [(0.1, 0.5), (1e-8, 0.99999)])
def test_what_enumeration_leaves_unseen_only_lowers_its_bound(unseen, least):
    laws = [
        law_of(lambda count=count: count + int(noise.laplace(Fraction(1), 1)[0]), unseen=unseen)
        for count in (0, 1)
    ]
    assert least < max(losses_at_least(*laws).values()) <= 1
