"""Candidates: each is one mechanism, or one stored answer, that could answer a measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.regions.boxes import EVERYWHERE, region_of
from analyzer_service.ledger.stored_answers import (
    MechanismRun,
    StoredAnswer,
    StoredRun,
    Tightening,
)
from analyzer_service.planner.families import Family
from analyzer_service.planner.keys import bin_keys, with_leftovers_marked
from analyzer_service.query.formulas import Formulas
from analyzer_service.query.measurements import Measurement
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, weight
from apexdp._services.workload import Workload
from apexdp.v1 import analyzer_pb2, schema_pb2, translator_pb2


class Footprint(NamedTuple):
    """Where a workload's bins lie. Each part is empty if the dataset has that saving turned off."""

    keys: list[bytes]  # one for each bin, to find stored answers by
    region: bytes  # the rows that are charged

    @classmethod
    def of(cls, workload: Workload, dataset: schema_pb2.Dataset) -> "Footprint":
        """The footprint of a workload on a dataset."""
        keys = bin_keys(workload) if dataset.reuse else []
        return cls(keys, region_of(workload) if dataset.regions else EVERYWHERE)


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A source of noisy cells for one measurement. Its losses are in the dataset's unit, ε or ρ.

    It is a new run (only `run` is set), a stored answer (only `reuses`), or a tightening (both).
    """

    mechanism: str
    basis: analyzer_pb2.Basis.ValueType
    lower: Epsilon = Epsilon()  # the least that the dataset would newly be charged
    upper: Epsilon = Epsilon()  # and the most
    footprint: Footprint  # of the run, which may have more bins than the measurement
    selects: bool  # the run gives a choice of bins, and no values
    run: MechanismRun | None = None
    tightenable: bool = False  # `run` could be tightened later
    stored: StoredAnswer | None = None  # that is read or tightened
    reuses: StoredRun | None = None  # which of its runs
    extra: Epsilon = Epsilon()  # what this analyst has not yet paid for `reuses`
    family: bytes | None = None  # the range family that it pays for, once that is worth it
    premature: bool = False  # it pays for a range family, before that is worth it

    @property
    def price(self) -> Epsilon:
        """The most that it costs the analyst."""
        return self.upper + self.extra

    @property
    def is_fresh(self) -> bool:
        """Whether it draws new noise for exactly the measurement's bins."""
        return self.basis == analyzer_pb2.BASIS_FRESH

    @property
    def tightening(self) -> Tightening | None:
        """The stored answer that it tightens, if it does."""
        if self.run and self.reuses and self.stored:
            return Tightening(self.stored.id, self.reuses.id)
        return None


@dataclass(frozen=True, kw_only=True)
class PricedMeasurement:
    """A measurement with the translator's prices, which do not depend on the ledger's history."""

    measurement: Measurement
    bins: Sequence[int]  # which of the query's bins it has
    footprint: Footprint
    fresh: list[Candidate]  # one for each mechanism that applies
    sensitivity: int
    mechanisms: dict[str, str]  # every name that exists, with any restriction on its use
    families: Sequence[Family] = ()  # the range families that it belongs to

    @property
    def cheapest(self) -> Candidate:
        """The fresh candidate with the lowest worst case."""
        return min(self.fresh, key=lambda candidate: candidate.upper)


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedSplit:
    """One way to answer a query, with each of its measurements priced."""

    measurements: list[PricedMeasurement]
    formulas: Formulas
    lacks_leftovers: bool = False  # another split also has the groups whose key is NULL

    @property
    def list_price(self) -> Epsilon:
        """Its worst case if nothing were reused."""
        return sum((priced.cheapest.upper for priced in self.measurements), Epsilon())


@dataclass(frozen=True, kw_only=True)
class PricedQuery:
    """A compiled query with each of its splits priced."""

    text: str
    dataset: Published
    splits: list[PricedSplit]
    cap: Epsilon | None = None  # the most that its SPEND lets it cost the analyst
    independent: bool = False  # the analyst wants noise that no other answer shares


def price(
    measurement: Measurement,
    footprint: Footprint,
    *,
    dataset: schema_pb2.Dataset,
    translator: TranslatorClient,
) -> PricedMeasurement:
    """Ask the translator what each mechanism would cost for a measurement.

    Its offers are for one counted row, and are scaled here to all that one person can add. The data
    service works the price out again.
    """
    request = measurement.request
    request.concentrated = concentrated = dataset.delta > 0
    reply = translator.translate(request)
    footprint = footprint._replace(keys=with_leftovers_marked(footprint.keys, request))
    person_weight = weight(
        request.measure if request.HasField("measure") else None, dataset.person.max_rows or 1
    )
    fresh = []
    for offer in reply.offers:
        # A mechanism that stops early loses less ε, but not less ρ.
        least = offer.epsilon_upper if concentrated else offer.epsilon_lower
        lower, upper = (
            charge(loss, person_weight, concentrated=concentrated, rho_divisor=offer.rho_divisor)
            for loss in (Epsilon.parse(least.decimal), Epsilon.parse(offer.epsilon_upper.decimal))
        )
        fresh.append(
            Candidate(
                mechanism=offer.mechanism,
                basis=analyzer_pb2.BASIS_FRESH,
                lower=lower,
                upper=upper,
                footprint=footprint,
                selects=measurement.selects,
                run=MechanismRun(request, offer.plan),
                tightenable=offer.tightenable,
            )
        )
    return PricedMeasurement(
        measurement=measurement,
        bins=range(len(request.workload.bins)),
        footprint=footprint,
        fresh=fresh,
        sensitivity=reply.sensitivity,
        mechanisms={each.name: each.restriction for each in reply.mechanisms},
    )


def price_for_bins(
    measurement: Measurement,
    chosen: Sequence[int],
    *,
    dataset: schema_pb2.Dataset,
    translator: TranslatorClient,
) -> PricedMeasurement:
    """Price a dependent measurement for only the bins that were chosen. Fewer bins cost less."""
    request = translator_pb2.TranslateRequest()
    request.CopyFrom(measurement.request)
    request.workload.bins[:] = [measurement.request.workload.bins[index] for index in chosen]
    narrowed = replace(measurement, request=request, bins_from=None)
    footprint = Footprint.of(Workload.from_message(request.workload), dataset)
    priced = price(narrowed, footprint, dataset=dataset, translator=translator)
    return replace(priced, bins=chosen)
