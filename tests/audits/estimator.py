"""Lower bounds on a mechanism's ε and on its failure rate, from samples of its output.

A bound is too high with probability at most ALARM. So a suite of up to a thousand checks of the
form `bound <= limit` raises a false alarm in under one run in a million.
"""

import math
import os

from scipy.special import betaincinv

ALARM = 1e-9
LONG = os.environ.get("APEX_AUDIT") == "long"


def runs(quick):
    """How many runs to make, given the number for the quick form."""
    return 10 * quick if LONG else quick


def chance_at_least(hits, trials, alarm=ALARM):
    """Clopper and Pearson's exact lower bound on a probability."""
    return float(betaincinv(hits, trials - hits + 1, alarm)) if hits else 0.0


def chance_at_most(hits, trials, alarm=ALARM):
    return 1 - chance_at_least(trials - hits, trials, alarm)


def failure_at_least(failed):
    """`failed` says, for each independent run, whether it missed its accuracy."""
    failed = list(failed)
    return chance_at_least(sum(map(bool, failed)), len(failed))


def epsilon_at_least(first, second, events):
    """A lower bound on ε from independent outputs on two neighbouring tables.

    An event is a test of one output, fixed before the outputs were drawn. Each event and its
    complement are compared in both directions.
    """
    alarm = ALARM / (4 * len(events))  # each event has two bounds on each table
    bound = 0.0
    for event in events:
        seen = [(sum(bool(event(each)) for each in side), len(side)) for side in (first, second)]
        for likely, unlikely in (seen, seen[::-1]):
            for high, low in ((likely, unlikely), (_others(*likely), _others(*unlikely))):
                ratio = chance_at_least(*high, alarm) / chance_at_most(*low, alarm)
                bound = max(bound, math.log(max(ratio, 1)))
    return bound


def _others(hits, trials):
    return trials - hits, trials


def caught(bound, limit, trials):
    """Whether `bound(trials)` shows that a mechanism broken on purpose exceeds its limit.

    A miss would be a false alarm too, so it is tried again with up to 64 times the runs.
    """
    return any(bound(trials * 2**doublings) > limit for doublings in range(7))
