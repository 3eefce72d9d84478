"""The ledger's figure against the loss of every possible row, found by listing them all."""

import itertools
import operator
import sqlite3
from collections import defaultdict
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analyzer_service.ledger import accounts, entries
from analyzer_service.ledger.accounts import OWNER, Bill
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.regions import boxes, search
from analyzer_service.ledger.regions.losses import Losses
from apexdp._errors import LedgerFault
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from tests.compiling import bin_query, compiled, schema
from tests.inline import Inline

PAYERS = (OWNER, "ann", "bob")
# Every kind of cell: NULL, below the bounds, inside them, above them, and an undeclared category.
CELLS = {
    "x": [None, -1, 0, 1, 2, 3, 4],
    "y": [None, -0.5, 0.0, 0.5, 1.0, 1.5],
    "c": [None, "a", "b", "other"],
    "f": [None, False, True],
}
ROWS = [dict(zip(CELLS, cells, strict=True)) for cells in itertools.product(*CELLS.values())]
EVERY_ROW = range(len(ROWS))
SIGNS = {"<": operator.lt, ">=": operator.ge, "=": operator.eq, "<>": operator.ne}


def dataset(**settings):
    made = schema(x="integer", y="number", c=["a", "b"], f="boolean")
    made.columns[0].min.integer, made.columns[0].max.integer = 0, 3
    made.MergeFrom(type(made)(**settings))
    return made


class Test:
    """A predicate, with the rows on which it is true and those on which it is false."""

    __test__ = False

    def __init__(self, text, true, false):
        self.text, self.true, self.false = text, frozenset(true), frozenset(false)

    def __repr__(self):
        return self.text


def compared(column, sign, value):
    known = {
        at: SIGNS[sign](x[column], value) for at, x in enumerate(ROWS) if x[column] is not None
    }
    true = {at for at in known if known[at]}
    return Test(f"{column} {sign} {value!r}", true, known.keys() - true)


def is_null(column):
    true = {at for at, row in enumerate(ROWS) if row[column] is None}
    return Test(f"{column} IS NULL", true, set(range(len(ROWS))) - true)


ATOMS = [
    *(compared("x", sign, value) for sign in SIGNS for value in range(4)),
    *(compared("y", sign, value) for sign in SIGNS for value in (0, 1)),
    *(compared("c", sign, value) for sign in ("=", "<>") for value in "ab"),
    *(compared("f", "=", value) for value in (True, False)),
    *map(is_null, CELLS),
]


def both(a, b):
    return Test(f"({a} AND {b})", a.true & b.true, a.false | b.false)


def either(a, b):
    return Test(f"({a} OR {b})", a.true | b.true, a.false & b.false)


atoms = st.sampled_from(ATOMS)
narrow = st.builds(both, atoms, atoms) | st.builds(both, atoms, st.builds(both, atoms, atoms))
tests = narrow | st.recursive(
    atoms,
    lambda inner: (
        st.builds(both, inner, inner)
        | st.builds(either, inner, inner)
        | inner.map(lambda a: Test(f"(NOT {a})", a.false, a.true))
    ),
    max_leaves=5,
)
bin_lists = st.lists(tests, min_size=1, max_size=3)


def text_of(bins, tail="ERROR 10"):
    return bin_query(", ".join(each.text for each in bins), tail)


def region(bins):
    return boxes.region_of(Workload.from_message(compiled(text_of(bins), dataset()).workload))


def read_by(bins):
    return frozenset().union(*(each.true for each in bins))


def worst(paid, rows=EVERY_ROW):
    """The most that any row has lost. `paid` pairs the rows that each query read with its loss."""
    return max((sum(loss for read, loss in paid if row in read) for row in rows), default=0)


