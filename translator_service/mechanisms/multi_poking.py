"""Ever finer looks at an iceberg query, which stop once every bin is decided.

A bin is wrong only if, at some poke, its noise carries it from its own side of the tolerance to
the other side's bar. Each poke's bars make that as unlikely as its share of the bin's failure
rate, and bins fail independently.

The pokes' rates rise by equal ratios, so stopping one poke late always wastes the same share. The
last poke sets the reservation, so it gets the largest share of the failure rate.
"""

import math

from apexdp._epsilon import Epsilon
from apexdp.v1.plan_pb2 import MultiPokingPlan, Plan, Poke
from translator_service.calibration import LEAST_RATE, each_of, laplace_tail, least_rate
from translator_service.offers import Offer, priced
from translator_service.shape import Shape
from translator_service.target import Iceberg, Target

_EARLY_POKES = 19
_LAST_SHARE = 1 / 3
_REACH = 16  # the last poke's rate over the first's


def offer(shape: Shape, target: Target) -> Offer | None:
    if not isinstance(target, Iceberg):
        return None
    risk = each_of(shape.bins, target.beta)
    finest = least_rate(lambda rate: laplace_tail(rate, target.margin), risk * _LAST_SHARE)
    # Nested counts usually pass near the threshold, where early pokes decide nothing. A hopeful
    # ε_l would only keep `cut` from being chosen.
    nested = shape.nesting is not None and shape.sensitivity > 1
    reach = min(_REACH, shape.sensitivity) if nested else _REACH
    early = {
        max(Epsilon(round(finest.units * reach ** (-step / _EARLY_POKES))), LEAST_RATE)
        for step in range(1, _EARLY_POKES + 1)
    }
    rates = sorted(early - {finest})
    pokes = [_poke(rate, risk * (1 - _LAST_SHARE) / _EARLY_POKES, target) for rate in rates]
    pokes.append(Poke(rate=finest.to_message(), high=target.cutoff, low=target.cutoff - 1))
    plan = Plan(multi_poking=MultiPokingPlan(pokes=pokes, sensitivities=shape.sensitivities))
    return priced(plan, finest * shape.sensitivity, min([*rates, finest]) * shape.sensitivity)


def _poke(rate: Epsilon, risk: float, target: Iceberg) -> Poke:
    margin = math.ceil((1e-9 - math.log(risk / laplace_tail(float(rate), 0))) / float(rate))
    return Poke(
        rate=rate.to_message(),
        high=max(target.low + margin, target.cutoff),
        low=min(target.high - margin, target.cutoff - 1),
    )
