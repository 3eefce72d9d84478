"""Corner cases of reuse and regions: denials, restores, failures and several analysts."""

import itertools
import sqlite3
from contextlib import closing

import pytest

from analyzer_service.api.owner import OwnerServicer
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import datasets, entries, stored_answers
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.regions import losses
from apexdp._common.limits import MAX_BINS
from apexdp._errors import LedgerFault, QueryForfeited, Unavailable
from apexdp._services.cells import effort
from apexdp.v1 import analyzer_pb2, data_pb2, owner_pb2
from tests.compiling import bin_query, schema
from tests.inline import Inline
from tests.running import ListTable

ROWS = [({"x": 1.0, "sex": "F"}, 5000), ({"x": 2.0, "sex": "M"}, 3000)]
BY_SEX = "SELECT sex, {} FROM t GROUP BY sex {}"


@pytest.fixture
def inline(tmp_path):
    made = Inline(tmp_path / "ledger")
    with closing(made.ledger):
        yield made


def publish(inline, epsilon="100", bob="100", **settings):
    dataset = schema(x="number", sex=["F", "M"])
    dataset.columns[0].min.integer, dataset.columns[0].max.integer = -10, 10
    dataset.MergeFrom(type(dataset)(**settings))
    inline.publish(dataset, ROWS, epsilon, {"ann": "100", "bob": bob})


def quoted(inline, text, analyst=OWNER):
    return {each.mechanism: each for each in inline.quotes.quote(analyst, text).quotes}


def test_a_quote_shows_nothing_of_counts_that_the_caller_has_not_paid_for(inline):
    publish(inline)
    inline.ask(BY_SEX.format("COUNT(*)", "ERROR 10 CONFIDENCE 0.999"), "ann")
    texts = [
        BY_SEX.format("SUM(x)", f"HAVING COUNT(*) > {threshold} WITHIN 10 ERROR 100")
        for threshold in (4000, 6000)
    ]
    assert quoted(inline, texts[0], "bob") == quoted(inline, texts[1], "bob")
    assert inline.ask(texts[1], "ann").answer.epsilon == 0


def test_a_denial_of_any_size_leaves_the_ledger_readable(inline):
    publish(inline, delta=1e-6, person={"id": "who", "max_rows": 1000})
    assert inline.ask("SELECT SUM(x) FROM t ERROR 1e-12", "bob").HasField("denial")
    assert verify(inline.path, answers=True) == 1
    with inline.ledger.reading() as db:
        (entry,) = entries.history(db, "t", OWNER)
    assert entry.message.epsilon_upper > 1e18


@pytest.mark.parametrize("updated", [False, True])
def test_a_restored_answer_is_reused_only_if_its_rows_are_still_loaded(inline, updated):
    publish(inline)
    inline.ask(text := bin_query("sex = 'F'", "ERROR 30"))
    with inline.ledger.writing() as db:
        backups.hold(db)
    inline.status = lambda bookmark: data_pb2.GetStatusResponse(
        table_ids=["newer"] if updated else list(inline.tables)
    )
    request = owner_pb2.ResumeLedgerRequest(spent_since={"t": "0"})
    OwnerServicer(inline.ledger, inline, Overruns()).ResumeLedger(request, None)
    assert (quoted(inline, text)["laplace"].basis == analyzer_pb2.BASIS_FRESH) == updated


def test_looking_for_one_bin_reads_few_large_stored_answers(inline):
    publish(inline)
    sought, signature = bytes(stored_answers.KEY_BYTES), b"signature"
    with inline.ledger.writing() as db:
        made = [
            stored_answers.add(db, "t", signature, "cube", [sought] * MAX_BINS, b"") for _ in "abcd"
        ]
        assert [each.id for each in stored_answers.likely(db, signature, [sought], "bob")] == made[
            :1:-1
        ]


def test_a_tightening_that_cannot_run_is_never_quoted(inline, monkeypatch):
    publish(inline, epsilon="0.5")
    inline.ask(bin_query("sex = 'F'", "ERROR 30"))

    def lost(request, timeout):
        raise Unavailable("The reply was lost.")

    monkeypatch.setattr(inline, "run", lost)
    with pytest.raises(QueryForfeited):
        inline.ask(bin_query("sex = 'F'", "ERROR 29"))
    text = bin_query("sex = 'F'", "ERROR 7")
    assert quoted(inline, text)["laplace"].basis == analyzer_pb2.BASIS_FRESH
    reply = inline.ask(text)
    assert reply.denial.needed > reply.budget.remaining


def test_two_measurements_are_never_quoted_as_tightening_one_stored_answer_twice(inline):
    publish(inline, epsilon="0.2")
    inline.ask(BY_SEX.format("COUNT(*)", "ERROR 30"))
    text = BY_SEX.format("COUNT(*)", "HAVING COUNT(*) > 10 ERROR 30")
    query = inline.pipeline.preparer.prepare("", text).priced
    plans = inline.pipeline.requests.answerer.planner.plans("", query)
    # At half of β each, both of a plan's two measurements would need it tightened.
    assert max(len(plan.tightenings) for plan in plans if len(plan.measurements) == 2) == 1


