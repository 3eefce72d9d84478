"""Answers that have only bins get rows, and clients that read only bins keep getting them."""

import pytest

from analyzer_service.api import paging, reply_sizes
from analyzer_service.ledger.entries import Entry
from analyzer_service.ledger.storage.packed_answers import pack
from analyzer_service.results import older_answers
from apexdp import Answer, connect
from apexdp.v1 import analyzer_pb2
from apexdp.v1.analyzer_pb2 import AskResponse, HistoryEntry, ListHistoryResponse
from gateway.presentation import reports
from tests.apexdp.answers import message

BIN, SELECT = "-- SELECT\n bin t ON …", "/* BIN */ SELECT …"


def older(kind, *bins, field="values", **more):
    described = {"kind": f"AGGREGATE_KIND_{kind}", "name": "x", "error": 10.5}
    bins = [{"label": "a"} | each for each in bins]
    return analyzer_pb2.Answer(bins=bins, **{field: described}, **more)


@pytest.mark.parametrize(
    ("stored", "query", "columns", "row", "intervals"),
    [
        (older("COUNT", {"value": -4}), BIN, ["bin", "x"], ["a", -4], [None, [0, 6]]),
        (older("COUNT", {"value": 40}), SELECT, ["x"], [40], [[30, 50]]),
        (older("COUNT", {}, field="chosen_by"), BIN, ["bin"], ["a"], [None]),
        (older("SUM", {"value": -4}), SELECT, ["x"], [-4.0], [[-14.5, 6.5]]),
        (older("AVERAGE", {"value": 2, "low": 0, "high": 3}), SELECT, ["x"], [2.0], [[0, 3]]),
        (older("QUANTILE", {"value": 2, "low": 1, "high": 3}), SELECT, ["x"], [2.0], [None]),
        (
            older("COUNT", {"value": 40, "keys": [{"date": "2020-01-31"}]}, key_names=["day"]),
            SELECT,
            ["day", "x"],
            ["2020-01-31", 40],
            [None, [30, 50]],
        ),
    ],
)
def test_rows_follow_from_bins(stored, query, columns, row, intervals):
    reply = AskResponse(answer=stored)
    for _ in range(2):
        older_answers.complete(reply.answer, query)
    found = Answer._read(reply)
    assert repr((found.columns, found.rows)) == repr((columns, [row]))
    assert found.intervals == [intervals]
    assert found.aggregates == [found.aggregate or found.chosen_by]
    assert len(found.notes) == (found.aggregates[0].kind == "quantile")


def test_a_reused_answer_gets_its_warning_beside_another_note():
    stored = older("QUANTILE", {"value": 2}, basis="BASIS_STORED")
    older_answers.complete(stored, SELECT)
    assert ["second opinion" in note for note in stored.notes] == [True, False]


def test_the_client_does_without_rows_from_an_older_server(monkeypatch):
    stored = older("COUNT", {"value": 40})
    replies = [
        ListHistoryResponse(entries=[{"query": SELECT, "answer": stored}, {"query": SELECT}]),
        AskResponse(answer=stored),
    ]
    with connect("127.0.0.1:1") as client:
        monkeypatch.setattr(client, "_call", lambda *_: replies.pop())
        found = client.ask(BIN)
        assert [entry.rows for entry in client.history("t")] == [[[40]], None]
    assert found.rows_to_csv() == "bin,x\na,40\n"
    assert reports.csv_of_answer(found) == "index,label,value\n0,a,40\n"
    assert list(found.to_pandas()) == ["label", "value", "low", "high"]


def with_label(size):
    answer = older("COUNT", {"label": "a" * size, "value": 1})
    older_answers.complete(answer, BIN)
    return AskResponse(answer=answer)


LIMIT = reply_sizes.DEFAULT_LIMIT


@pytest.mark.parametrize(
    ("size", "large", "rows", "notes"),
    [
        (LIMIT // 3, False, 1, 0),
        (LIMIT * 2 // 3, False, 0, 1),
        (LIMIT * 2 // 3, True, 1, 0),
        (LIMIT - 60, False, 0, 0),
        (LIMIT, False, 1, 0),
    ],
)
def test_rows_are_left_out_only_where_that_makes_a_reply_fit(size, large, rows, notes):
    reply = with_label(size)
    reply_sizes.fit(reply, reply.answer, large=large)
    answer = reply.answer
    assert (len(answer.rows), len(answer.notes), len(answer.bins)) == (rows, notes, 1)
    assert rows or reply.ByteSize() <= LIMIT


def test_rows_that_are_the_whole_answer_are_never_left_out():
    reply = AskResponse(answer=message(["a"], [["a" * LIMIT]]))
    reply_sizes.fit(reply, reply.answer, large=False)
    assert len(reply.answer.rows) == 1


def test_no_page_of_history_grows_beyond_the_default_limit():
    def entry(number, size):
        packed = pack(older("COUNT", {"label": "a" * size, "value": 1}))
        return Entry(number, *[None] * 6, summary=HistoryEntry(query=BIN), answer=packed)

    page = [entry(7, 10), entry(9, LIMIT * 2 // 3)]
    first, second = (paging.history_reply(page[at:], "", large=False) for at in (0, 1))
    assert (len(first.entries), first.next_page_token) == (1, "7")
    assert (len(second.entries[0].answer.bins), second.next_page_token) == (1, "")
    assert second.ByteSize() <= LIMIT
