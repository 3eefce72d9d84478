"""The exact distribution of the real code's output, found by running it on every possible noise.

Only the samplers are replaced. Unbounded noise has infinitely many outcomes, so the likeliest are
tried first, and the probability of the rest counts in the mechanism's favour. So no bound here is
ever too high. A distribution is called a law below.
"""

import heapq
import math
from collections import Counter
from functools import lru_cache
from unittest import mock

import numpy as np

from data_service.privacy import noise


class Chooser:
    """Replaces the samplers. It follows a given path of draws, then takes the likeliest ones."""

    def __init__(self, path):
        self.path = list(path)
        self.chance = 1.0
        # For each draw: the probability of the path that takes the next outcome there instead, or
        # 0.
        self.forks = []

    def pick(self, outcomes):
        """Draw one value. `outcomes` pairs values with their probabilities, likeliest first."""
        depth = len(self.forks)
        if depth == len(self.path):
            self.path.append(0)
        at = self.path[depth]
        self.forks.append(self.chance * outcomes[at + 1][1] if at + 1 < len(outcomes) else 0.0)
        self.chance *= outcomes[at][1]
        return outcomes[at][0]

    def laplace(self, rate, size):
        return self._draws(_decaying(rate, True), size)

    def geometric(self, rate, size):
        return self._draws(_decaying(rate, False), size)

    def gaussian(self, rate, size):
        return self._draws(_bell(rate), size)

    def uniform(self, radius, size):
        return self._draws(_evenly(range(-radius, radius + 1)), size)

    def coins(self, threshold, size):
        heads = threshold / 2**64
        return self._draws(_falling([(1, heads), (0, 1 - heads)]), size).astype(bool)

    def subset(self, population, size):
        left = list(range(population))
        return [left.pop(self.pick(_evenly(range(len(left))))) for _ in range(size)]

    def weighted_index(self, log_weights, exact):
        pairs = map(exact, range(len(log_weights)))
        logs = np.array([math.log(count) - float(exponent) for count, exponent in pairs])
        near = logs > logs.max() - 30
        assert (log_weights[near] > logs[near] - 0.01).all(), "the real sampler would be inexact"
        weights = np.exp(logs - logs.max())
        return self.pick(_falling(enumerate(weights / weights.sum())))

    def _draws(self, outcomes, size):
        return np.array([self.pick(outcomes) for _ in range(size)], np.int64)


SAMPLERS = ("laplace", "geometric", "gaussian", "uniform", "coins", "subset", "weighted_index")


def _falling(outcomes):
    return sorted(outcomes, key=lambda outcome: -outcome[1])


def _evenly(values):
    return [(value, 1 / len(values)) for value in values]


@lru_cache(maxsize=64)
def _decaying(rate, two_sided):
    p, far = math.exp(-rate), math.ceil(30 / rate)
    at_zero = (1 - p) / (1 + p) if two_sided else 1 - p
    return _falling((z, at_zero * p ** abs(z)) for z in range(-far if two_sided else 0, far + 1))


@lru_cache(maxsize=64)
def _bell(rate):
    far = math.ceil(9 / rate)
    weights = {z: math.exp(-((rate * z) ** 2) / 2) for z in range(-far, far + 1)}
    total = sum(weights.values())
    return _falling((z, weight / total) for z, weight in weights.items())


def law_of(run, *, unseen=1e-3, most_runs=100_000):
    """Each output of `run()` with its probability, which falls short by `unseen` in all."""
    chooser = None

    def sampler(name):
        return lambda *arguments: getattr(chooser, name)(*arguments)

    law, left, queue = Counter(), 1.0, [(-1.0, ())]
    with mock.patch.multiple(noise, **{name: sampler(name) for name in SAMPLERS}):
        for _ in range(most_runs):
            _, path = heapq.heappop(queue)
            chooser = Chooser(path)
            output = run()
            law[output] += chooser.chance
            left -= chooser.chance
            if left <= unseen:
                return law
            for depth in range(max(len(path) - 1, 0), len(chooser.path)):
                if chooser.forks[depth]:
                    fork = (*chooser.path[:depth], chooser.path[depth] + 1)
                    heapq.heappush(queue, (-chooser.forks[depth], fork))
    raise AssertionError(f"{left:.2g} of the probability is unseen after {most_runs} runs")


def losses_at_least(first, second):
    """For each output of two laws, a lower bound on the privacy loss that it reveals."""
    losses = {}
    for likely, unlikely in ((first, second), (second, first)):
        unseen = _unseen(unlikely)
        for output, chance in likely.items():
            ratio = max(chance / (unlikely[output] + unseen), 1)
            losses[output] = max(losses.get(output, 0), math.log(ratio))
    return losses


def rho_at_least(first, second):
    """A lower bound on ρ: the Rényi divergence of each order a is at most a ρ."""
    bound = 0
    for likely, unlikely in ((first, second), (second, first)):
        unseen = _unseen(unlikely)
        for order in (1.5, 2, 4):
            moment = sum(
                chance**order / (unlikely[output] + unseen) ** (order - 1)
                for output, chance in likely.items()
            )
            bound = max(bound, math.log(moment) / (order - 1) / order)
    return bound


def _unseen(law):
    return max(1 - sum(law.values()), 0) + 1e-13  # covers the rounding of floats
