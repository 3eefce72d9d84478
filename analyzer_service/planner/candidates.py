"""One step of a query, and the ways to get its noise."""

from dataclasses import dataclass
from typing import NamedTuple

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger.regions.boxes import EVERYWHERE, region_of
from analyzer_service.ledger.stored_answers import Level, StoredAnswer
from analyzer_service.planner.keys import bin_keys
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, weight
from apexdp._services.workload import Workload
from apexdp.v1 import analyzer_pb2, plan_pb2, schema_pb2, translator_pb2, workload_pb2


class Binned(NamedTuple):
    """What the savings need to know of a workload. Each part is empty if its saving is off."""

    keys: list[bytes]
    region: bytes

    @classmethod
    def of(cls, message: workload_pb2.Workload, dataset: schema_pb2.Dataset) -> "Binned":
        if not (dataset.reuse or dataset.regions):
            return cls([], EVERYWHERE)
        workload = Workload.from_message(message)
        keys = bin_keys(workload) if dataset.reuse else []
        return cls(keys, region_of(workload) if dataset.regions else EVERYWHERE)


@dataclass(frozen=True)
class Way:
    """Its losses are what the dataset would newly be charged, in its currency."""

    mechanism: str
    basis: analyzer_pb2.Basis.ValueType
    lower: Epsilon
    upper: Epsilon
    bins: Binned | StoredAnswer  # of the run, which may have more than the query
    selects: bool  # the run gives chosen bins, and no values
    run: tuple[translator_pb2.TranslateRequest, plan_pb2.Plan] | None  # None if it is stored
    level: Level | None = None  # that is served or tightened
    extra: Epsilon = Epsilon()  # what the analyst has not yet paid for that level
    family: bytes | None = None  # set if single ranges have cost as much as this does
    premature: bool = False  # it pays for a family, and single ranges have not cost that much

    @property
    def price(self) -> Epsilon:
        """The most that it costs the caller."""
        return self.upper + self.extra


@dataclass(frozen=True)
class Task:
    request: translator_pb2.TranslateRequest
    bins: Binned
    fresh: list[Way]
    sensitivity: int

    @property
    def cheapest(self) -> Way:
        return min(self.fresh, key=lambda way: way.upper)


def task_of(
    request: translator_pb2.TranslateRequest,
    bins: Binned,
    dataset: schema_pb2.Dataset,
    translator: TranslatorClient,
) -> Task:
    """Offers are priced for one counted row. The data service prices the plan again."""
    request.concentrated = concentrated = dataset.delta > 0
    reply = translator.translate(request)
    measure = request.measure if request.HasField("measure") else None
    rows, selects = weight(measure, dataset.person.max_rows or 1), selecting(request)
    fresh = []
    for offer in reply.offers:
        least = offer.epsilon_upper if concentrated else offer.epsilon_lower  # ρ has no refund
        lower, upper = (
            charge(offer.plan, Epsilon.parse(loss.decimal), rows, concentrated=concentrated)
            for loss in (least, offer.epsilon_upper)
        )
        name = offer.plan.WhichOneof("mechanism") or ""
        run, basis = (request, offer.plan), analyzer_pb2.BASIS_FRESH
        fresh.append(
            Way(
                mechanism=name.replace("quantile", "cut"),
                basis=basis,
                lower=lower,
                upper=upper,
                bins=bins,
                selects=selects,
                run=run,
            )
        )
    return Task(request, bins, fresh, sensitivity=reply.sensitivity)


def selecting(request: translator_pb2.TranslateRequest) -> bool:
    return request.goal.WhichOneof("selection") is not None


def narrowed(
    request: translator_pb2.TranslateRequest, chosen: list[int]
) -> translator_pb2.TranslateRequest:
    """The same request about only some of its bins."""
    fewer = translator_pb2.TranslateRequest()
    fewer.CopyFrom(request)
    fewer.workload.bins[:] = [request.workload.bins[index] for index in chosen]
    return fewer
