"""Noisy counts, turned into what a query reports. All of it is post-processing."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from apexdp._services.cells import Ints
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2, plan_pb2
from data_service.privacy import noise

Outcome: TypeAlias = data_pb2.RunPlanResponse

RANKING_SECONDS_A_BIN = 4e-6  # in `highest`


def chosen(bins: Iterable[int], loss: Epsilon) -> Outcome:
    """A set of bins. Sorting hides the order in which they were found."""
    return Outcome(epsilon=loss.to_message(), chosen=sorted(map(int, bins)))


def highest(noisy: Ints, k: int) -> Ints:
    """The k bins with the highest noisy counts, with ties broken uniformly at random."""
    shuffled = np.array(noise.subset(len(noisy), len(noisy)))
    return shuffled[np.argsort(noisy[shuffled], kind="stable")[-k:]]


def release_seconds(release: plan_pb2.Release, bins: int) -> float:
    """The longest that `released` takes, on the reference machine of `timing.estimate`."""
    return bins * (RANKING_SECONDS_A_BIN if release.HasField("top") else 0.5e-6)


def released(noisy: Ints, release: plan_pb2.Release, loss: Epsilon) -> Outcome:
    if release.HasField("at_least"):
        return chosen(np.flatnonzero(noisy >= release.at_least), loss)
    if release.HasField("top"):
        return chosen(highest(noisy, release.top), loss)
    return Outcome(epsilon=loss.to_message(), counts=noisy.tolist())
