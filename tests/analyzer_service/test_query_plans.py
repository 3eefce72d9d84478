"""Plans of several measurements, under one reservation."""

import pytest

from analyzer_service.ledger import reservations
from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.entries import Request, State
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from analyzer_service.pipeline import pricing
from analyzer_service.planner import planner
from apexdp._errors import PlanRefused, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2
from tests.analyzer_service.recording import ROWS, started
from tests.inline import rows_of

SURE = "CONFIDENCE 0.999999999"
SUMS = f"SELECT g, SUM(x) FROM t GROUP BY g HAVING COUNT(*) > 1000 ERROR 50 {SURE}"
THREE = f"SELECT g, COUNT(*), SUM(x), MEDIAN(x) FROM t GROUP BY g ERROR 50 {SURE}"


@pytest.fixture
def analyzer(tmp_path):
    with started(tmp_path) as made:
        yield made


def test_three_measurements_share_a_reservation_and_a_call(analyzer):
    quote = analyzer.quotes.quote("ann", THREE)
    answer = analyzer.ask(THREE, "ann").answer

    assert answer.mechanism == quote.chosen
    assert answer.mechanism.count("+") == 2
    assert [row[1:] for row in rows_of(answer)[::2]] == [
        pytest.approx([5000, 10_000, 2], abs=50),
        pytest.approx([3000, 12_000, 4], abs=50),
    ]
    (entry,), (call,) = analyzer.history(), analyzer.sent
    assert (entry.state, call.entry, len(call.more_runs)) == (State.SETTLED, entry.number, 2)
    assert analyzer.spent("t") == analyzer.spent("t", "ann") == entry.charge == entry.upper
    (quoted,) = (each for each in quote.quotes if each.mechanism == quote.chosen)
    assert answer.epsilon == quoted.epsilon_upper == float(entry.upper)
    assert verify(analyzer.path, answers=True, regions=True) == 1


def test_a_dependent_measurement_has_only_the_chosen_bins(analyzer):
    answer = analyzer.ask(SUMS, "ann").answer
    assert [len(run.workload.bins) for run in analyzer.sent] == [3, 2]
    assert dict(rows_of(answer)) == pytest.approx({"a": 10_000, "c": 12_000}, abs=50)
    (entry,) = analyzer.history()
    reserved = sum((Epsilon.parse(run.reserved.decimal) for run in analyzer.sent), Epsilon())
    assert entry.charge <= reserved < entry.upper


@pytest.mark.parametrize("accuracy", ["ERROR 50 MIN COUNT 900", "SPEND 0.1", "SPEND 900"])
def test_the_measurements_share_the_chance_of_failure(analyzer, accuracy):
    text = f"SELECT COUNT(*), VARIANCE(x), AVG(x * x), MEDIAN(x) FROM t {accuracy} CONFIDENCE 0.8"
    (split,) = analyzer.pipeline.preparer.prepare("ann", text).priced.splits
    betas = [1 - each.measurement.request.goal.confidence for each in split.measurements]
    # Each cell of a histogram is a run of its own.
    total = sum(beta * runs for beta, runs in zip(betas, [1, 3, 2, 1], strict=True))
    assert (0.199 if accuracy != "SPEND 900" else 0) < total <= 0.2 + 1e-15


@pytest.mark.parametrize("text", [SUMS, THREE, THREE.replace("ERROR 50", "SPEND 1%")])
def test_a_repeat_is_free(analyzer, text):
    first, calls = analyzer.ask(text, "ann").answer, len(analyzer.sent)
    again = analyzer.ask(text, "ann").answer
    assert (again.basis, again.epsilon, len(analyzer.sent)) == (analyzer_pb2.BASIS_STORED, 0, calls)
    assert (again.rows, again.intervals) == (first.rows, first.intervals)


def test_another_analysts_expensive_answer_does_not_raise_the_price(analyzer):
    analyzer.publish(analyzer.dataset, ROWS, "1000", {"bob": "1000"})
    analyzer.ask(SUMS, "ann")
    analyzer.ask("BIN t ON COUNT(x) WHERE W = {g = 'a', g = 'c'} ERROR 1 " + SURE, "bob")
    answer = analyzer.ask(SUMS.replace("SUM(x)", "COUNT(x)"), "ann").answer
    (new,) = analyzer.sent[3:]
    assert len(new.workload.bins) == 2
    assert answer.epsilon == float(new.reserved.decimal)


