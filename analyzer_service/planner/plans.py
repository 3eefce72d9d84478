"""A query's plan: one candidate for each of its measurements, all under one reservation.

The message `Plan` is something smaller: the parameters of one mechanism, for one run.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from analyzer_service.ledger.stored_answers import Tightening
from analyzer_service.planner.candidates import Candidate, PricedMeasurement, PricedSplit
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2


@dataclass(frozen=True)
class PlannedMeasurement:
    """A measurement, with the candidate that is to answer it."""

    priced: PricedMeasurement
    candidate: Candidate
    named: bool = False  # the analyst asked for this mechanism by name
    # The same measurement priced for only the chosen bins, if it is known already which they are.
    narrowed: PricedMeasurement | None = None

    @property
    def list_price(self) -> Epsilon:
        """Its worst case if nothing were reused."""
        if self.candidate.is_fresh:
            return self.candidate.upper
        same = (x for x in self.priced.fresh if x.mechanism == self.candidate.mechanism)
        return (next(same, self.priced.cheapest) if self.named else self.priced.cheapest).upper

    @property
    def lower(self) -> Epsilon:
        """The least that it can cost. A dependent one draws no new noise if no bin is chosen."""
        may_be_skipped = self.priced.measurement.bins_from and self.candidate.is_fresh
        return Epsilon() if may_be_skipped else self.candidate.lower

    @property
    def likely_loss(self) -> float:
        """About what it costs the dataset, if a dependent one gets as few bins as it can."""
        measurement, upper = self.priced.measurement, float(self.candidate.upper)
        if not (measurement.bins_from and self.candidate.is_fresh):
            return upper
        bins, beta = len(self.priced.bins), 1 - measurement.request.goal.confidence
        fewest = min(max(measurement.fewest_bins, 1), bins)
        return upper * math.log(fewest / beta) / math.log(bins / beta)

    @property
    def fair_price(self) -> Epsilon:
        """What it costs the analyst, or what new noise would if that is less."""
        fresh = self.narrowed.cheapest.upper if self.narrowed else self.list_price
        return min(fresh, self.candidate.price)

    def on_fewer_bins(self, narrowed: PricedMeasurement) -> "PlannedMeasurement":
        """The same mechanism on only the chosen bins, if it draws new noise and costs no more."""
        planned = self.candidate
        for candidate in narrowed.fresh if planned.is_fresh else ():
            if candidate.mechanism == planned.mechanism and candidate.upper <= planned.upper:
                return replace(self, priced=narrowed, candidate=candidate)
        return self


@dataclass(frozen=True)
class QueryPlan:
    """How to answer one query."""

    split: PricedSplit
    # By index in the split, in the order in which they run. A dependent measurement is left out if
    # it is known that no bin is chosen.
    measurements: dict[int, PlannedMeasurement]

    @cached_property
    def candidates(self) -> list[Candidate]:
        """Each measurement's candidate, in order."""
        return [planned.candidate for planned in self.measurements.values()]

    @property
    def mechanism(self) -> str:
        """The names of its mechanisms, joined by +."""
        return "+".join(candidate.mechanism for candidate in self.candidates)

    @property
    def basis(self) -> analyzer_pb2.Basis.ValueType:
        """Where its noise comes from. It is `stored` only if no measurement draws any.

        Otherwise it is the last, in the enum's order, that applies: fresh, tightened or family.
        """
        bases = {candidate.basis for candidate in self.candidates} - {analyzer_pb2.BASIS_STORED}
        return max(bases, default=analyzer_pb2.BASIS_STORED)

    @property
    def reads_rows(self) -> bool:
        """Whether any measurement runs on the data service, and is not just read from the cache."""
        return any(candidate.run for candidate in self.candidates)

    @property
    def reused(self) -> set[int]:
        """The ids of the stored runs that it reads or tightens."""
        return {candidate.reuses.id for candidate in self.candidates if candidate.reuses}

    @property
    def tightenings(self) -> list[Tightening]:
        """The stored answers that it tightens."""
        return [each for candidate in self.candidates if (each := candidate.tightening)]

    @property
    def lower(self) -> Epsilon:
        """The least that the dataset can be charged."""
        return sum((planned.lower for planned in self.measurements.values()), Epsilon())

    @cached_property
    def bill(self) -> Bill:
        """What must be reserved. Privacy rests on its region covering every run's bins."""
        regions = {each.footprint.region for each in self.candidates if each.upper or each.extra}
        # Measurements that use the same stored answer pay for it once, at the higher price.
        owed = {
            each.stored.id: each.extra
            for each in sorted(self.candidates, key=lambda each: each.extra)
            if each.stored
        }
        return Bill(
            loss=sum((each.upper for each in self.candidates), Epsilon()),
            extra=sum(owed.values(), Epsilon()),
            region=regions.pop() if len(regions) == 1 else EVERYWHERE,
            list_price=sum((each.list_price for each in self.measurements.values()), Epsilon()),
        )

    @property
    def overcharges(self) -> bool:
        """Whether paying for another analyst's stored answer costs more than new noise would.

        One percent more counts as the same price, since rates are rounded.
        """
        bill = self.bill
        fair = sum((planned.fair_price for planned in self.measurements.values()), Epsilon())
        return bool(bill.extra) and (bill.loss + bill.extra) * 100 > fair * 101

    def quote(self, unit: LossUnit) -> analyzer_pb2.MechanismQuote:
        """The least and the most that it costs the analyst, as ε."""
        return analyzer_pb2.MechanismQuote(
            mechanism=self.mechanism,
            epsilon_lower=unit.as_epsilon(self.lower + self.bill.extra),
            epsilon_upper=unit.as_epsilon(self.bill.loss + self.bill.extra),
            basis=self.basis,
        )
