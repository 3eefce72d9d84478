"""Neighbouring tables get the same padded times and the same statements."""

import gc
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext

import duckdb
import pytest

from analyzer_service.execution.sizes import declared_size
from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._errors import PlanRefused, QueryForfeited
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import weight
from apexdp.v1 import data_pb2
from data_service.engines.catalog import Catalog
from data_service.engines.loaded.loaded_table import LoadedTable
from data_service.engines.table import Description
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from data_service.postprocessing.responses import build_response
from data_service.privacy import jobs
from data_service.privacy.timing import replies as module
from data_service.privacy.timing.replies import Replies
from data_service.privacy.timing.schedule import PaddedTime
from data_service.privacy.timing.size_records import SizeRecords
from gateway.dataset_files import reader
from tests.compiling import bin_query, compiled, schema
from tests.harness import write_dataset
from tests.measuring import call, count_distinct, exact_request, moments, workload_of
from translator_service.translation import translate

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 99',
    "cost": 'type = "number", min = 0, max = 1e9',
    "ward": 'type = "category", values = ["A", "B"]',
    "note": 'type = "text"',
}
ROWS = [[at % 100, at % 7, "AB"[at % 2], "fine"] for at in range(300)]
UNUSUAL = [10**15, 0.123, "W" * 5000, "a" * 10**6]
QUERIES = [
    bin_query("age < 5, cost < 5, ward = 'A', note < 'b'"),
    bin_query("note LIKE '%aab%', UPPER(note) = 'A', SMITH_WATERMAN(note, 'fine') > 0.5"),
    "SELECT ward, MEDIAN(age) FROM t WHERE cost / age > 1 GROUP BY ward ERROR 10",
    "SELECT ward, AVG(cost) FROM t GROUP BY ward ERROR 1000 MIN COUNT 100",
]


class Waiting:
    """A gRPC context whose caller never gives up."""

    def is_active(self):
        return True

    def time_remaining(self):
        return math.inf


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("replies")


@pytest.fixture(scope="module")
def tables(folder):
    return Catalog(folder / "tables", file_loader(AllowedFolders([folder])))


@pytest.fixture(scope="module")
def replies(tables):
    return Replies(tables, build_response)


def load(replies, folder, rows, **settings):
    """The table's id, its report and its description."""
    wanted = reader.read(write_dataset(folder, COLUMNS, rows, name="t", **settings))
    request = data_pb2.LoadTableRequest(source=wanted.source, columns=wanted.dataset.columns)
    return *replies.load(request), wanted.dataset


def request_for(text, dataset, table_id=""):
    asked = compiled(text, dataset).measurements[0].request
    offer, summed = translate(asked).offers[0], asked.measure if asked.HasField("measure") else None
    return data_pb2.RunPlanRequest(
        table_id=table_id,
        workload=asked.workload,
        plan=offer.plan,
        measure=summed,
        reserved=(Epsilon.parse(offer.epsilon_upper.decimal) * weight(summed, 1)).to_message(),
        dataset="t",
        declared=declared_size(dataset),
    )


@pytest.fixture
def observed(replies, monkeypatch):
    """Each run's padded time and statements. No run really waits, or counts as an overrun."""
    seen, queued, fetch = [], replies._schedule.queued, LoadedTable._fetch

    def hurried(caller, padded_time):
        seen.append(padded_time())
        return queued(caller, lambda: PaddedTime(0.001))

    def watched(table, statement, deadline):
        seen.append(statement.replace(table._name, "t"))
        return fetch(table, statement, deadline)

    monkeypatch.setattr(replies._schedule, "queued", hurried)
    monkeypatch.setattr(LoadedTable, "_fetch", watched)
    monkeypatch.setattr(module.Slack, "factor", lambda _: 1)
    return seen


@pytest.mark.parametrize("top", ["", "rows = 300", "rows_at_most = 200000"])
def test_an_unusual_row_changes_no_time_and_no_statement(replies, folder, observed, top):
    worlds = []
    for rows in (ROWS, [*ROWS, UNUSUAL], []):
        table_id, _, dataset = load(replies, folder, rows, top=top)
        observed.clear()
        for text in QUERIES:
            replies.run(request_for(text, dataset, table_id), Waiting())
        worlds.append(list(observed))
    assert worlds[0] == worlds[1] == worlds[2]
    assert len({each for each in observed if isinstance(each, PaddedTime)}) == len(QUERIES)


