"""Shares a query's SPEND, and its chance of failure, among its measurements.

It uses only the translator's prices. So the same query always gets the same accuracy, and a repeat
finds its stored answers.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

from analyzer_service.planner.candidates import PricedMeasurement
from analyzer_service.planner.search import RoundNumbers, first_that
from analyzer_service.query.measurements import EXACT, Measurement
from apexdp._common.limits import MIN_BETA
from apexdp._errors import InvalidQuery
from apexdp._services.epsilon import Epsilon

_ERRORS = RoundNumbers(digits=3)
_WIDEST = 2e11  # of a cell's errors
_LEAST_SHARED_BETA = 1e-9  # below it, a small share would be past what floats can state
# The chances of failure that are tried for an exact answer, if its share of SPEND allows.
_SURER = (MIN_BETA, 1e-9, 1e-6, 1e-4)


class Pricer(NamedTuple):
    """Prices the measurements of one query."""

    price: Callable[[Measurement], PricedMeasurement]
    concentrated: bool  # prices are ρ, and not ε
    mechanism: str = ""  # the one that the analyst named, if any

    def cost(self, priced: PricedMeasurement) -> Epsilon | None:
        """The worst case of the named mechanism if it applies, or else of the cheapest."""
        names = self.mechanism.casefold().split("+")
        named = [each.upper for each in priced.fresh if each.mechanism in names]
        return min(named or [each.upper for each in priced.fresh], default=None)


def with_best_betas(
    measurements: Sequence[PricedMeasurement], beta: Fraction, pricer: Pricer
) -> list[PricedMeasurement]:
    """Measurements whose errors are fixed, priced again so that together they cost the least.

    Each costs about c·ln(1 / its β), so the best shares of β are in proportion to the costs.
    """
    costs = [float(priced.cheapest.upper) for priced in measurements]
    if beta < _LEAST_SHARED_BETA or not sum(costs):
        return list(measurements)
    shares = [max(round(100 * len(costs) * cost / sum(costs)), 1) for cost in costs]
    again = [
        pricer.price(priced.measurement.changed(beta=beta * share / sum(shares)))
        for priced, share in zip(measurements, shares, strict=True)
    ]
    cheaper = all(x.fresh for x in again) and sum(float(x.cheapest.upper) for x in again) < sum(
        costs
    )
    return again if cheaper else list(measurements)


def bought(
    measurements: Sequence[Measurement], spend: Epsilon, *, beta: Fraction, pricer: Pricer
) -> list[PricedMeasurement]:
    """The measurements at the least errors whose worst cases add up to no more than `spend`.

    Each gets a share by its weight. What one does not need goes to the later ones, so counts, which
    are the first to be exact, come first.
    """
    weights = [Fraction(round(100 * each.weight)) for each in measurements]
    even = beta < _LEAST_SHARED_BETA
    betas = [beta / len(weights) if even else beta * each / sum(weights) for each in weights]
    found: dict[int, PricedMeasurement] = {}
    left, weight_left = spend, sum(weights)
    order = [(each.weight, each.request.HasField("measure")) for each in measurements]
    for at in sorted(range(len(weights)), key=order.__getitem__):
        share = Epsilon.at_most(left.exact * weights[at] / weight_left)
        found[at] = _most_accurate(measurements[at], share, beta=betas[at], pricer=pricer)
        left, weight_left = left - (pricer.cost(found[at]) or Epsilon()), weight_left - weights[at]
    return [found[at] for at in range(len(weights))]


def _most_accurate(
    measurement: Measurement, spend: Epsilon, *, beta: Fraction, pricer: Pricer
) -> PricedMeasurement:
    """One measurement at the least whole error, of three digits, that costs at most `spend`."""

    def fits(priced: PricedMeasurement) -> bool:
        return (cost := pricer.cost(priced)) is not None and cost <= spend

    @cache
    def at(error: float) -> PricedMeasurement:
        return pricer.price(measurement.changed(error=error, beta=beta))

    def at_number(number: int) -> PricedMeasurement:
        return at(float(math.ceil(_ERRORS.at(number))))

    # ε is about inversely proportional to the error, and ρ to its square.
    low, high = _ERRORS.number_of(1), _ERRORS.number_of(_WIDEST)
    guess = _ERRORS.number_of(1e4)
    for _ in range(2):
        cost = pricer.cost(priced := at_number(guess))
        ratio = (cost.units if cost else 0) / max(spend.units, 1)
        error = priced.measurement.request.goal.error * ratio ** (0.5 if pricer.concentrated else 1)
        guess = min(max(_ERRORS.number_of(max(error, 1)), low), high)
    number = first_that(lambda number: fits(at_number(number)), low=low, high=high, guess=guess)
    if number is None:
        raise InvalidQuery("This SPEND is too small to buy any answer. Give a larger one.")
    if number == low:
        for chance in [*(Fraction(each) for each in _SURER if each < beta), beta]:
            if fits(
                exact := pricer.price(measurement.changed(error=EXACT, beta=chance, alike=True))
            ):
                return exact
    return at_number(number)
