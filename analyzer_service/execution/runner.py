"""Runs a reserved plan: its measurements, on the data service or from the cache.

Privacy rests on this module sending the data service only runs that the reservation covers. It
shows nothing to the analyst: its caller does that, after settling.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from analyzer_service.backends import DataClient
from analyzer_service.execution.calls import in_calls, request_for, responses_in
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


class _Ready(NamedTuple):
    """A measurement whose bins are known."""

    place: int  # its index in the query
    planned: PlannedMeasurement
    list_price: Epsilon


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
        """The noisy cells of a query with so many measurements. One that is skipped has none.

        The measurements that depend on no other run together, and then all the rest do.
        """
        result = PlanResult(dict.fromkeys(range(measurement_count), NoisyCells()))
        independent = [
            _Ready(index, planned, planned.list_price)
            for index, planned in plan.measurements.items()
            if not planned.priced.measurement.bins_from
        ]
        self._measure(independent, result)
        self._measure(list(self._dependent(plan, result.cells)), result)
        return result

    def _dependent(self, plan: QueryPlan, cells: dict[int, NoisyCells]) -> Iterator[_Ready]:
        """The measurements that take their bins from others' cells, unless they get no bin."""
        for index, planned in plan.measurements.items():
            if selection := planned.priced.measurement.bins_from:
                chosen = chosen_bins(selection, cells)
                if not chosen and not planned.candidate.reuses:  # reuse is paid for in any case
                    continue
                narrowed = self._narrowed(planned.priced, chosen)
                list_price = (narrowed or planned.priced).cheapest.upper if chosen else Epsilon()
                planned = planned.on_fewer_bins(narrowed) if narrowed else planned
                yield _Ready(index, planned, list_price)

    def _narrowed(self, priced: PricedMeasurement, chosen: list[int]) -> PricedMeasurement | None:
        """A measurement priced for only the chosen bins, if those are fewer and that succeeds."""
        if 0 < len(chosen) < len(priced.bins):
            with suppress(ApexError):
                return self.for_bins(priced, chosen)
        return None

    def _measure(self, ready: Sequence[_Ready], result: PlanResult) -> None:
        """Get some measurements' noisy responses, and add them and their prices to the result."""
        candidates = [each.planned.candidate for each in ready]
        runs = [candidate for candidate in candidates if candidate.run]
        ran = iter([each for some in in_calls(runs) for each in self._call(some)])
        for (index, planned, list_price), candidate in zip(ready, candidates, strict=True):
            if candidate.run is None and candidate.reuses:
                response, loss = self.reservation.stored[candidate.reuses.id], Epsilon()
            else:
                response, loss = next(ran)
            result.finished.append((planned, response))
            result.cells[index] = cells_from(planned, response)
            result.list_price += loss if candidate.is_fresh else list_price

    def _call(
        self, candidates: Sequence[Candidate]
    ) -> list[tuple[data_pb2.RunPlanResponse, Epsilon]]:
        """Run candidates in one call. Returns each one's noisy response and the loss it caused."""
        reservation, description = self.reservation, self.dataset.description
        reserved = sum((candidate.upper for candidate in candidates), Epsilon())
        reservation.require_room(reserved)
        request = request_for(candidates, reservation.coarse_runs)
        request.MergeFrom(
            data_pb2.RunPlanRequest(
                table_id=self.dataset.table_id,
                reserved=reserved.to_message(),
                entry=reservation.entry,
                asked_at=reservation.asked_at,
                dataset=self.dataset.key,
                caller=self.analyst,
                delta=description.delta,
                person=Guarantee.of(description).person,
                declared=declared_size(description),
                unpadded=not pads_replies(description),
            )
        )
        return [
            (response, reservation.add_loss(response, candidate.upper))
            for response, candidate in zip(
                responses_in(self._send(request)), candidates, strict=True
            )
        ]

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
