"""Plans' failure rates at a small β, from the noise's exact law and not the translator's tails."""

import numpy as np
import pytest
from scipy.stats import dlaplace, geom, norm

from tests.translator_service.workloads import COLUMNS, offers

BETAS = {"0.8": 0.2, "0.9995": 5e-4, "0.9999999999": 1e-10}
everywhere = pytest.mark.parametrize(
    ("alpha", "confidence"), [(alpha, confidence) for alpha in (2, 60) for confidence in BETAS]
)


def plan_of(mechanism, bins, clause, alpha, confidence):
    found = offers(bins, f"{clause} ERROR {alpha} CONFIDENCE {confidence}")
    return getattr(found[mechanism].plan, mechanism)


def disjoint(bins):
    return [f"HISTOGRAM(c0, 0, {bins}, 1)"]


def upper_tail(rate, values):
    """P(z ≥ value), by symmetry: scipy's lower tail keeps its precision."""
    return dlaplace.cdf(-np.asarray(values), rate)


def any_of(trials, chance):
    return -np.expm1(trials * np.log1p(-np.minimum(chance, 1 - 1e-16)))


@everywhere
def test_laplace_counts_spend_all_of_beta_and_no_more(alpha, confidence):
    rate = float(plan_of("laplace", disjoint(100), "", alpha, confidence).rate.decimal)
    assert 0.999 < any_of(100, 2 * upper_tail(rate, alpha)) / BETAS[confidence] <= 1


@everywhere
@pytest.mark.parametrize("mechanism", ["laplace", "laplace_top_k"])
@pytest.mark.parametrize("k", [1, 10])
def test_a_ranking_spends_most_of_beta_and_no_more(mechanism, k, alpha, confidence):
    plan = plan_of(mechanism, disjoint(100), f"ORDER BY COUNT(*) LIMIT {k}", alpha, confidence)
    rate = float(plan.rate.decimal)
    values = np.arange(-int(60 / rate) - 2, int(60 / rate) + 2)
    if mechanism == "laplace":
        at_most, overtakes = dlaplace.cdf(values, rate), upper_tail(rate, values + alpha + 1)
    else:
        law = geom(-np.expm1(-rate), loc=-1)
        at_most, overtakes = law.cdf(values), law.sf(values + alpha)
    least_inside = np.diff(any_of(k, at_most), prepend=0)
    assert 0.95 < least_inside @ any_of(100 - k, overtakes) / BETAS[confidence] <= 1


@pytest.mark.parametrize("confidence", BETAS)
@pytest.mark.parametrize("alpha", [2, 60, 5000])
@pytest.mark.parametrize("k", [None, 1, 10])
def test_gaussian_noise_spends_most_of_beta_and_no_more(k, alpha, confidence):
    clause = f"ORDER BY COUNT(*) LIMIT {k}" if k else ""
    found = offers(
        disjoint(100), f"{clause} ERROR {alpha} CONFIDENCE {confidence}", concentrated=True
    )
    sigma = 1 / float(found["gaussian"].epsilon_upper.decimal)
    far = int(40 * sigma) + alpha + 2
    weights = np.exp(-((np.arange(-far, far + 1) / sigma) ** 2) / 2)
    at_most = np.cumsum(weights) / weights.sum()
    if k is None:
        failure = any_of(100, 2 * at_most[far - alpha])
    else:
        overtakes = np.append(at_most[::-1][alpha + 1 :], np.zeros(alpha + 1))
        failure = np.diff(any_of(k, at_most), prepend=0) @ any_of(100 - k, overtakes)
    assert 0.8 < failure / BETAS[confidence] <= 1


@pytest.mark.parametrize("sigma", [8, 100.5, 3000])
def test_wide_gaussian_noise_stays_within_one_of_continuous_noise(sigma):
    values = np.arange(int(30 * sigma), 0, -1)
    weights = np.exp(-((values / sigma) ** 2) / 2)
    tails = np.cumsum(weights) / (1 + 2 * weights.sum())
    near = values < 12 * sigma
    assert (norm.sf(values / sigma) <= tails)[near].all()
    assert (tails <= norm.sf((values - 1) / sigma))[near].all()


@everywhere
def test_the_cube_spends_most_of_beta_and_no_more(alpha, confidence):
    plan = plan_of("cube", [f"{column} = 1" for column in COLUMNS[:10]], "", alpha * 10, confidence)
    epsilon, radii = float(plan.epsilon.decimal), np.arange(100_000.0)
    shells = np.diff((2 * radii + 1) ** 10, prepend=0) * np.exp(-epsilon * radii)
    assert 0.9 < shells[alpha * 10 :].sum() / shells.sum() / BETAS[confidence] <= 1


@everywhere
@pytest.mark.parametrize("lows", [0, 50, 99, 100])
def test_a_cut_is_within_beta(lows, alpha, confidence):
    plan = plan_of("cut", ["PREFIX(c0, 0, 100, 1)"], "HAVING COUNT(*) > 500", alpha, confidence)
    rate = float(plan.epsilon.decimal)
    law = geom(-np.expm1(-rate), loc=-1)
    raised = np.arange(int(60 / rate) + 2)
    early = any_of(lows, law.sf(plan.cutoff + raised - (500 - alpha - 1) - 1))
    late = law.cdf(plan.cutoff + raised - (500 + alpha + 1) - 1) * (lows < 100)
    assert 0 < law.pmf(raised) @ (early + (1 - early) * late) <= BETAS[confidence]


@everywhere
@pytest.mark.parametrize("bins", [1, 3, 1000])
def test_the_pokes_risks_add_up_to_at_most_beta(bins, alpha, confidence):
    """Each poke on its own worst table: some bins at the edge, and the rest further out."""
    plan = plan_of("multi_poking", disjoint(bins), "HAVING COUNT(*) > 500", alpha, confidence)
    total = 0
    for poke in plan.pokes:
        rate = float(poke.rate.decimal)
        # The nearer side is the worse one. By symmetry its bins may be taken for low ones.
        nearer = min(poke.high - (500 - alpha - 1), 500 + alpha + 1 - poke.low)
        margins = nearer + np.arange(int(60 / rate) + 2)
        wrong = upper_tail(rate, margins)
        decided = wrong + upper_tail(rate, poke.high - poke.low - margins)
        at_edge = np.unique(np.geomspace(1, bins, 12).astype(int))[:, None]
        stops = decided[0] ** at_edge * decided ** (bins - at_edge)
        all_right = np.log1p(-wrong / decided)
        total += (stops * -np.expm1(at_edge * all_right[0] + (bins - at_edge) * all_right)).max()
    assert 0.5 < total / BETAS[confidence] <= 1