def test_many_runs_have_one_time_and_statements_that_no_row_changes(replies, folder, observed):
    ratio, worlds = call("DIVIDE", "cost", "age"), []
    spreads = [moments(100, (value, 0, 9, 2), ("age", 0, 99, 1)) for value in ("cost", ratio)]
    measures = [None, *spreads, *map(count_distinct, ("note", "age", ratio))]
    for rows in (ROWS, [*ROWS, UNUSUAL], []):
        table_id, _, dataset = load(replies, folder, rows)
        request = exact_request(workload_of("VALUES(ward)", dataset), *measures)
        request.table_id = table_id
        observed.clear()
        assert len(replies.run(request, Waiting()).more_responses) == 5
        worlds.append(list(observed))
    assert worlds[0] == worlds[1] == worlds[2]
    assert [isinstance(each, PaddedTime) for each in observed] == [True] + [False] * 5


@pytest.mark.parametrize("unpadded", [False, True])
def test_too_many_values_are_refused_before_any_statement(replies, folder, observed, unpadded):
    table_id, _, dataset = load(replies, folder, ROWS, top="rows_at_most = 1000000000")
    request = request_for("SELECT COUNT(DISTINCT cost) FROM t ERROR 10", dataset, table_id)
    request.unpadded = unpadded
    observed.clear()
    with pytest.raises(PlanRefused, match="fit in memory"):
        replies.run(request, Waiting())
    assert not observed


def test_the_time_grows_with_the_declared_size_up_to_a_limit(replies, folder, observed):
    table_id, _, dataset = load(replies, folder, ROWS)
    for dataset.rows_at_most in (10**4, 10**8, 10**15):
        replies.run(request_for(bin_query("age < 5"), dataset, table_id), Waiting())
    small, large, huge = (each.seconds for each in observed if isinstance(each, PaddedTime))
    assert 10 * small < large < 120 < huge < 121


def test_the_limit_never_cuts_the_time_that_one_person_can_take(replies, folder, observed):
    table_id, _, dataset = load(replies, folder, ROWS)
    for count in (450, 900):
        patterns = (f"note LIKE '%{'a_' * 40}{number}%'" for number in range(count))
        replies.run(request_for(bin_query(", ".join(patterns)), dataset, table_id), Waiting())
    fewer, more = (each.seconds - 120 for each in observed if isinstance(each, PaddedTime))
    assert more == pytest.approx(2 * fewer, rel=0.1)
    assert fewer > 450 * MAX_CELL_TEXT * 100e-9 * replies._machine.python


def test_a_table_with_no_record_of_its_sizes_is_measured_once(tables, replies, folder, observed):
    table_id, _, dataset = load(replies, folder, [*ROWS, UNUSUAL])
    path, request = tables.sizes_path(table_id), request_for(QUERIES[1], dataset, table_id)
    texts = replies._records.stored(table_id).texts
    assert texts["note"] == (300 * 4 + 1024, 10**6 - 1024, 10**6)
    path.write_text('{"rows": ')
    replies._records._known.clear()
    observed.clear()
    for _ in range(2):
        replies.run(request, Waiting())
    assert sum("_longest" in each for each in observed if isinstance(each, str)) == 1
    replies._records._known.clear()
    assert replies._records.stored(table_id).texts == texts
    tables.drop(table_id)
    gc.collect()
    assert not path.exists()


def test_first_sizes_serve_nobody_until_their_padding_has_ended(tables, replies, folder):
    table_id, _, _ = load(replies, folder, ROWS)
    tables.sizes_path(table_id).unlink()
    records, measured, ended = SizeRecords(tables), threading.Event(), threading.Event()

    @contextmanager
    def padding(_):
        yield
        measured.set()
        ended.wait(60)

    with ThreadPoolExecutor() as pool:
        first = pool.submit(records.latest, table_id, 1, padding)
        assert measured.wait(60)
        later = pool.submit(records.latest, table_id, 1, padding)
        early = wait([first, later], 0.2).done
        ended.set()
    assert not early
    assert first.result().rows == later.result().rows == len(ROWS)


