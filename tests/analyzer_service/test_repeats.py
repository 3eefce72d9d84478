"""A repeat refers to the query and the answer that are stored, and reads back whole."""

import itertools
import random
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from analyzer_service.ledger import entries
from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from apexdp._errors import LedgerFault
from apexdp._services.epsilon import Epsilon
from apexdp.v1.analyzer_pb2 import Answer
from tests.compiling import bin_query, schema
from tests.inline import Inline

LARGE = "HISTOGRAM(x, 0, 4000, 1)"
LISTED = ", ".join(f"x = {x}" for x in random.Random(0).sample(range(10**9), 2000))


@pytest.fixture
def inline(tmp_path):
    made = Inline(tmp_path / "ledger")
    made.publish(schema(x="integer"), epsilon="1", allowances={"ann": "1", "bob": "1"})
    with closing(made.ledger):
        yield made


def bytes_used(inline):
    """Free pages are left out, or they would hide what is written next."""
    query = """SELECT (page_count - freelist_count) * page_size
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
    with inline.ledger.reading() as db:
        return db.execute(query).fetchone()[0]


def asked(bins, error=1000):
    return bin_query(bins, f"ERROR {error}")


REPEATS = {
    "the same": (asked(LARGE), lambda n: asked(LARGE)),
    "at other errors": (asked(LARGE), lambda n: asked(LARGE, 1001 + n)),
    "in other words": (asked(LARGE), lambda n: asked(f"histogram(X,0,4e3,1.0){' ' * n}").lower()),
    "with other labels": (asked(LARGE), lambda n: asked(LARGE + " AND TRUE" * (n + 1))),
    "fewer bins": (asked(LARGE), lambda n: asked(f"HISTOGRAM(x, {n + 1}, 4000, 1)")),
    "a long text": (asked(LISTED), lambda n: asked(LISTED)),
    "a long text, edited": (asked(LISTED), lambda n: f"-- {'a' * n}\n{asked(LISTED, 1001 + n)}"),
    "a denial": (asked(LISTED, 2), lambda n: asked(LISTED, 2)),
}


@pytest.mark.parametrize(("first", "repeat"), REPEATS.values(), ids=REPEATS)
def test_a_repeat_writes_little_whoever_asks(inline, first, repeat):
    inline.ask(first, "ann", "laplace")
    before, times = bytes_used(inline), 6
    for number in range(times):
        inline.ask(repeat(number), ("ann", "bob", "")[number % 3], "laplace")
    each = (bytes_used(inline) - before) / times
    assert each < (1500 if repeat(0) == first else 10_000)


def test_history_replay_and_verify_still_work_after_an_update(inline):
    texts = [asked(LISTED), asked(LISTED), asked(LISTED, 2000), asked(LARGE), asked(LARGE)]
    answers = [inline.ask(x, "ann", request_id=str(at)).answer for at, x in enumerate(texts)]
    inline.publish(schema(x="integer"), epsilon="1")
    with inline.ledger.reading() as db:
        history = [entry.message for entry in entries.history(db, "t", "ann")]
    assert [(x.query, x.answer) for x in history] == list(zip(texts, answers, strict=True))
    assert inline.ask(texts[1], "ann", request_id="1").answer == answers[1]
    assert [bool(x.epsilon) for x in answers] == [True, False, False, True, False]
    assert verify(inline.path, answers=True) == len(texts)


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM pieces WHERE id = 2",
        "DELETE FROM pieces WHERE id = (SELECT long_bins FROM entries)",
        "UPDATE pieces SET content = substr(content, 1, length(content) - 1) WHERE id = 2",
    ],
)
def test_a_damaged_piece_is_found(inline, damage):
    inline.ask(asked(LARGE))
    with closing(sqlite3.connect(inline.path)) as db, db:
        db.execute(damage)
    with pytest.raises(LedgerFault, match="damaged"):
        verify(inline.path, answers=True)


def test_any_query_and_answer_read_back_as_they_were(inline):
    numbers, free = itertools.count(), Epsilon()
    texts = st.text(max_size=9) | st.text('01%b"\\\0é', max_size=9)
    values = st.none() | st.floats(allow_nan=False)

    @given(
        st.lists(
            st.tuples(texts, values, st.integers(0, 2**32 - 1), st.integers(0, 900)), max_size=4
        )
    )
    def check(runs):
        bins = [
            {"label": label, "value": value, "index": index, "keys": [{"text": label}]}
            for label, value, index, times in runs
            for _ in range(times)
        ]
        text, answer = "".join(each["label"] for each in bins), Answer(mechanism="cube", bins=bins)
        request = entries.Request("", str(next(numbers)), b"", text)
        with inline.ledger.writing() as db:
            number = entries.reserve(db, "t", request, "cube", Bill(free, free, EVERYWHERE))
            entries.settle(db, number, free, answer, free)
            stored = entries.earlier(db, request).message
        assert (stored.query, stored.answer) == (text, answer)

    check()