def test_a_named_mechanism_is_charged_what_was_quoted_for_it(inline):
    """The stored counts cost more than the allowance, so `laplace` must draw new ones."""
    publish(inline, bob="0.5")
    bins = "x > 0, x < 5, sex = 'F', sex = 'F' OR x > 3"
    inline.ask(bin_query(bins, "ERROR 25"), "ann", "laplace")
    text = bin_query(bins, "ERROR 100")
    quote = quoted(inline, text, "bob")["laplace"]
    assert inline.ask(text, "bob", "laplace").answer.epsilon == quote.epsilon_upper


def test_two_measurements_from_one_stored_answer_pay_for_it_once(inline):
    publish(inline)
    first = inline.ask(BY_SEX.format("COUNT(*)", "ERROR 10 CONFIDENCE 0.999"), "ann").answer
    shared = inline.ask(BY_SEX.format("COUNT(*)", "HAVING COUNT(*) > 10 ERROR 10"), "bob").answer
    assert (shared.basis, shared.epsilon) == (analyzer_pb2.BASIS_STORED, first.epsilon)


def test_two_measurements_that_another_paid_for_are_answered_when_the_budget_is_gone(inline):
    publish(inline)
    for aggregate in ("COUNT(*)", "SUM(x)"):
        inline.ask(BY_SEX.format(aggregate, "ERROR 10 CONFIDENCE 0.999"), "ann")
    before = inline.spent("t")
    with inline.ledger.writing() as db:
        datasets.set_total(db, "t", before)
    assert inline.ask(BY_SEX.format("SUM(x)", "HAVING COUNT(*) > 10 ERROR 10"), "bob").answer.bins
    assert inline.spent("t") == before


def test_minus_zero_starts_the_same_range_as_zero(inline):
    """Otherwise a range family could be paid for, and the range then not be found in it."""
    publish(inline)
    bases = [inline.ask(bin_query(x, "ERROR 10")).answer.basis for x in ("x >= 0", "x > -5e-324")]
    assert bases == [analyzer_pb2.BASIS_FRESH, analyzer_pb2.BASIS_STORED]


def test_a_range_family_that_is_too_much_work_is_never_run(inline, monkeypatch):
    def is_small(workload):
        return sum(map(effort, workload.groups)) <= 100

    for module in ("data_service.privacy.jobs", "analyzer_service.planner.family_candidates"):
        monkeypatch.setattr(f"{module}.is_countable", is_small)
    dataset = schema(x="integer", y="integer", z="integer")
    dataset.columns[0].min.integer, dataset.columns[0].max.integer = 0, 7
    dataset.regions = False
    inline.publish(dataset)
    for low, high in itertools.combinations(range(9), 2):
        text = bin_query(f"x >= {low} AND x < {high} AND (y = 1 OR z = 1)", "ERROR 100")
        assert inline.ask(text).answer.basis == analyzer_pb2.BASIS_FRESH


@pytest.mark.parametrize("width", [20, 300])
def test_ever_new_expressions_do_not_grow_the_search(inline, monkeypatch, width):
    """The search runs while the ledger is locked, for every query of every analyst."""
    searched, deepest = [], losses.deepest

    def watched(weights, columns, within):
        searched.append(len(columns))
        return deepest(weights, columns, within)

    monkeypatch.setattr(losses, "deepest", watched)
    monkeypatch.setattr(ListTable, "distinct", lambda *arguments: [], raising=False)  # no rows
    publish(inline)
    for first in range(1, 900, width):
        bins = " AND ".join(f"x + {number} > 0" for number in range(first, first + width))
        inline.ask(bin_query(bins, "ERROR 1e9"), "bob", "laplace")
    assert max(searched) < 300
    assert verify(inline.path, answers=True, regions=True)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE datasets SET delta = '0'",
        "UPDATE datasets SET regions = 0",
        "UPDATE datasets SET total = '1x'",
        "UPDATE allowances SET total = ''",
        "UPDATE levels SET outcome = substr(outcome, 1, length(outcome) - 1) || x'55'",
        "UPDATE purchases SET plan = x'0102'",
    ],
)
def test_damage_outside_the_entries_is_found(inline, damage):
    publish(inline, delta=1e-6)
    inline.ask(BY_SEX.format("COUNT(*)", "ERROR 10"), "ann", "laplace")
    assert verify(inline.path, answers=True) == 1
    with closing(sqlite3.connect(inline.path)) as db, db:
        db.execute(damage)
    with pytest.raises(LedgerFault, match="damaged"):
        verify(inline.path, answers=True)
