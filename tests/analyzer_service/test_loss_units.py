import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from analyzer_service.ledger.loss_units import LossUnit
from apexdp._services.epsilon import Epsilon

epsilons = st.sampled_from(["0.001", "0.1", "1", "3.5", "20"])
deltas = st.sampled_from([1e-2, 1e-6, 1e-9, 1e-30])


def test_the_known_figure():
    assert float(LossUnit(1e-6).from_epsilon(Epsilon.parse("1"))) == pytest.approx(
        0.02436, abs=5e-6
    )


@given(epsilons, deltas)
def test_a_budget_is_the_most_that_the_published_bound_allows(epsilon, delta):
    rho = float(LossUnit(delta).from_epsilon(Epsilon.parse(epsilon)))
    alpha = 1 + np.geomspace(1e-3, 1e7, 200_000)

    def log_delta(rho):
        exponent = (alpha - 1) * (alpha * rho - float(epsilon))
        return (exponent - np.log(alpha - 1) + alpha * np.log1p(-1 / alpha)).min()

    assert log_delta(rho) <= math.log(delta) + 1e-5 < log_delta(rho * 1.001)


@given(epsilons, deltas)
def test_gaussian_noise_of_that_rho_keeps_the_guarantee(epsilon, delta):
    mu, limit = (
        math.sqrt(2 * float(LossUnit(delta).from_epsilon(Epsilon.parse(epsilon)))),
        float(epsilon),
    )
    assert norm.cdf(mu / 2 - limit / mu) - math.exp(limit) * norm.cdf(-mu / 2 - limit / mu) <= delta


@given(epsilons, deltas)
def test_a_whole_budget_is_shown_as_itself(epsilon, delta):
    unit = LossUnit(delta)
    assert unit.as_epsilon(unit.from_epsilon(Epsilon.parse(epsilon))) == pytest.approx(
        float(epsilon)
    )


@pytest.mark.parametrize("epsilon", ["0.000000000000000001", "1000000000000000000"])
@pytest.mark.parametrize("delta", [0.1, 1e-300])
def test_extreme_budgets(epsilon, delta):
    unit = LossUnit(delta)
    assert (
        unit.as_epsilon(unit.from_epsilon(Epsilon.parse(epsilon))) <= float(epsilon) * 1.001 + 1e-9
    )
