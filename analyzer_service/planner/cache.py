"""The cache: finds stored answers that can serve a measurement, and stores new ones.

An analyst picks the next query after seeing the noise, and could pick the bins where it is worst.
So a stored answer is only ever served under an error bound that covers all of its bins at once.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger import stored_answers
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.ledger.stored_answers import StoredAnswer, StoredRun, Tightening
from analyzer_service.planner.candidates import Candidate, Footprint, PricedMeasurement, price
from analyzer_service.planner.keys import NO_ROW_KEY, signature
from analyzer_service.query.measurements import Measurement
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import tightens
from apexdp.v1 import analyzer_pb2, data_pb2, query_pb2

_MOST_USED = 8  # stored answers that are considered for one measurement
_MOST_REPRICED = 2  # of those, that the translator is asked about


@dataclass(frozen=True, kw_only=True)
class Cache:
    """The stored answers of one dataset, as one analyst can use them."""

    ledger: Store
    translator: TranslatorClient
    dataset: Published
    analyst: str

    def candidates(self, priced: PricedMeasurement) -> list[Candidate]:
        """The stored answers that are accurate enough, or that can be tightened until they are."""
        request = priced.measurement.request
        goal, found = request.goal, []
        if priced.measurement.selects:
            for answer in self._with_all_bins(priced, selects=True):
                if goal.HasField("threshold") or _has_same_top(answer, priced):
                    found += self._accurate_enough(answer, goal, whole=False, selects=True)
        # Counts within α decide a threshold, and counts within α/2 decide a top k.
        error = goal.error / 2 if goal.HasField("limit") else goal.error
        needed, too_coarse = query_pb2.Goal(error=error, confidence=goal.confidence), []
        whole = not request.HasField("quantile")
        for answer in self._with_all_bins(priced, selects=False):
            served = self._accurate_enough(answer, needed, whole=whole, selects=False)
            found += served
            too_coarse += [] if served else [answer]
        if all(candidate.extra for candidate in found):  # none is free for this analyst
            for answer in too_coarse[:_MOST_REPRICED]:
                found += self._repriced(answer, needed, priced.measurement)
        return found

    def _with_all_bins(self, priced: PricedMeasurement, *, selects: bool) -> list[StoredAnswer]:
        """The newest few stored answers that have every one of a measurement's bins."""
        sought = signature(self.dataset.table_id, priced.measurement.request, selects=selects)
        keys = priced.footprint.keys
        with self.ledger.reading() as db:
            likely = stored_answers.likely(db, signature=sought, keys=keys, analyst=self.analyst)
        # Long lists are compared with the ledger unlocked, so that a quote holds up nobody.
        return list(islice((x for x in likely if set(x.keys).issuperset(keys)), _MOST_USED))

    def _accurate_enough(
        self, answer: StoredAnswer, goal: query_pb2.Goal, *, whole: bool, selects: bool
    ) -> list[Candidate]:
        """At most one candidate: of the runs that meet a goal, the cheapest, then the finest.

        If the noise is `whole`, as on counts, an error bound of 9.5 asks the same as one of 10.
        """
        most = math.ceil(goal.error) if whole else goal.error
        enough = [
            self._as_stored(answer, run, selects=selects)
            for run in reversed(answer.runs)
            if run.error <= most and run.confidence >= goal.confidence
        ]
        return sorted(enough, key=lambda candidate: candidate.extra)[:1]

    def _as_stored(self, answer: StoredAnswer, run: StoredRun, *, selects: bool) -> Candidate:
        """The dataset pays nothing more. An analyst pays for what they have not paid for before."""
        return Candidate(
            mechanism=answer.mechanism,
            basis=analyzer_pb2.BASIS_STORED,
            footprint=Footprint(answer.keys, answer.region),
            stored=answer,
            selects=selects,
            reuses=run,
            extra=Epsilon() if self.analyst == OWNER else run.loss.less(answer.paid),
        )

    def _repriced(
        self, answer: StoredAnswer, needed: query_pb2.Goal, measurement: Measurement
    ) -> list[Candidate]:
        """At most one candidate, from pricing all of a stored answer's bins at a new goal.

        The stored noise may turn out to be fine enough, since a wider error can make up for a
        higher confidence. Otherwise it is tightened, if it can be.
        """
        newest, description = answer.runs[-1], self.dataset.description
        with self.ledger.reading() as db:
            old = stored_answers.last_run(db, Tightening(answer.id, newest.id))
            unclaimed = stored_answers.can_tighten(db, Tightening(answer.id, newest.id))
        if old is None:
            return []
        old.request.goal.CopyFrom(needed)
        may_tighten = unclaimed and not (description.delta or old.request.measure.paired)
        stored = self._as_stored(answer, newest, selects=False)
        priced = price(
            replace(measurement, request=old.request),
            Footprint([], answer.region),
            dataset=description,
            translator=self.translator,
        )
        for new in priced.fresh:
            assert new.run is not None
            if tightens(old.plan, new.run.plan):
                return [stored]
            if may_tighten and tightens(new.run.plan, old.plan):
                more = new.upper - newest.loss
                tightened = replace(stored, run=new.run, tightenable=new.tightenable)
                return [
                    replace(tightened, basis=analyzer_pb2.BASIS_TIGHTENED, lower=more, upper=more)
                ]
        return []


def _has_same_top(answer: StoredAnswer, priced: PricedMeasurement) -> bool:
    """Whether the k-th highest value of a stored answer's bins is that of a measurement's bins.

    The top k of some bins say nothing about the top k of fewer, unless the others can hold no row
    and no value is below their 0.
    """
    request, keys = priced.measurement.request, priced.footprint.keys
    stored, wanted = Counter(answer.keys), Counter(keys)
    never_negative = request.measure.least >= 0
    fewer_empty = wanted[NO_ROW_KEY] <= stored[NO_ROW_KEY]
    if never_negative and fewer_empty and request.goal.limit < len(keys):
        del stored[NO_ROW_KEY], wanted[NO_ROW_KEY]
    return stored == wanted


def store(
    db: Db,
    candidate: Candidate,
    response: data_pb2.RunPlanResponse,
    *,
    dataset: Published,
    analyst: str,
) -> None:
    """Store a candidate's response if it is new, and record that the analyst has paid for it."""
    loss = candidate.reuses.loss if candidate.reuses else Epsilon()
    answer = candidate.stored.id if candidate.stored else 0
    if run := candidate.run:
        loss += Epsilon.parse(response.epsilon.decimal)
        answer = answer or stored_answers.add(
            db,
            dataset=dataset.key,
            signature=signature(dataset.table_id, run.request, selects=candidate.selects),
            mechanism=candidate.mechanism,
            keys=candidate.footprint.keys,
            region=candidate.footprint.region,
            family=candidate.family is not None,
        )
        stored_answers.add_run(
            db, answer, run=run, result=response, loss=loss, tightenable=candidate.tightenable
        )
    if analyst != OWNER:
        stored_answers.record_payment(db, answer, analyst=analyst, paid=loss)