@pytest.mark.parametrize("starved", [False, True])
@settings(max_examples=120)
@given(st.lists(st.tuples(bin_lists, st.integers(1, 9)), max_size=12), bin_lists)
def test_the_bound_on_a_region_is_sound_even_when_the_work_runs_out(starved, history, asked):
    with pytest.MonkeyPatch.context() as patch:
        if starved:
            patch.setattr(search, "_WORK", 1)
            patch.setattr("analyzer_service.ledger.regions.losses._MOST_LISTED", 4)
            patch.setattr(boxes, "_MOST_BOXES", 2)
            patch.setattr(boxes, "_MOST_RANGES", 1)
        losses = Losses()
        for bins, loss in history:
            losses.change(region(bins), Epsilon(), Epsilon(loss * 10**6))
        bound = losses.most_in(region(asked)).units / 10**6
    assert worst([(read_by(bins), loss) for bins, loss in history], read_by(asked)) <= bound


@settings(max_examples=120)
@given(st.lists(st.tuples(narrow, st.integers(1, 9)), max_size=10), narrow)
def test_the_bound_is_exact_for_a_short_history_of_boxes(history, asked):
    losses, paid = Losses(), [(box.true, loss) for box, loss in history if box.true]
    for box, loss in history:
        if box.true:
            losses.change(region([box]), Epsilon(), Epsilon(loss * 10**6))
    if asked.true:
        assert losses.most_in(region([asked])).units / 10**6 == worst(paid, asked.true)


openings = st.tuples(st.just("open"), st.sampled_from(PAYERS), bin_lists, st.integers(1, 9))
closings = st.tuples(
    st.sampled_from(["settle", "settle", "refund", "release", "forfeit"]), st.integers(0, 3)
)
events = st.lists(openings | openings | closings | closings | st.just(("update",)), max_size=25)
UNIT = 10**17


