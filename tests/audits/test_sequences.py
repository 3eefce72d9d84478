"""Audits of whole sequences: repeats, tightening, and reuse across analysts."""

import itertools

import numpy as np
import pytest

from analyzer_service.planner import cache
from analyzer_service.planner.candidates import price
from apexdp.v1 import analyzer_pb2, data_pb2
from data_service.privacy import noise
from data_service.privacy.mechanisms import laplace
from tests.audits.estimator import caught, epsilon_at_least, failure_at_least, runs
from tests.compiling import bin_query, schema, translated
from tests.inline import Inline
from tests.running import ListTable, run_plan

DATASET = schema(trial="integer", x="integer")


def ladder_bound(name, trials):
    """A lower bound on the loss of counts tightened many times, over their total charge."""
    bins = "x < 1" if name == "laplace" else "x < 1, x < 2"
    prices = [translated(bin_query(bins, f"ERROR {e}"), DATASET) for e in range(12, 4, -1)]
    workload, offers = prices[0][0], [offers[name] for _, offers in prices]
    finest = float(offers[-1].epsilon_upper.decimal)

    def middle(table):
        seen, coarse, paid = [], None, 0
        for offer in offers:
            request = data_pb2.RunPlanRequest(
                workload=workload, plan=offer.plan, reserved=offer.epsilon_upper, tightens=coarse
            )
            outcome = run_plan(request, table)
            measured = outcome.measurements or outcome.counts
            coarse = data_pb2.CoarseRun(plan=offer.plan, measurements=measured)
            seen, paid = [*seen, outcome.counts[0]], paid + float(outcome.epsilon.decimal)
        assert paid == pytest.approx(finest)
        return np.median(seen)

    # Two rows lose twice as much as one, which shows in fewer runs.
    tables = [ListTable(DATASET, [({"x": 0}, rows)]) for rows in (0, 2)]
    sides = [[middle(table) for _ in range(trials)] for table in tables]
    return epsilon_at_least(*sides, [lambda x: x >= 2, lambda x: x >= 3]) / (2 * finest)


@pytest.mark.parametrize("name", ["laplace", "strategy"])
def test_tightening_loses_no_more_than_its_best_accuracy(name):
    assert ladder_bound(name, runs(60)) <= 1


def test_the_audit_catches_fresh_noise_for_the_price_of_the_difference(monkeypatch):
    monkeypatch.setattr(
        laplace, "tighten", lambda draws, fine, *_, **__: noise.laplace(fine, len(draws))
    )
    assert caught(lambda trials: ladder_bound("laplace", trials), 1, 700)


@pytest.fixture
def inline(tmp_path):
    made = Inline(tmp_path / "ledger")
    yield made
    made.ledger.close()


def shared_bound(inline, trials):
    """Two analysts repeat and tighten one count. Each trial is about a row of its own."""
    sides, dataset_lost = [], set()
    for rows in (0, 1):
        made = schema(trial="integer", x="integer")
        made.name = f"t{len(inline.tables)}"
        inline.publish(made, [], allowances={"ann": "1e9", "bob": "1e9"})
        table, seen = list(inline.tables.values())[-1], []
        for trial in range(trials):
            table.rows = [({"trial": trial}, rows)]
            asked = [("ann", 4), ("bob", 4), ("ann", 4), ("bob", 3), ("ann", 3), ("", 5)]
            replies = [
                inline.ask(
                    bin_query(f"trial = {trial}", f"ERROR {error}", made.name), who, "laplace"
                )
                for who, error in asked
            ]
            seen.append([reply.answer.bins[0].value for reply in replies])
        sides.append(seen)
        dataset_lost.add(float(inline.spent(made.name)))
    events = [lambda seen: np.mean(seen) > 0.5, lambda seen: min(seen) >= 1]
    return epsilon_at_least(*sides, events) / max(dataset_lost)


def test_analysts_who_pool_their_answers_learn_no_more_than_was_spent(inline):
    assert shared_bound(inline, runs(100)) <= 1


BETA = 0.2
BINS = 12
_TRIALS = itertools.count()


def adaptive_failures(inline, trials):
    """The table is empty, so every value is noise. The analyst chases the worst of it.

    A stored answer fails, at one accuracy, if any answer that was read from it is wrong.
    """
    failed = {}
    for trial in itertools.islice(_TRIALS, trials):

        def ask(bins, tail, trial=trial):
            listed = ", ".join(f"trial = {trial} AND x = {x}" for x in bins)
            answer = inline.ask(bin_query(listed, f"{tail} CONFIDENCE {1 - BETA}")).answer
            return answer, [each.value for each in answer.bins]

        first, values = ask(range(BINS), "ERROR 40")
        worst = sorted(range(BINS), key=lambda x: -abs(values[x]))[:2]
        wrong = max(map(abs, values)) >= 40
        for bins, tail in ((worst[:1], "ERROR 40"), (worst, "HAVING COUNT(*) > 40.5 ERROR 40")):
            answer, values = ask(bins, tail)
            assert answer.basis == analyzer_pb2.BASIS_STORED
            wrong |= bool(answer.bins) if "HAVING" in tail else max(map(abs, values)) >= 40
        failed[trial, first.basis] = wrong
        answer, values = ask(worst, "ERROR 33")
        assert answer.basis != analyzer_pb2.BASIS_FRESH
        failed[trial, None] = max(map(abs, values)) >= 33
    by_accuracy = [
        [x for (_, basis), x in failed.items() if (basis is None) == later] for later in (0, 1)
    ]
    return max(map(failure_at_least, by_accuracy))


def test_an_analyst_who_chases_the_noise_is_wrong_no_more_often(inline):
    inline.publish(schema(trial="integer", x="integer"))
    assert adaptive_failures(inline, runs(200)) <= BETA


def test_the_audit_catches_a_bound_for_only_the_bins_that_were_picked(inline, monkeypatch):
    def for_two_bins(measurement, footprint, **rest):
        del measurement.request.workload.bins[2:]
        return price(measurement, footprint, **rest)

    monkeypatch.setattr(cache, "price", for_two_bins)
    inline.publish(schema(trial="integer", x="integer"))
    assert caught(lambda trials: adaptive_failures(inline, trials), BETA, 300)


def misses_after_an_odd_answer(inline, trials, *, independent):
    """Whether each tightened answer missed. It is asked for only if the first was far off.

    The table is empty, so every value is noise.
    """
    missed = []
    while len(missed) < trials:
        made = schema(trial="integer")
        made.name, made.regions = f"t{len(inline.tables)}", False
        inline.publish(made)
        for trial in range(100):
            coarse, fine = (
                bin_query(f"trial = {trial}", f"ERROR {x}", made.name) for x in (50, 45)
            )
            if abs(inline.ask(coarse).answer.bins[0].value) >= 25:
                answer = inline.ask(fine, independent=independent).answer
                assert bool(answer.notes) != independent
                missed.append(abs(answer.bins[0].value) >= 45)
    return missed


def test_tightening_only_odd_answers_misses_more_often_as_its_note_says(inline):
    def bound(trials):
        return failure_at_least(misses_after_an_odd_answer(inline, trials, independent=False))

    assert caught(bound, 0.05, 200)


def test_independent_noise_keeps_its_confidence_after_an_odd_answer(inline):
    assert failure_at_least(misses_after_an_odd_answer(inline, runs(200), independent=True)) <= 0.05
