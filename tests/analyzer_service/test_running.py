"""The measurements of a query run in at most two calls, and are charged and stored one by one."""

import pytest

from analyzer_service.ledger.entries import State
from analyzer_service.ledger.recovery.verification import verify
from apexdp._errors import PlanRefused, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2
from tests.analyzer_service.recording import started

SURE = "CONFIDENCE 0.999999999"
SEVERAL = f"SELECT g, SUM(x), COUNT(DISTINCT x), MEDIAN(x) FROM t GROUP BY g ERROR 0.5 {SURE}"
# It is cheapest to choose the groups first, and then to measure only those.
CHOOSING = f"SELECT g, SUM(x) FROM t GROUP BY g HAVING COUNT(*) > 1000 ERROR 50 {SURE}"


@pytest.fixture
def analyzer(tmp_path):
    with started(tmp_path) as made:
        yield made


def numbers(answer):
    return [[cell.integer or cell.number for cell in row.cells[1:]] for row in answer.rows]


def test_independent_measurements_share_one_call_and_one_reservation(analyzer):
    answer = analyzer.ask(SEVERAL, "ann").answer
    assert numbers(answer) == [[10_000, 1, 2], [70, 1, 7], [12_000, 1, 4]]
    (call,), (entry,) = analyzer.sent, analyzer.history()
    assert (len(call.more_runs), call.entry, entry.state) == (2, entry.number, State.SETTLED)
    assert entry.charge == Epsilon.parse(call.reserved.decimal) == entry.upper
    assert analyzer.spent("t") == analyzer.spent("t", "ann") == entry.charge
    assert verify(analyzer.path, answers=True, regions=True) == 1


def test_a_dependent_measurement_runs_in_a_second_call_on_the_chosen_bins(analyzer):
    answer = analyzer.ask(CHOOSING, "ann").answer
    assert numbers(answer) == [[pytest.approx(total, abs=50)] for total in (10_000, 12_000)]
    assert [len(call.workload.bins) for call in analyzer.sent] == [3, 2]
    (entry,) = analyzer.history()
    assert {call.entry for call in analyzer.sent} == {entry.number}
    reserved = sum((Epsilon.parse(call.reserved.decimal) for call in analyzer.sent), Epsilon())
    assert entry.charge <= reserved < entry.upper


def test_if_no_bin_is_chosen_there_is_no_second_call(analyzer):
    answer = analyzer.ask(CHOOSING.replace("> 1000", "> 100000"), "ann").answer
    assert ([call.HasField("measure") for call in analyzer.sent], answer.rows) == ([False], [])


@pytest.mark.parametrize("text", [SEVERAL, CHOOSING], ids=["several", "choosing"])
def test_a_repeat_is_free(analyzer, text):
    first = analyzer.ask(text, "ann").answer
    analyzer.sent.clear()
    again = analyzer.ask(text, "ann").answer
    assert (again.basis, again.epsilon, analyzer.sent) == (analyzer_pb2.BASIS_STORED, 0, [])
    assert again.rows == first.rows


def test_each_run_of_a_call_is_stored_and_tightened_on_its_own(analyzer):
    text = "SELECT g, SUM(x), COUNT(DISTINCT x) FROM t GROUP BY g ERROR {} " + SURE
    coarse, fine = (analyzer.ask(text.format(error), "ann").answer for error in (40, 0.5))
    call = analyzer.sent[1]
    assert [run.HasField("tightens") for run in (call, *call.more_runs)] == [True, True]
    assert numbers(fine) == [[10_000, 1], [70, 1], [12_000, 1]]
    alone = analyzer.ask(text.format(0.5), "ann", independent=True).answer
    assert coarse.epsilon + fine.epsilon == pytest.approx(alone.epsilon, rel=0.005)


def test_a_further_aggregate_is_measured_beside_those_that_are_stored(analyzer):
    analyzer.ask(SEVERAL.replace(", MEDIAN(x)", ""), "ann")
    analyzer.ask(SEVERAL.replace(SURE, "CONFIDENCE 0.99"), "ann")
    (call,) = analyzer.sent[1:]
    assert (call.plan.WhichOneof("mechanism"), call.more_runs) == ("quantile", [])


@pytest.mark.parametrize(
    ("text", "fail_at", "error", "state"),
    [(SEVERAL, 0, PlanRefused, State.RELEASED), (CHOOSING, 1, QueryForfeited, State.FORFEITED)],
    ids=["first call", "second call"],
)
def test_a_refusal_is_free_only_before_anything_has_run(analyzer, text, fail_at, error, state):
    analyzer.fail_at = fail_at
    with pytest.raises(error):
        analyzer.ask(text, "ann")
    (entry,) = analyzer.history()
    assert entry.state == state
    assert analyzer.spent("t") == (entry.upper if fail_at else Epsilon())


@pytest.mark.parametrize(
    "spoil",
    [lambda more: more.pop(), lambda more: setattr(more[0].epsilon, "decimal", "999")],
    ids=["a response is missing", "a loss is too high"],
)
def test_a_reply_that_does_not_fit_its_call_is_forfeited(analyzer, spoil, monkeypatch):
    run = analyzer.run

    def spoiled(request, timeout):
        spoil((reply := run(request, timeout)).more_responses)
        return reply

    monkeypatch.setattr(analyzer, "run", spoiled)
    with pytest.raises(QueryForfeited):
        analyzer.ask(SEVERAL, "ann")
    assert analyzer.spent("t") == analyzer.history()[0].upper
