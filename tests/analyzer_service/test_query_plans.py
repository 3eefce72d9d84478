"""Plans of more than two measurements. No query text asks for one, so the tests add aggregates."""

from contextlib import closing
from dataclasses import replace

import pytest

from analyzer_service.language import compiler
from analyzer_service.ledger import entries, reservations
from analyzer_service.ledger.accounts import OWNER, Bill
from analyzer_service.ledger.entries import Request, State
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from analyzer_service.pipeline import answerer
from analyzer_service.planner import planner
from analyzer_service.results.values import column_values
from apexdp._errors import PlanRefused, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2
from tests.compiling import schema
from tests.inline import Inline

ROWS = [({"g": "a", "x": 2}, 5000), ({"g": "b", "x": 7}, 10), ({"g": "c", "x": 4}, 3000)]
SURE = "CONFIDENCE 0.999999999"
SUMS = f"SELECT g, SUM(x) FROM t GROUP BY g HAVING COUNT(*) > 1000 ERROR 50 {SURE}"


class Analyzer(Inline):
    """It records what the data service is sent, and each column of the last answer."""

    def __init__(self, path, monkeypatch):
        super().__init__(path)
        dataset = schema(g=["a", "b", "c"], x="integer")
        dataset.columns[1].min.integer, dataset.columns[1].max.integer = 0, 10
        self.dataset, self.sent, self.columns, self.fail_at = dataset, [], [], None
        self._patch = monkeypatch
        build_answer = answerer.build_answer

        def watched(formulas, cells):
            found = (column_values(column, cells) for column in formulas.columns)
            self.columns = [{at: each.value for at, each in values.items()} for values in found]
            return build_answer(formulas, cells)

        monkeypatch.setattr(answerer, "build_answer", watched)

    def also_report(self, *aggregates, on_every_bin=False):
        """Add aggregates to each query. They depend on its HAVING, unless they are on every bin."""
        texts = (f"SELECT g, {each} FROM t GROUP BY g ERROR 1" for each in aggregates)
        logical = (compiler.compile_query(text, lambda _: self.dataset).logical for text in texts)
        more, split = [query.reported[0] for query in logical], compiler.split

        def with_more(query):
            measurements, formulas = split(replace(query, reported=[*query.reported, *more]))
            if on_every_bin:
                measurements[2:] = [replace(each, bins_from=None) for each in measurements[2:]]
            return measurements, formulas

        self._patch.setattr(compiler, "split", with_more)

    def run(self, request, timeout):
        if len(self.sent) == self.fail_at:
            raise PlanRefused("It is refused.")
        self.sent.append(request)
        return super().run(request, timeout)

    def history(self):
        with self.ledger.reading() as db:
            return list(entries.history(db, "t", OWNER))


@pytest.fixture
def analyzer(tmp_path, monkeypatch):
    made = Analyzer(tmp_path / "ledger", monkeypatch)
    with closing(made.ledger):
        made.publish(made.dataset, ROWS, "1000", {"ann": "1000"})
        yield made


def test_three_measurements_of_which_one_depends_on_another_share_a_reservation(analyzer):
    analyzer.also_report("COUNT(*)", on_every_bin=True)
    quote = analyzer.quotes.quote("ann", SUMS)
    answer = analyzer.ask(SUMS, "ann").answer

    assert answer.mechanism == quote.chosen
    assert answer.mechanism.count("+") == 2
    # The sum is measured only on the two bins that the first measurement chose.
    assert [len(run.workload.bins) for run in analyzer.sent] == [3, 2, 3]
    assert analyzer.columns == [
        pytest.approx({0: 10_000, 2: 12_000}, abs=50),
        pytest.approx({0: 5000, 1: 10, 2: 3000}, abs=50),
    ]
    (entry,) = analyzer.history()
    assert entry.state == State.SETTLED
    assert {run.entry for run in analyzer.sent} == {entry.number}
    reserved = sum((Epsilon.parse(run.reserved.decimal) for run in analyzer.sent), Epsilon())
    assert entry.charge <= reserved < entry.upper
    assert analyzer.spent("t") == analyzer.spent("t", "ann") == entry.charge
    (quoted,) = (each for each in quote.quotes if each.mechanism == quote.chosen)
    assert quoted.epsilon_lower < answer.epsilon < quoted.epsilon_upper == float(entry.upper)
    assert verify(analyzer.path, answers=True, regions=True) == 1


def test_the_measurements_share_the_chance_of_failure(analyzer):
    analyzer.also_report("COUNT(*)", "MEDIAN(x)")
    query = analyzer.pipeline.preparer.prepare("ann", SUMS.replace(SURE, "CONFIDENCE 0.8")).priced
    assert [each.measurement.request.goal.confidence for each in query.measurements] == [0.95] * 4


