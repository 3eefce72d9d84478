"""What a mechanism makes public."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from apexdp._services.cells import Ints
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import plan_pb2
from data_service.privacy import noise
from data_service.privacy.strategies import Strategy

RANKING_SECONDS_A_BIN = 4e-6  # in `highest`


@dataclass(frozen=True)
class Outcome:
    """The result of one run. `loss` covers all of it, so untrusted code may read any field.

    A mechanism sets one of `counts`, `measured` and `chosen`.
    """

    loss: Epsilon  # for one counted row
    counts: Ints | None = None  # a noisy number for each bin
    measured: Sequence[tuple[Strategy, Ints]] = ()  # each group's strategy, with its noisy values
    chosen: Sequence[int] = ()  # a set of bins, in rising order
    # Which bins the reply should list, if not all. Applying this is post-processing.
    release: plan_pb2.Release = field(default_factory=plan_pb2.Release)


def chosen(bins: Iterable[int], loss: Epsilon) -> Outcome:
    """An outcome that is a set of bins. Sorting hides the order in which they were found."""
    return Outcome(loss, chosen=sorted(map(int, bins)))


def highest(noisy: Ints, k: int) -> Ints:
    """The k bins with the highest noisy counts, with ties broken uniformly at random."""
    shuffled = np.array(noise.subset(len(noisy), len(noisy)))
    return shuffled[np.argsort(noisy[shuffled], kind="stable")[-k:]]


def reports_every_bin(release: plan_pb2.Release) -> bool:
    """Whether the reply has every bin's number, and not just a choice of bins."""
    return release.WhichOneof("selection") is None


def release_seconds(release: plan_pb2.Release, bins: int) -> float:
    """The longest that applying a release takes, on the reference machine of `timing.estimate`."""
    return bins * (RANKING_SECONDS_A_BIN if release.HasField("top") else 0.5e-6)