@pytest.mark.parametrize("listed", [2, 4096])
@settings(max_examples=70)
@given(events, st.sampled_from([True, True, False]))
def test_overlapping_queries_refunds_and_updates(
    tmp_path_factory, monkeypatch, listed, history, regions
):
    monkeypatch.setattr("analyzer_service.ledger.regions.losses._MOST_LISTED", listed)
    inline = Inline(tmp_path_factory.mktemp("ledger") / "ledger")
    allowances = {"ann": "1.5", "bob": "100"}
    inline.publish(dataset(regions=regions), epsilon="2.5", allowances=allowances)
    epoch, running, made = 0, [], {}  # entry number: epoch, analyst, rows, loss in tenths

    for at, (kind, *details) in enumerate(history):
        if kind == "update":
            inline.publish(dataset(regions=regions), epsilon="2.5")
            epoch += 1
        with inline.ledger.writing() as db:
            if at % 7 == 6:
                db.memory.clear()  # as after a restart
            if kind == "open":
                analyst, bins, loss = details
                bill = Bill(Epsilon(loss * UNIT), Epsilon(), region(bins))
                if all(account.fits(bill) for account in accounts.paying(db, "t", analyst)):
                    request = entries.Request(analyst, str(at), b"", "")
                    running.append(entries.reserve(db, "t", request, "laplace", bill))
                    made[running[-1]] = [epoch, analyst, read_by(bins), loss]
            elif kind != "update" and running:
                number = running.pop(details[0] % len(running))
                entry = made[number]
                entry[3] = {"refund": entry[3] // 2, "release": 0}.get(kind, entry[3])
                if kind in ("release", "forfeit"):
                    getattr(entries, kind)(db, number)
                else:
                    charge = Epsilon(entry[3] * UNIT)
                    answer = entries.analyzer_pb2.Answer(epsilon=float(charge))
                    entries.settle(db, number, charge, answer, charge)
        for payer, limit in zip(PAYERS, (25, 15, 1000), strict=True):
            by_epoch = defaultdict(list)  # an update may move a person to any other row
            for when, analyst, rows, loss in made.values():
                by_epoch[when] += [(rows, loss)] * (payer in (OWNER, analyst))
            plain = sum(loss for paid in by_epoch.values() for _, loss in paid)
            spent = inline.spent("t", payer).units / UNIT
            assert sum(map(worst, by_epoch.values())) <= spent <= min(plain, limit)
            assert regions or spent == plain
    assert verify(inline.path, answers=True, regions=True) == len(made)
    inline.ledger.close()


queries = st.tuples(
    st.sampled_from(PAYERS),
    st.integers(0, 3),
    st.sampled_from(["", "", "", "HAVING COUNT(*) > 40", "ORDER BY COUNT(*) LIMIT 1"]),
    st.sampled_from([10, 20, 40]),
    st.booleans(),
)


@settings(max_examples=60)
@given(
    st.lists(bin_lists, min_size=4, max_size=4),
    st.lists(queries, min_size=4, max_size=14),
    st.sampled_from([0, 3]),
)
def test_whole_queries_with_reuse_people_and_analysts(tmp_path_factory, pool, asked, max_rows):
    """Each run's loss is taken from the data service, and its region from the run's own bins."""
    inline = Inline(tmp_path_factory.mktemp("ledger") / "ledger")
    person = {"person": {"id": "who", "max_rows": max_rows}} if max_rows else {}
    inline.publish(dataset(**person), epsilon="3", allowances={"ann": "1", "bob": "9"})
    lost, run, charged = [], inline.run, dict.fromkeys(PAYERS, 0)

    def watched(request, timeout):
        outcome = run(request, timeout)
        loss = Epsilon.parse(outcome.epsilon.decimal).units / (max_rows or 1)
        lost.append((rows_of(request.workload), loss))
        return outcome

    inline.run = watched
    for analyst, which, tail, error, fewer in asked:
        reply = inline.ask(
            text_of(pool[which][: 1 if fewer else 3], f"{tail} ERROR {error}"), analyst
        )
        charged[analyst] += reply.answer.epsilon
        # A person loses the most when all their rows are at the worst point.
        true, plain = (max_rows or 1) * worst(lost), (max_rows or 1) * sum(x for _, x in lost)
        assert true * (1 - 1e-12) <= inline.spent("t").units <= min(plain * (1 + 1e-12), 3e18)
        assert float(inline.spent("t", "ann")) <= min(charged["ann"] + 1e-12, 1)
    assert verify(inline.path, answers=True, regions=True) == len(asked)
    inline.ledger.close()


def rows_of(message):
    """The rows in any bin of a workload message, by evaluating it one row at a time."""
    slots = []
    for axis in message.axes:
        edges = [*axis.integer_edges, *axis.number_edges, *axis.text_edges]
        cells = (row[axis.column] for row in ROWS)
        slots.append([0 if x is None else 1 + sum(edge <= x for edge in edges) for x in cells])
    holds = []
    for condition in message.conditions:
        if condition.kind == 1:
            inside = [sum(b <= at for b in condition.operands) % 2 for at in slots[condition.axis]]
            holds.append({row for row, found in enumerate(inside) if found})
        else:
            parts = [holds[at] for at in condition.operands]
            every = set(range(len(ROWS))).intersection(*parts)
            holds.append(every if condition.kind == 2 else set().union(*parts))
    return set().union(*(holds[at] for at in message.bins))


def test_many_tiny_queries_do_not_use_up_an_untouched_region(monkeypatch):
    monkeypatch.setattr("analyzer_service.ledger.regions.losses._MOST_LISTED", 8)
    losses = Losses()
    losses.change(region([compared("c", "=", "a")]), Epsilon(), Epsilon.parse("1"))
    for value in range(100):
        losses.change(region([compared("x", "=", value)]), Epsilon(), Epsilon.parse("0.001"))
    assert 0.001 < float(losses.most_in(region([compared("c", "=", "b")]))) < 0.03
    assert 1.001 <= float(losses.most_in(region([compared("c", "=", "a")]))) < 1.03


def test_verify_finds_a_base_that_is_too_low(tmp_path):
    inline = Inline(tmp_path / "ledger")
    inline.publish(dataset())
    for bins in ("x < 2", "x >= 1"):
        inline.ask(bin_query(bins, "ERROR 10"))
    with closing(sqlite3.connect(inline.path)) as db, db:
        db.execute("UPDATE charges SET base = '0'")
        db.execute("UPDATE tallies SET peak = (SELECT max(charge) FROM charges)")
    assert verify(inline.path, answers=True) == 2  # the sums alone still agree
    with pytest.raises(LedgerFault, match="does not follow from the entries"):
        verify(inline.path, answers=True, regions=True)