def test_a_new_aggregate_is_measured_beside_those_that_are_stored(analyzer):
    analyzer.ask(THREE.replace(", MEDIAN(x)", "").replace("50", "10"), "ann")
    analyzer.ask(THREE.replace(SURE, ""), "ann")
    (new,) = analyzer.sent[1:]
    assert (new.plan.WhichOneof("mechanism"), len(new.more_runs)) == ("quantile", 0)


def test_a_measurement_is_charged_to_the_region_of_the_bins_that_run(analyzer, monkeypatch):
    """Even if the compiler changes them late, so that two queries are about the same rows."""
    split_query = pricing.split_query

    def always_two(query, spend):
        splits = split_query(query, spend)
        splits[0].measurements[0].request.workload.axes[0].integer_edges[:] = [2, 3]
        return splits

    monkeypatch.setattr(pricing, "split_query", always_two)
    for value in (5, 7):
        analyzer.ask(f"SELECT COUNT(*) FROM t WHERE x = {value} ERROR 5", "ann", independent=True)
    first, second = analyzer.history()
    assert analyzer.spent("t") == first.charge + second.charge > first.charge


@pytest.mark.parametrize("aggregate", ["SUM(x)", "MEDIAN(x)", "AVG(x)", "COUNT(x)"])
def test_if_no_bin_is_chosen_nothing_more_runs(analyzer, aggregate):
    text = SUMS.replace("> 1000", "> 100000").replace("SUM(x)", aggregate)
    answer = analyzer.ask(text + " MIN COUNT 9" * (aggregate == "AVG(x)"), "ann").answer
    assert (len(analyzer.sent), list(answer.bins), rows_of(answer)) == (1, [], [])


@pytest.mark.parametrize(
    ("fail_at", "error", "state"),
    [(0, PlanRefused, State.RELEASED), (1, QueryForfeited, State.FORFEITED)],
)
def test_a_refusal_is_free_only_before_any_measurement_has_run(analyzer, fail_at, error, state):
    analyzer.fail_at = fail_at
    with pytest.raises(error):
        analyzer.ask(SUMS, "ann")
    (entry,) = analyzer.history()
    assert entry.state == state
    assert analyzer.spent("t") == (entry.upper if fail_at else Epsilon())


def test_a_plan_runs_whole_or_not_at_all(analyzer):
    needed = min(each.epsilon_upper for each in analyzer.quotes.quote("ann", THREE).quotes)
    analyzer.publish(analyzer.dataset, ROWS, "1000", {"bob": str(needed * 0.99)})
    assert analyzer.ask(THREE, "bob").denial.needed == needed
    assert (analyzer.sent, analyzer.spent("t")) == ([], Epsilon())


def test_many_stored_answers_do_not_multiply_the_plans(analyzer, monkeypatch):
    for aggregate in ("SUM(x)", "COUNT(*)", "MEDIAN(x)"):
        for _ in range(4):
            text = f"SELECT g, {aggregate} FROM t GROUP BY g ERROR 40 CONFIDENCE 0.99999999999"
            analyzer.ask(text, "ann", independent=True)
    query = analyzer.pipeline.preparer.prepare("ann", THREE.replace(SURE, "")).priced
    listing = analyzer.pipeline.requests.answerer.planner.plans
    every = listing("ann", query)
    monkeypatch.setattr(planner, "_MOST_PLANS", 20)
    few = listing("ann", query)
    assert len(few) < 60 < len(every)
    assert min(plan.bill.loss for plan in few) == Epsilon()
    assert any(not plan.reused for plan in few)


def reserve(db, loss):
    request, bill = Request("ann", loss, b"", ""), Bill(Epsilon.parse(loss), Epsilon(), EVERYWHERE)
    return reservations.reserve(
        db, request, dataset="t", mechanism="", bill=bill, reused=[], tightenings=[]
    )


def test_the_ledger_does_not_trust_the_planner(analyzer):
    with analyzer.ledger.writing() as db:
        with pytest.raises(ValueError, match="does not fit"):
            reserve(db, "1001")
        reservation = reserve(db, "1")
    reservation.charged = Epsilon.parse("0.75")
    reservation.require_room(Epsilon.parse("0.25"))
    with pytest.raises(ValueError, match="more than is left"):
        reservation.require_room(Epsilon.parse("0.250001"))
