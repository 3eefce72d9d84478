"""Runs a reserved plan: each measurement in order, on the data service or from the cache.

Privacy rests on this module sending the data service only runs that the reservation covers. It
shows nothing to the analyst: its caller does that, after settling.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from analyzer_service.backends import DataClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.execution.sizes import declared_size
from analyzer_service.ledger.datasets import Guarantee, Published
from analyzer_service.ledger.reservations import Reservation
from analyzer_service.planner.candidates import Candidate, PricedMeasurement
from analyzer_service.planner.extraction import cells_from
from analyzer_service.planner.plans import PlannedMeasurement, QueryPlan
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.values import chosen_bins
from apexdp._common.limits import MAX_LOAD_SECONDS
from apexdp._common.schema import pads_replies
from apexdp._errors import ApexError, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2

# The data service stops a padded run itself. This only ends the wait for one that hangs.
_PADDED_TIMEOUT = MAX_LOAD_SECONDS


@dataclass
class PlanResult:
    """What running a plan gave. Its charge is in the reservation."""

    cells: dict[int, NoisyCells]  # for each of the query's measurements, by index
    # What ran or was read, to be put in the cache.
    finished: list[tuple[PlannedMeasurement, data_pb2.RunPlanResponse]] = field(
        default_factory=list
    )
    list_price: Epsilon = Epsilon()  # what it would have cost if nothing were reused


@dataclass(frozen=True, kw_only=True)
class Runner:
    """Runs one plan under its reservation."""

    data: DataClient
    overruns: Overruns
    dataset: Published
    analyst: str
    reservation: Reservation
    deadline: float  # a reading of `time.monotonic`, for runs that are not padded
    # Prices a dependent measurement again, once its bins are known.
    for_bins: Callable[[PricedMeasurement, Sequence[int]], PricedMeasurement]

    def run(self, plan: QueryPlan, measurement_count: int) -> PlanResult:
        """The noisy cells of a query with so many measurements. One that is skipped has none."""
        result = PlanResult(dict.fromkeys(range(measurement_count), NoisyCells()))
        for index, planned in plan.measurements.items():
            list_price = planned.list_price
            if selection := planned.priced.measurement.bins_from:
                chosen = chosen_bins(selection, result.cells)
                if not chosen and not planned.candidate.reuses:  # reuse is paid for in any case
                    continue
                narrowed = self._narrowed(planned.priced, chosen)
                list_price = (narrowed or planned.priced).cheapest.upper if chosen else Epsilon()
                planned = planned.on_fewer_bins(narrowed) if narrowed else planned
            response, loss = self._measure(planned.candidate)
            result.finished.append((planned, response))
            result.cells[index] = cells_from(planned, response)
            result.list_price += loss if planned.candidate.is_fresh else list_price
        return result

    def _narrowed(self, priced: PricedMeasurement, chosen: list[int]) -> PricedMeasurement | None:
        """A measurement priced for only the chosen bins, if those are fewer and that succeeds."""
        if 0 < len(chosen) < len(priced.bins):
            with suppress(ApexError):
                return self.for_bins(priced, chosen)
        return None

    def _measure(self, candidate: Candidate) -> tuple[data_pb2.RunPlanResponse, Epsilon]:
        """A candidate's noisy response, and the loss that getting it caused."""
        reservation, reused = self.reservation, candidate.reuses.id if candidate.reuses else 0
        if candidate.run is None:
            return reservation.stored[reused], Epsilon()
        reservation.require_room(candidate.upper)
        (asked, plan), description = candidate.run, self.dataset.description
        request = data_pb2.RunPlanRequest(
            table_id=self.dataset.table_id,
            workload=asked.workload,
            plan=plan,
            measure=asked.measure if asked.HasField("measure") else None,
            concentrated=asked.concentrated,
            tightens=reservation.coarse_runs.get(reused),
            reserved=candidate.upper.to_message(),
            entry=reservation.entry,
            asked_at=reservation.asked_at,
            dataset=self.dataset.key,
            caller=self.analyst,
            delta=description.delta,
            person=Guarantee.of(description).person,
            declared=declared_size(description),
            unpadded=not pads_replies(description),
        )
        response = self._send(request)
        return response, reservation.add_loss(response, candidate.upper)

    def _send(self, request: data_pb2.RunPlanRequest) -> data_pb2.RunPlanResponse:
        """Call the data service, and record whether the run kept to its padded time.

        A padded run ignores the deadline: whether it met one would depend on the rows.
        """
        if request.unpadded:
            return self.data.run(request, max(self.deadline - time.monotonic(), 0.001))
        try:
            response = self.data.run(request, _PADDED_TIMEOUT)
        except QueryForfeited:  # a failure, like an overrun, may depend on the rows
            self.overruns.record_run(self.analyst, self.dataset.key, overran=True)
            raise
        self.overruns.record_run(self.analyst, self.dataset.key, overran=response.overran)
        response.ClearField("overran")
        return response
