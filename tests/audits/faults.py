"""Breaks mechanisms on purpose. Each function takes pytest's `monkeypatch` and a `Case`."""

import math
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np

from data_service.privacy import checks, jobs, noise, strategies
from data_service.privacy.mechanisms import MECHANISMS, laplace_top_k


class _RescaledNoise:
    """The noise module, with every rate multiplied."""

    def __init__(self, factor):
        self.factor = Fraction(factor)

    def __getattr__(self, name):
        return getattr(noise, name)

    def laplace(self, rate, size):
        return noise.laplace(rate * self.factor, size)

    def geometric(self, rate, size):
        return noise.geometric(rate * self.factor, size)

    def gaussian(self, rate, size):
        return noise.gaussian(rate * self.factor, size)

    def weighted_index(self, log_weights, exact):
        pairs = [(n, x * self.factor) for n, x in map(exact, range(len(log_weights)))]
        estimates = np.array([math.log(n) - float(x) for n, x in pairs])
        return noise.weighted_index(estimates, pairs.__getitem__)

    def coarsen(self, draws, fine, coarse):
        return noise.coarsen(draws, fine * self.factor, coarse * self.factor)


def _rescale(monkeypatch, mechanism, factor):
    monkeypatch.setattr(MECHANISMS[mechanism], "noise", _RescaledNoise(factor))


def half_the_noise(monkeypatch, case):
    _rescale(monkeypatch, case.mechanism, 2)


def twice_the_noise(monkeypatch, case):
    _rescale(monkeypatch, case.mechanism, Fraction(1, 2))


def five_times_the_noise(monkeypatch, case):
    _rescale(monkeypatch, case.mechanism, Fraction(1, 5))


def twenty_times_the_noise(monkeypatch, case):
    _rescale(monkeypatch, case.mechanism, Fraction(1, 20))


def half_the_sensitivity(monkeypatch, case):
    """The data service allows for only half of what one row can change."""
    module = MECHANISMS[case.mechanism]
    stated = (
        case.plan.k if module is laplace_top_k else sum(getattr(case.plan, "sensitivities", ()))
    )
    if stated > 1:
        halved = vars(checks) | {
            "sensitivity": lambda *arguments: checks.sensitivity(*arguments) // 2,
            "top": lambda *arguments: checks.top(*arguments) // 2,
        }
        monkeypatch.setattr(module, "checks", SimpleNamespace(**halved))
    elif getattr(case.plan, "strategies", None):
        true = strategies._sensitivity
        monkeypatch.setattr(strategies, "_sensitivity", lambda *arguments: true(*arguments) // 2)
    else:  # the other mechanisms assume that a row moves a count by 1, so make it move by 2
        run = module.run

        def doubled(plan, rows):
            return run(plan, replace(rows, scans=[(at, 2 * each) for at, each in rows.scans]))

        monkeypatch.setattr(module, "run", doubled)


def half_the_weight(monkeypatch, case):
    """The data service allows for only half of what one person's values can add up to."""
    true = jobs.weight
    monkeypatch.setattr(jobs, "weight", lambda *arguments: true(*arguments) // 2)


def independent_pokes(monkeypatch, case):
    monkeypatch.setattr(noise, "coarsen", lambda draws, _, rate: noise.laplace(rate, len(draws)))


def charge_of_the_poke_before(monkeypatch, case):
    module = MECHANISMS[case.mechanism]
    run = module.run

    def undercharged(plan, rows):
        outcome = run(plan, rows)
        charges = [checks.rate(poke.rate) * sum(plan.sensitivities) for poke in plan.pokes]
        return replace(outcome, loss=charges[max(charges.index(outcome.loss) - 1, 0)])

    monkeypatch.setattr(module, "run", undercharged)
