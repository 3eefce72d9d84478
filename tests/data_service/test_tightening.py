"""Tightening draws less noise given the earlier noise. This checks it against the exact law."""

import math
import time
from decimal import localcontext
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data_service.privacy import noise, tightening
from tests.audits.estimator import ALARM

XS = np.arange(-2000, 2001)


def laplace(rate, z):
    return math.tanh(rate / 2) * np.exp(-rate * np.abs(z))


def posterior(fine, coarse, seen):
    stay = (math.sinh(coarse / 2) / math.sinh(fine / 2)) ** 2
    joint = laplace(fine, XS) * (stay * (seen == XS) + (1 - stay) * laplace(coarse, seen - XS))
    return joint / laplace(coarse, seen)


def distance(draws, law):
    """The largest gap between two distribution functions, over the most that chance allows."""
    gap = np.abs(np.searchsorted(np.sort(draws), XS, "right") / len(draws) - np.cumsum(law)).max()
    return gap / math.sqrt(math.log(2 / ALARM) / (2 * len(draws)))


@given(st.integers(3, 200), st.integers(1, 300), st.integers(0, 60))
def test_the_closed_form_is_the_posterior(coarse, more, seen):
    coarse, fine = Fraction(coarse, 100), Fraction(coarse + more, 100)
    with localcontext(noise.digits(50)):
        law = tightening._Law(*map(float, tightening._Law.of(fine, coarse)))
    expected = np.cumsum(posterior(float(fine), float(coarse), seen))
    at = np.searchsorted(XS, [-1, seen - 1, seen])
    assert law.thresholds(np.array([seen])).ravel() == pytest.approx(expected[at], abs=1e-11)


@pytest.mark.parametrize("seen", [-7, 0, 4])
@pytest.mark.parametrize(("doubt", "size"), [(tightening._FLOAT_DOUBT, 20_000), (1, 2000)])
def test_draws_follow_it_on_the_quick_path_and_the_exact_one(monkeypatch, seen, doubt, size):
    monkeypatch.setattr(tightening, "_FLOAT_DOUBT", doubt)
    draws = tightening.tighten(np.full(size, seen), Fraction(1, 2), Fraction(3, 10))
    assert distance(draws, posterior(0.5, 0.3, seen)) < 1
    assert distance(draws, posterior(0.5, 0.3, -seen or 9)) > 1


def test_tightened_noise_is_laplace_noise_of_the_higher_rate():
    draws, rate = noise.laplace(Fraction(1, 20), 30_000), Fraction(1, 20)
    for finer in (Fraction(1, 19), Fraction(1, 8), Fraction(1, 2)):
        draws, rate = tightening.tighten(draws, finer, rate), finer
        assert distance(draws, laplace(float(rate), XS)) < 1
    assert distance(draws, laplace(0.4, XS)) > 1


def test_extreme_rates():
    wide = noise.laplace(Fraction(1, 2**55), 5)
    assert not tightening.tighten(wide, Fraction(10**6), Fraction(1, 2**55)).any()
    assert np.abs(tightening.tighten(wide, Fraction(1, 2**54), Fraction(1, 2**55))).max() > 2**40


def test_tiny_rates_need_no_more_exact_arithmetic_than_others(monkeypatch):
    contexts = []
    monkeypatch.setattr(tightening, "digits", lambda n: contexts.append(n) or noise.digits(n))
    coarse, fine = Fraction(1, 10**15), Fraction(2, 10**15)
    draws = tightening.tighten(noise.laplace(coarse, 400), fine, coarse)
    assert len(contexts) == 1
    assert 0.7 < np.abs(draws).mean() * float(fine) < 1.4


def test_tightening_stops_at_the_deadline():
    with pytest.raises(TimeoutError):
        tightening.tighten(np.zeros(9, np.int64), Fraction(1), Fraction(1, 2), time.monotonic() - 1)


@pytest.mark.parametrize("rate", [Fraction(1, 7), Fraction(10**30 + 1, 2 * 10**30), Fraction(5, 3)])
def test_a_geometric_draw_at_an_exact_rate_has_its_law(rate):
    def law(rate):
        return np.where(XS >= 0, -math.expm1(-rate) * np.exp(-rate * np.abs(XS)), 0)

    draws = [noise.geometric_at_exact_rate(rate) for _ in range(20_000)]
    assert distance(draws, law(float(rate))) < 1 < distance(draws, law(0.8 * rate))
