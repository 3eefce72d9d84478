"""Ever finer looks at an iceberg query, which stop at the first that decides every bin.

Each poke gets a share of β for stopping with a wrong bin. Say that it decides bin i wrongly with
probability q_i, and leaves it open with probability u_i. Bins are independent, so that risk is at
most 1 − Π (1 − q_i). It is also at most Σ q_i Π_{j ≠ i} (1 − u_j), which is at most the largest
q_i / u_i times the probability that just one bin is open. The noise is log-concave, so q / u is
largest at the edge of the tolerance. This second bound does not grow with the number of bins.

The pokes' rates rise by equal ratios, so stopping one poke late always wastes the same share. The
last poke sets the reservation, so it gets the largest share of β.
"""

import math
from bisect import bisect_left

from apexdp._services.epsilon import Epsilon
from apexdp.v1.plan_pb2 import MultiPokingPlan, Plan, Poke
from translator_service.calibration import LEAST_RATE, each_of, laplace_tail, least_rate
from translator_service.offers import Offer, Usage, priced
from translator_service.shape import Shape
from translator_service.target import Iceberg, Target

USAGE = Usage("multi_poking")

_EARLY_POKES = 12
_LAST_SHARE = 1 / 2
_REACH = 16  # the last poke's rate over the first's


def offer(shape: Shape, target: Target) -> Offer | None:
    """A series of looks at the counts, if the target is a threshold."""
    if not isinstance(target, Iceberg):
        return None
    last_risk = each_of(shape.bins, target.beta * _LAST_SHARE)
    finest = least_rate(lambda rate: laplace_tail(rate, target.margin), last_risk)
    # Nested counts usually pass near the threshold, where early pokes decide nothing. A hopeful
    # ε_l would only keep `cut` from being chosen.
    nested = shape.nesting is not None and shape.sensitivity > 1
    reach = min(_REACH, shape.sensitivity) if nested else _REACH
    early = {
        max(Epsilon(round(finest.units * reach ** (-step / _EARLY_POKES))), LEAST_RATE)
        for step in range(1, _EARLY_POKES + 1)
    }
    rates = sorted(early - {finest})
    risk = target.beta * (1 - _LAST_SHARE) / _EARLY_POKES * (1 - 1e-9)
    pokes = [_poke(rate, shape.bins, risk, target=target) for rate in rates]
    pokes.append(Poke(rate=finest.to_message(), high=target.cutoff, low=target.cutoff - 1))
    plan = Plan(multi_poking=MultiPokingPlan(pokes=pokes, sensitivities=shape.sensitivities))
    return priced(plan, finest * shape.sensitivity, min([*rates, finest]) * shape.sensitivity)


def _poke(rate: Epsilon, bins: int, risk: float, target: Iceberg) -> Poke:
    margin = _margin(rate=float(rate), bins=bins, risk=risk, tolerance=target.high - target.low)
    return Poke(
        rate=rate.to_message(),
        high=max(target.low + margin, target.cutoff),
        low=min(target.high - margin, target.cutoff - 1),
    )


def _margin(rate: float, bins: int, risk: float, tolerance: int) -> int:
    """The least noise that may decide a bin wrongly, under the better of the two bounds."""

    def open_often_enough(margin: int) -> bool:
        right = margin - tolerance  # this much noise the other way decides the bin rightly
        not_right = 1 - laplace_tail(rate, right) if right > 0 else laplace_tail(rate, 1 - right)
        wrong = laplace_tail(rate, margin)
        return wrong < risk * (not_right - wrong)

    seldom_wrong = math.ceil(math.log(laplace_tail(rate, 0) / each_of(bins, risk)) / rate)
    return bisect_left(range(seldom_wrong), True, key=open_often_enough)