def test_the_date_of_sizes_never_shows_how_long_they_took(tables, replies, folder, monkeypatch):
    """The date decides when sizes are measured again, so analysts can learn it.

    They also see when an add ends and when their query starts.
    """
    read_at, text_sizes = [], LoadedTable.text_sizes

    def noted(*arguments):
        read_at.append(time.time())
        return text_sizes(*arguments)

    monkeypatch.setattr(LoadedTable, "text_sizes", noted)
    table_id, _, _ = load(replies, folder, ROWS)
    added = SizeRecords(tables).stored(table_id)
    tables.sizes_path(table_id).unlink()
    at_a_query = SizeRecords(tables).latest(table_id, 1, lambda _: nullcontext())
    assert read_at[0] <= added.measured_at <= at_a_query.measured_at <= read_at[1]


def test_an_unpadded_count_does_not_wait_for_sizes(tables, replies, folder):
    table_id, _, dataset = load(replies, folder, ROWS)
    tables.sizes_path(table_id).unlink()
    replies._records._known.clear()
    request = request_for(bin_query("age < 5"), dataset, table_id)
    request.unpadded = True
    assert list(replies.run(request, Waiting()).counts) == [15]
    assert not tables.sizes_path(table_id).exists()


def test_a_failure_waits_like_an_answer_and_is_always_reported(replies, folder, monkeypatch):
    table_id, _, dataset = load(replies, folder, ROWS)
    request, slots = request_for(bin_query("age < 5"), dataset, table_id), []
    hold = replies._schedule._hold

    def held(slot):
        hold(slot)
        slot.overran = bool(slots)
        slots.append(slot)

    monkeypatch.setattr(replies._schedule, "_hold", held)
    monkeypatch.setattr(jobs, "execute", lambda *_, **__: 1 / 0)
    for _ in ("on time", "overrun"):
        with pytest.raises(QueryForfeited):
            replies.run(request, Waiting())
    assert [slot.ended > slot.started for slot in slots] == [True, True]


def test_functions_read_only_the_start_of_a_huge_text_and_its_owner_is_told(replies, folder):
    wanted = reader.read(write_dataset(folder, {"note": COLUMNS["note"]}, [], name="t"))
    wanted.source.path = str(folder / "huge.parquet")
    texts = f"SELECT repeat('a', {MAX_CELL_TEXT} - 1 + range) || 'b' AS note FROM range(2)"
    duckdb.sql(texts).write_parquet(wanted.source.path)
    load = data_pb2.LoadTableRequest(source=wanted.source, columns=wanted.dataset.columns)
    table_id, report = replies.load(load)
    assert "'note' has a text of 2,097,153 characters" in report.notes[-1]
    request = request_for(bin_query("note LIKE '%ab%', note LIKE 'a%'"), wanted.dataset, table_id)
    assert list(replies.run(request, Waiting()).counts) == [1, 2]


@pytest.mark.parametrize("aggregate", ["SUM(x)", "AVG(x)"])
@pytest.mark.parametrize("rows", [10**6, 5 * 10**9, 10**12, 10**15])
def test_a_sum_fits_64_bits_or_is_refused(aggregate, rows):
    dataset = schema(x="number")
    dataset.columns[0].min.number, dataset.columns[0].max.number = -1000, 1000
    table = Description({"x": dataset.columns[0].type}, 1, "sc://127.0.0.1")
    text = f"SELECT {aggregate} FROM t ERROR 500" + " MIN COUNT 100" * (aggregate == "AVG(x)")
    if rows > 10**9:
        with pytest.raises(PlanRefused, match="rows_at_most"):
            jobs.checked(request_for(text, dataset), table, rows)
    dataset.rows_at_most = rows
    job = jobs.checked(request_for(text, dataset), table, 2 * rows)
    assert 2 * rows * job.runs[0].weight < 2**62
    assert job.request.measure.greatest >= min(10**9, 10**18 // rows // 10)
