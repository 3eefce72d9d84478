"""Noise on a tuned set of counts, from which the bins are estimated.

A bin's error is a fixed weighted sum of the noise, so it is the same on every table. Each group
gets the share of β that it has of the bins. Its tails are known for continuous noise, which stays
within 1 of the integer noise on each measurement, and rounding the estimate adds up to a half.
"""

from apexdp._services.epsilon import Epsilon
from apexdp.v1.plan_pb2 import Plan, Strategy, StrategyPlan
from translator_service.calibration import least
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.strategies.tuning import Tuned
from translator_service.target import Counts, Iceberg, Target

USAGE = Usage("strategy")

_LEAST_EPSILON = 1e-9  # below it, noise on the largest weights could pass 64 bits
_FLOAT_ERROR = 0.001  # rows, in the least squares


def offer(shape: Shape, target: Target) -> Offer | None:
    """The tuned strategies at the least ε that meets the target, if the workload has any."""
    if not shape.strategies:
        return None
    losses, strategies = calibrated(shape.strategies, target)
    plan = StrategyPlan(strategies=strategies, release=target.release)
    return priced(
        Plan(strategy=plan), sum(losses, Epsilon()), tightenable=isinstance(target, Counts)
    )


def calibrated(groups: list[Tuned], target: Target) -> tuple[list[Epsilon], list[Strategy]]:
    """For each group: the least loss that meets the target, and its strategy at that loss."""
    bins = sum(tuned.bins for tuned in groups)
    losses = [_epsilon(tuned, target, target.beta * tuned.bins / bins) for tuned in groups]
    return losses, [
        Strategy(epsilon=loss.to_message(), factors=tuned.message.factors)
        for loss, tuned in zip(losses, groups, strict=True)
    ]


def _epsilon(tuned: Tuned, target: Target, beta: float) -> Epsilon:
    # A bin that is listed twice can be both in and out of a top k, so there both tails count.
    reach = tuned.tails.reach(beta, one_sided=isinstance(target, Iceberg))
    room = target.margin - 0.5 - tuned.slack - _FLOAT_ERROR
    return least(lambda epsilon: epsilon >= _LEAST_EPSILON and epsilon * room >= reach)
