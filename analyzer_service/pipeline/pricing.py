"""Splits a logical query, and prices each split's measurements."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeAlias

from analyzer_service.backends import TranslatorClient
from analyzer_service.language.binding.logical import LogicalQuery
from analyzer_service.language.compiler import split_query
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.planner import spending
from analyzer_service.planner.candidates import (
    Footprint,
    PricedMeasurement,
    PricedQuery,
    PricedSplit,
    price,
)
from analyzer_service.planner.families import families_of
from analyzer_service.query.measurements import Measurement, Split
from apexdp._errors import InvalidQuery
from apexdp._services.cells import is_countable
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import MalformedWorkload, Workload
from apexdp.v1 import workload_pb2

# A query's footprints, by the bytes of each workload's message. Since they are found by the very
# bins that would run, no mistake in the compiler can get the wrong rows charged.
Footprints: TypeAlias = dict[bytes, Footprint]


@dataclass(frozen=True, kw_only=True)
class Pricing:
    """Prices one query."""

    dataset: Published
    translator: TranslatorClient
    footprints: Footprints  # those that are known. More are added
    cap: Epsilon | None  # its SPEND, in the dataset's unit of privacy loss
    mechanism: str = ""  # the one that the analyst named, if any

    def priced(self, logical: LogicalQuery) -> PricedQuery:
        """The query with its splits priced. It raises `InvalidQuery` if none can be measured."""
        spend = 0.0
        if logical.accuracy.follows_spend:
            if not self.cap:
                raise InvalidQuery("This SPEND is too small to buy any answer. Give a larger one.")
            spend = max(LossUnit(self.dataset.description.delta).as_epsilon(self.cap), 1e-18)
        splits, refusal = [], None
        for split in split_query(logical, spend):
            try:
                splits.append(self._split(split, logical))
            except InvalidQuery as error:  # its leftover bins may be what goes past a limit
                refusal = error
        if refusal and not splits:
            raise refusal
        return PricedQuery(text=logical.text, dataset=self.dataset, splits=splits, cap=self.cap)

    def _split(self, split: Split, logical: LogicalQuery) -> PricedSplit:
        beta = 1 - Fraction(repr(logical.accuracy.confidence))
        pricer = spending.Pricer(self._price, self.dataset.description.delta > 0, self.mechanism)
        if logical.accuracy.follows_spend and self.cap:
            found = spending.bought(split.measurements, self.cap, beta=beta, pricer=pricer)
        else:
            found = [self._price(each) for each in split.measurements]
            if not all(priced.fresh for priced in found):
                raise InvalidQuery("No mechanism can meet this accuracy. Give a larger ERROR.")
            if len(found) > 1 and not split.formulas.selection:
                found = spending.with_best_betas(found, beta, pricer)
        return PricedSplit(
            measurements=[
                replace(each, families=families_of(each.measurement, self.dataset))
                for each in found
            ],
            formulas=split.formulas,
            lacks_leftovers=split.lacks_leftovers,
        )

    def _price(self, measurement: Measurement) -> PricedMeasurement:
        bins, description = measurement.request.workload, self.dataset.description
        if (key := bins.SerializeToString(deterministic=True)) not in self.footprints:
            self.footprints[key] = Footprint.of(countable(bins), description)
        footprint = self.footprints[key]
        return price(measurement, footprint, dataset=description, translator=self.translator)


def countable(message: workload_pb2.Workload) -> Workload:
    """Decode a workload. If the data service would refuse to count it, refuse it now, for free."""
    try:
        if is_countable(workload := Workload.from_message(message)):
            return workload
    except MalformedWorkload:
        pass
    raise InvalidQuery(
        "The bins are too intricate to count in bounded time. Use fewer bins, or fewer "
        "levels of AND and OR across columns."
    )
