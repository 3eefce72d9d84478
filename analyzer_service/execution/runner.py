"""A reserved option's steps, one after the other. Nothing here is shown before it is settled."""

import time
from contextlib import suppress
from dataclasses import dataclass, field

from analyzer_service.api import descriptions
from analyzer_service.backends import DataClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import datasets, entries, stored_answers
from analyzer_service.ledger.storage.store import Db
from analyzer_service.pipeline.prepared_queries import Priced, Pricing
from analyzer_service.planner import cache, families
from analyzer_service.planner.candidates import Task, Way
from analyzer_service.planner.choice import Option
from analyzer_service.results import answers
from apexdp._common.limits import MAX_LOAD_SECONDS, MAX_RUN_SECONDS
from apexdp._common.schema import pads_replies
from apexdp._errors import ApexError, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2, data_pb2

# The data service stops a padded run itself. This only ends the wait for one that hangs.
_PADDED_TIMEOUT = MAX_LOAD_SECONDS


@dataclass
class Run:
    entry: int
    priced: Priced
    option: Option
    analyst: str
    overruns: Overruns
    charge: Epsilon = Epsilon()  # so far
    listed: Epsilon = Epsilon()  # the same, with no reuse
    read_rows: bool = False  # a step has certainly done so
    _asked_at: str = ""
    _before: dict[int, data_pb2.RunPlanResponse] = field(default_factory=dict)  # by level
    _coarse: dict[int, data_pb2.CoarseRun] = field(default_factory=dict)
    _done: list[tuple[Way, data_pb2.RunPlanResponse]] = field(default_factory=list)

    def prepare(self, db: Db) -> None:
        """In the reservation's transaction: read what is reused, and claim what is tightened."""
        self._asked_at = entries.asked_at(db, self.entry) or ""
        for level in (way.level for way in self.option.ways if way.level):
            outcome = stored_answers.outcome(db, level.id)
            assert outcome is not None
            self._before[level.id] = outcome
        for purchase, number in self.option.tightens:
            recipe, before = stored_answers.recipe(db, purchase, number), self._before[number]
            assert recipe is not None
            measured = before.measurements or before.counts
            self._coarse[number] = data_pb2.CoarseRun(plan=recipe[1], measurements=measured)
            stored_answers.claim(db, purchase, self.entry)

    def answer(self, data: DataClient, pricing: Pricing) -> analyzer_pb2.Answer:
        """The wait comes before settling, or the history would show when the run ended."""
        fixed = self.priced.dataset.description.response_seconds * self.option.reads_rows
        end = time.monotonic() + fixed
        try:
            return self._answer(data, pricing, end if fixed else end + MAX_RUN_SECONDS)
        finally:
            time.sleep(max(end - time.monotonic(), 0))

    def keep(self, db: Db, analyst: str) -> None:
        """In the settling transaction."""
        dataset = self.priced.dataset
        if dataset.description.reuse and datasets.is_current(db, dataset):
            for way, outcome in self._done:
                cache.keep(db, dataset, analyst, way=way, outcome=outcome)
                for family in self.priced.families:
                    families.note(
                        db,
                        family,
                        way,
                        dataset=dataset.key,
                        analyst=analyst,
                        goal=self.option.tasks[0].request.goal,
                        charge=self.charge,
                    )

    def _answer(self, data: DataClient, pricing: Pricing, deadline: float) -> analyzer_pb2.Answer:
        query, option = self.priced.query, self.option
        outcome = self._step(task=option.tasks[0], way=option.ways[0], data=data, deadline=deadline)
        fresh = option.ways[0].basis == analyzer_pb2.BASIS_FRESH
        self.listed = self.charge if fresh else option.first_listed
        chosen = answers.chosen(query, outcome)
        about = list(range(len(query.labels)))
        if len(query.steps) == 2:
            outcome, about = data_pb2.RunPlanResponse(), []
            if len(option.ways) == 2 and (chosen or option.ways[1].level):
                fewer, before = self._on_chosen(chosen, pricing), self.charge
                task, way, about = self._second(chosen, fewer)
                outcome = self._step(task, way, data, deadline=deadline)
                if way.basis == analyzer_pb2.BASIS_FRESH:
                    self.listed += self.charge - before
                elif chosen:
                    self.listed += (fewer or task).cheapest.upper
        values = {}
        if query.steps[-1].reports:
            values = dict(zip(about, query.steps[-1].read(outcome.counts), strict=True))
        return answers.answer(query, chosen, values)

    def _on_chosen(self, chosen: list[int], pricing: Pricing) -> Task | None:
        """The second step priced for only the chosen bins, if it is not yet and can be."""
        if not self.option.narrowed and 0 < len(chosen) < len(self.priced.query.labels):
            with suppress(ApexError):
                return pricing.on_chosen(self.priced, chosen)
        return None

    def _second(self, chosen: list[int], fewer: Task | None) -> tuple[Task, Way, list[int]]:
        """The second step, and the bins that it is about. Fewer bins cost less."""
        task, way = self.option.tasks[1], self.option.ways[1]
        if self.option.narrowed:
            return task, way, chosen
        if fewer and way.basis == analyzer_pb2.BASIS_FRESH:
            same = [x for x in fewer.fresh if x.mechanism == way.mechanism and x.upper <= way.upper]
            if same:
                return fewer, same[0], chosen
        return task, way, list(range(len(self.priced.query.labels)))

    def _step(
        self, task: Task, way: Way, data: DataClient, deadline: float
    ) -> data_pb2.RunPlanResponse:
        level, loss = way.level.id if way.level else 0, Epsilon()
        if way.run is None:
            outcome = self._before[level]
        else:
            asked, plan = way.run
            request = data_pb2.RunPlanRequest(
                table_id=self.priced.dataset.table_id,
                workload=asked.workload,
                plan=plan,
                reserved=way.upper.to_message(),
                entry=self.entry,
                measure=asked.measure if asked.HasField("measure") else None,
                concentrated=asked.concentrated,
                tightens=self._coarse.get(level),
            )
            outcome = self._send(request, data, deadline)
            self.read_rows, loss = True, Epsilon.parse(outcome.epsilon.decimal)
            if loss > way.upper:
                raise ValueError("The data service lost more than was reserved.")
        self.charge += loss
        self._done.append((way, outcome))
        return cache.answering(way, outcome, task)

    def _send(
        self, request: data_pb2.RunPlanRequest, data: DataClient, deadline: float
    ) -> data_pb2.RunPlanResponse:
        """Run a plan on the data service, and record whether it kept to its padded time.

        A padded run ignores `deadline`: whether it met one would depend on the rows.
        """
        key, description = self.priced.dataset.key, self.priced.dataset.description
        request.dataset, request.caller = key, self.analyst
        request.asked_at, request.delta = self._asked_at, description.delta
        request.person = datasets.Guarantee.of(description).person
        request.declared.CopyFrom(descriptions.declared_size(description))
        if not pads_replies(description):
            request.unpadded = True
            return data.run(request, max(deadline - time.monotonic(), 0.001))
        try:
            outcome = data.run(request, _PADDED_TIMEOUT)
        except QueryForfeited:  # a failure, like an overrun, may depend on the rows
            self.overruns.record_run(self.analyst, key, overran=True)
            raise
        self.overruns.record_run(self.analyst, key, overran=outcome.overran)
        outcome.ClearField("overran")
        return outcome