@pytest.mark.parametrize("on_every_bin", [False, True])
def test_a_repeat_of_three_measurements_is_free(analyzer, on_every_bin):
    analyzer.also_report("COUNT(*)", on_every_bin=on_every_bin)
    analyzer.ask(SUMS, "ann")
    first = analyzer.columns
    again = analyzer.ask(SUMS, "ann").answer
    assert (again.basis, again.epsilon, len(analyzer.sent)) == (analyzer_pb2.BASIS_STORED, 0, 3)
    assert analyzer.columns == first


def test_another_analysts_expensive_answer_does_not_raise_the_price(analyzer):
    analyzer.publish(analyzer.dataset, ROWS, "1000", {"bob": "1000"})
    analyzer.ask(SUMS, "ann")
    analyzer.ask("BIN t ON COUNT(*) WHERE W = {g = 'a', g = 'c'} ERROR 1 " + SURE, "bob")
    analyzer.also_report("COUNT(*)")
    answer = analyzer.ask(SUMS.replace(SURE, "CONFIDENCE 0.99"), "ann").answer
    (new,) = analyzer.sent[3:]
    assert not new.HasField("measure")
    assert answer.epsilon == float(new.reserved.decimal)


def test_a_new_aggregate_is_measured_beside_those_that_are_stored(analyzer):
    analyzer.ask(SUMS, "ann")
    analyzer.also_report("MEDIAN(x)")
    analyzer.ask(SUMS.replace(SURE, "CONFIDENCE 0.99"), "ann")
    (new,) = analyzer.sent[2:]
    assert (new.plan.WhichOneof("mechanism"), len(new.workload.bins)) == ("quantile", 2)


def test_a_measurement_is_charged_to_the_region_of_the_bins_that_run(analyzer, monkeypatch):
    """Even if the compiler changes them late, so that two queries are about the same rows."""
    split = compiler.split

    def always_two(query):
        query.workloads[None].axes[0].integer_edges[:] = [2, 3]
        return split(query)

    monkeypatch.setattr(compiler, "split", always_two)
    for value in (5, 7):
        analyzer.ask(f"SELECT COUNT(*) FROM t WHERE x = {value} ERROR 5", "ann", independent=True)
    first, second = analyzer.history()
    assert analyzer.spent("t") == first.charge + second.charge > first.charge


def test_if_no_bin_is_chosen_only_the_independent_measurements_run(analyzer):
    analyzer.also_report("COUNT(*)", on_every_bin=True)
    answer = analyzer.ask(SUMS.replace("> 1000", "> 100000"), "ann").answer
    assert [run.HasField("measure") for run in analyzer.sent] == [False, False]
    assert (list(answer.bins), [len(column) for column in analyzer.columns]) == ([], [0, 3])


@pytest.mark.parametrize(
    ("fail_at", "error", "state"),
    [(0, PlanRefused, State.RELEASED), (2, QueryForfeited, State.FORFEITED)],
)
def test_a_refusal_is_free_only_before_any_measurement_has_run(analyzer, fail_at, error, state):
    analyzer.also_report("COUNT(*)")
    analyzer.fail_at = fail_at
    with pytest.raises(error):
        analyzer.ask(SUMS, "ann")
    (entry,) = analyzer.history()
    assert entry.state == state
    assert analyzer.spent("t") == (entry.upper if fail_at else Epsilon())


def test_a_plan_runs_whole_or_not_at_all(analyzer):
    analyzer.also_report("COUNT(*)")
    needed = min(each.epsilon_upper for each in analyzer.quotes.quote("ann", SUMS).quotes)
    analyzer.publish(analyzer.dataset, ROWS, "1000", {"bob": str(needed * 0.99)})
    assert analyzer.ask(SUMS, "bob").denial.needed == needed
    assert (analyzer.sent, analyzer.spent("t")) == ([], Epsilon())


def test_many_stored_answers_do_not_multiply_the_plans(analyzer, monkeypatch):
    for aggregate in ("SUM(x)", "COUNT(*)", "MEDIAN(x)"):
        for _ in range(4):
            text = f"SELECT g, {aggregate} FROM t GROUP BY g ERROR 40 CONFIDENCE 0.99999999999"
            analyzer.ask(text, "ann", independent=True)
    analyzer.also_report("COUNT(*)", "MEDIAN(x)")
    query = analyzer.pipeline.preparer.prepare("ann", SUMS).priced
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
