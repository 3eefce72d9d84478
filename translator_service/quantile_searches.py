"""Calibration of what is drawn for one bin's quantiles. docs/mechanisms.md has the derivations.

A draw gives each outcome the weight exp(−λ × penalty), where λ = rate / 2m and m = max(q, 1 − q).
The bounds rest on one fact. Where the ranks cross the draw's aim, two neighbouring outcomes have
the penalties −d and d, so together they weigh at least 2.

`risk` is the chance with which anything about one bin may fail.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from scipy.special import expit

from apexdp._services.epsilon import Epsilon
from apexdp.v1 import plan_pb2 as pb
from translator_service import calibration

WHOLE = 10**6  # ranks and shares are in millionths
_GREATEST_MARGIN = 10**18
# Errors can differ by a millionth of a rank. Telling those apart takes rates of up to 1e9.
_DECADES = 21
_EXACT_RISK = 1e-9  # an answer that is called exact should be, whatever the confidence
_RARER = 100  # an empty bin gets a value up to this many times less often than it may
_TAIL = 900_000  # an m from which few values may lie beyond the quantile
_FEWEST_SLOTS = 5  # on a smaller grid, the outcome "no slot" costs more than the plain price


@dataclass(frozen=True, kw_only=True)
class QuantileTarget:
    """Quantiles are wanted in each bin. One that is more than `alpha` ranks off is a failure.

    So is an interval that misses its quantile, and a value for a bin that has none.
    """

    beta: float
    alpha: float
    quantile: pb.Quantile
    concentrated: bool  # the price is to be least in ρ


@dataclass(frozen=True, kw_only=True)
class Searches:
    """Makes the searches for one request's quantiles, on a grid of so many slots."""

    quantile: pb.Quantile
    slots: int
    concentrated: bool

    @property
    def radii(self) -> list[int]:
        """The radii that an interval can have. Each is about a quarter more than the one before."""
        radii = [0]
        while (wider := radii[-1] + 1 + radii[-1] // 4) < self.slots - 1:
            radii.append(wider)
        return radii

    def loss(self, search: pb.QuantileSearch) -> Epsilon:
        """What a search loses for one bin, as the data service states it."""
        messages = [rate for draw in search.draws for rate in (draw.rate, draw.radius_rate)]
        *rates, counting = (_exact(each) for each in (*messages, search.count_rate))
        if self.concentrated:
            return Epsilon.root(sum(rate**2 for rate in rates) + (2 * counting) ** 2)
        return Epsilon.cost(sum(rates) + counting)

    def exact(self, risk: float) -> pb.QuantileSearch:
        """Finds the very values that SQL reads, and their number.

        The right slot has a penalty of at most −1/2, and each of the others at least 1/2.
        """
        aims = [
            (each.millionths, shift) for each in self.quantile.wanted for shift in _shifts(each)
        ]
        risk = min(risk, _EXACT_RISK) / (len(aims) + 1)
        rate = _at_least(2 * math.log(self.slots / risk)).to_message()
        return pb.QuantileSearch(
            draws=[
                pb.QuantileDraw(rate=rate, millionths=share, exact_shift=shift)
                for share, shift in aims
            ],
            count_rate=_at_least(math.log(2 / risk)).to_message(),
            least_count=1,
        )

    def within(self, alpha: float, risk: float) -> pb.QuantileSearch:
        """Finds each quantile to within `alpha` ranks."""
        wanted = self.quantile.wanted or [pb.WantedQuantile(millionths=self.quantile.millionths)]
        if not self.quantile.wanted and self.slots < _FEWEST_SLOTS:
            return self._with_count(self.quantile.millionths, alpha, risk)
        draws = [
            self._extreme(each.millionths, alpha, risk / len(wanted))
            if each.kind in (pb.QUANTILE_KIND_MINIMUM, pb.QUANTILE_KIND_MAXIMUM)
            else self._inner(each.millionths, alpha, risk / len(wanted))
            for each in wanted
        ]
        return pb.QuantileSearch(draws=draws)

    def _extreme(self, share: int, alpha: float, risk: float) -> pb.QuantileDraw:
        """Aims t ranks from the end, halfway to the first rank that is wrong.

        A slot with no row at or beyond it has the penalty t, and one with too many has at least t.
        "No slot" acts as one more slot at the far end.
        """
        half = (math.floor(alpha) + 1) * WHOLE // 2
        rate = _at_least(2 * math.log((self.slots + 1) / (2 * risk)) * WHOLE / half)
        return pb.QuantileDraw(
            rate=rate.to_message(), millionths=share, inset=half, floor=half, empty=half
        )

    def _inner(self, share: int, alpha: float, risk: float) -> pb.QuantileDraw:
        """A quantile with an interval, or no slot for a bin so small that any slot would do.

        "No slot" weighs B exp(−λ m n), so it adds B to the wrong slots. In an empty bin the floor
        makes all G slots light beside it. If B (G − 1 + B) ≥ 4G, the floor that is needed for that
        still lets the right slots weigh 2.
        """
        slots, narrow = self.slots, self.quantile.narrow_intervals
        for_radius = risk * (0.5 if narrow else 0.1 if slots >= 8 else 0.03)
        least = (math.sqrt((slots - 1) ** 2 + 16 * slots) - (slots - 1)) / 2
        # A heavier "no slot" costs more, but wins in the bins whose slot would be nearly uniform.
        heavy = max(1.02 * least, slots * (8 if narrow else 0.05))
        wrong = (slots - 1 + heavy) / (2 * _odds(risk - for_radius))
        lead, most, inset = _lead(share, alpha), _most(share), None
        if narrow and most >= _TAIL:
            # Aiming a little inside keeps a small bin's slot from landing far beyond its values.
            inset = math.floor(2 * most * lead / 4)
            lead, most = (2 * most * lead - inset) / (2 * WHOLE), WHOLE
        rate = _at_least(math.log(wrong) / lead)
        decay = float(rate) / (2 * most)
        empty = math.floor(math.log(heavy) / decay)
        needed, ample = (
            math.ceil(math.log(slots / _odds(each)) / decay) - empty + 1
            for each in (risk, risk / _RARER)
        )
        free = math.floor((float(rate) * lead - math.log(2)) / decay) - 1
        floor = max(needed, min(ample, free), 0)
        draw = pb.QuantileDraw(rate=rate.to_message(), millionths=share, floor=floor, empty=empty)
        if inset is not None:
            draw.inset = inset
        spare = self._spare(self._plain_rate(share, alpha, risk), rate.exact)
        if self.quantile.wanted:
            spare = rate.exact * 3 / 2 if narrow else max(spare, rate.exact / 20)
        self._add_radius(draw, spare, for_radius)
        return draw

    def _with_count(self, share: int, alpha: float, risk: float) -> pb.QuantileSearch:
        """For a tiny grid: a noisy count tells empty bins, in which nothing else can fail.

        Either two slots are right, or one is and its penalty is below −α.
        """
        for_radius = 0.1 * risk if risk < 0.3 else 0  # near 1/2, a share would cost too much
        others, odds = max(self.slots - 1, 1), _odds(risk - for_radius)
        wrong = max((others - 1) / (2 * odds), math.sqrt(others / odds))
        rate = _at_least(math.log(wrong) / _lead(share, alpha))
        draw = pb.QuantileDraw(rate=rate.to_message(), millionths=share)
        spare = self._spare(self._plain_rate(share, alpha, risk), rate.exact)
        counting = max(Epsilon.at_most(spare * 3 / 4 / (1 + self.concentrated)), _LEAST)
        self._add_radius(
            draw, self._spare(spare, counting.exact * (1 + self.concentrated)), for_radius
        )
        decay = float(counting)
        least = math.ceil(-math.log(risk * (1 + math.exp(-decay))) / decay * (1 + 1e-9))
        return pb.QuantileSearch(
            draws=[draw], count_rate=counting.to_message(), least_count=max(least, 1)
        )

    def _add_radius(self, draw: pb.QuantileDraw, spare: Fraction, risk: float) -> None:
        """Give a draw an interval at a rate of up to `spare`, unless that is too little for one.

        Slots that miss the true quantile, under either definition, reach less than m past q n.
        """
        rate, most = min(Epsilon.at_most(spare), _GREATEST), _most(draw.millionths)
        if rate >= _LEAST and risk:
            depth = most + 1 + math.log(len(self.radii) / (2 * risk)) * 2 * most / float(rate)
            if depth <= _GREATEST_MARGIN:
                draw.radius_rate.CopyFrom(rate.to_message())
                draw.depth = math.ceil(depth)

    def _plain_rate(self, share: int, alpha: float, risk: float) -> Fraction:
        """The rate of a draw whose right slots are only known to weigh 1, as in release 0.1.0."""
        log_others, lead = math.log(max(self.slots - 1, 1)), _lead(share, alpha)
        return calibration.least_rate(lambda x: expit(log_others - x * lead), risk, _DECADES).exact

    def _spare(self, budget: Fraction, used: Fraction) -> Fraction:
        """The greatest rate that another draw can have, if both together may lose `budget`."""
        if not self.concentrated or used >= budget:
            return max(budget - used, Fraction(0))
        return Epsilon.root(budget**2 - used**2).less(Epsilon(1)).exact


_LEAST, _GREATEST = calibration.LEAST_RATE, Epsilon.parse("1000000000")


def _shifts(wanted: pb.WantedQuantile) -> list[int]:
    """For each value that a quantile is made from: s such that ⌊q n + s⌋ values come before it."""
    if wanted.kind == pb.QUANTILE_KIND_INTERPOLATED:
        return [-wanted.millionths, WHOLE - 1 - wanted.millionths]
    return [-1]


def _most(share: int) -> int:
    """m, in millionths."""
    return max(share, WHOLE - share)


def _lead(share: int, alpha: float) -> float:
    """The least error in ranks that is above `alpha`, over 2m."""
    step = Fraction(math.gcd(share, WHOLE), WHOLE)  # every error is a multiple
    least = float((Fraction(repr(alpha)) // step + 1) * step)
    return least / (2 * max(share / WHOLE, 1 - share / WHOLE))


def _odds(chance: float) -> float:
    return chance / (1 - chance)


def _at_least(rate: float) -> Epsilon:
    """A rate rounded up to six digits, with a margin for the rounding of floats."""
    return calibration.least(lambda each: each >= rate * (1 + 1e-9), _DECADES)


def _exact(rate: pb.Epsilon) -> Fraction:
    return Epsilon.parse(rate.decimal or "0").exact
