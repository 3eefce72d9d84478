"""What is particular to Spark."""

import shutil
import time
import uuid
from decimal import Decimal
from pathlib import Path
from unittest.mock import Mock

import pytest

from apexdp import ApexError, InvalidInput
from apexdp.v1 import data_pb2
from data_service.engines.in_place import sessions
from data_service.engines.in_place.in_place_table import InPlaceTable
from data_service.engines.table import RawColumn
from tests.compiling import bin_query, schema
from tests.engines import widest
from tests.engines.checking import add, axis, listed, publish, scanned
from tests.harness import free_port


def view(spark, name, query):
    spark.server.admin.sql(f"CREATE OR REPLACE VIEW {name} AS {query}")
    return spark.source(name)


def test_the_work_is_shared_by_two_executor_processes(spark):
    pid = "java_method('java.lang.System', 'getProperty', 'sun.java.command')"
    found = spark.server.admin.sql(f"SELECT DISTINCT {pid} FROM range(0, 64, 1, 64)").collect()
    assert ["CoarseGrainedExecutorBackend" in command for (command,) in found] == [True, True]


def test_cells_that_only_spark_can_hold(spark, tables):
    source = view(
        spark,
        "odd",
        """SELECT word COLLATE UNICODE_CI_AI AS word, CAST(raw AS STRING) AS broken, day FROM VALUES
            ('a', X'61FF', DATE '+200000-01-01'), ('A', X'006100', DATE '-0001-01-01'),
            ('á', X'00', DATE '1970-01-01') AS t (word, raw, day)""",
    )
    table_id, _ = add(tables, source, schema(word="text", broken="text", day="timestamp"))
    with tables.opened(table_id) as table:
        found = listed(table, [RawColumn("word"), RawColumn("broken"), RawColumn("day")])
    assert set(found) == {("a", "a\ufffd", None), ("A", "a", None), ("á", None, 0)}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"parser.escapedStringLiterals": True},
        {"parser.quotedRegexColumnNames": True, "legacy.integerGroupingId": True},
        {"legacy.decimal.retainFractionDigitsOnTruncate": True},
        {"decimalOperations.allowPrecisionLoss": False, "ansi.enabled": False},
        {"analyzer.singlePassResolver.enabled": True, "ansi.enforceReservedKeywords": True},
    ],
    ids=lambda settings: next(iter(settings), "defaults"),
)
def test_a_clusters_settings_change_no_result(spark, settings):
    """The session is made beforehand, and so starts with them as if they were the cluster's."""
    words = ["front", "\t\ftent\r\n", "\\n", "e\u0301"]
    types = {"a.*": "text", "tiny": "numeric(38, 38)", "who": "bigint"}
    source = spark.put(types, [[word, Decimal(n % 2) / 10**20, n] for n, word in enumerate(words)])
    source["url"] += f"/;session_id={uuid.uuid4()}"
    earlier = type(spark.server.admin)(source["url"])
    for setting, value in settings.items():
        earlier.conf.set(f"spark.sql.{setting}", value)
    earlier.client.close()
    columns = schema(**{"a.*": "text", "tiny": "integer"}).columns
    person = {"id": "who", "max_rows": 1}
    request = data_pb2.LoadTableRequest(source=source, columns=columns, person=person)
    with sessions.connected(request.source) as session:
        table = InPlaceTable(session, request)
        found = listed(table, [RawColumn("a.*"), RawColumn("tiny")])
        assert scanned(table, [[axis(table, "tiny", [])]] * 17) == [([[0], [1]], [2, 2])] * 17
    assert set(found) == {("front", 0), ("tent", None), ("\\n", 0), ("é", None)}


def test_statements_hold_nothing_that_sqlglot_could_escape(spark, tables, monkeypatch):
    table_id, _ = add(tables, spark.put({"x": "text"}, [["a"]]), schema(x="text"))
    with tables.opened(table_id) as table:
        monkeypatch.setattr(table.session, "rows", spy := Mock(wraps=table.session.rows))
        assert scanned(table, [[axis(table, "x", ["\f", "'", "\\", "é"])]]) == [([[4]], [1])]
    statement = spy.call_args.args[0]
    assert (statement.isascii(), statement.isprintable(), "\\" in statement) == (True, True, False)


def test_an_id_of_bytes_is_refused_as_it_would_join_people(spark, tables):
    source = view(spark, "bytes", "SELECT * FROM VALUES (X'61FE', 1), (X'61FF', 2) AS t (who, x)")
    with tables.opened(add(tables, source, schema(who="text"))[0]) as table:
        assert listed(table, [RawColumn("who")]) == {("a\ufffd",): 2}
    with pytest.raises(InvalidInput, match="holds bytes"):
        add(tables, source, schema(x="integer"), id="who", max_rows=1)


def test_more_groupings_than_one_statement_takes(spark, tables):
    names = [f"c{at}" for at in range(40)]
    source = spark.put(dict.fromkeys(names, "bigint"), [range(40), range(1, 41)])
    table_id, _ = add(tables, source, schema(**dict.fromkeys(names, "integer")))
    with tables.opened(table_id) as table:
        found = scanned(table, [[axis(table, name, [35])] for name in names])
    assert found == [([[1]], [2])] * 34 + [([[1], [2]], [1, 1])] + [([[2]], [2])] * 5


def test_queries_on_every_column_of_the_widest_table(spark):
    """It is not added first, as Spark takes minutes to plan a scan of each column."""
    request = data_pb2.LoadTableRequest(
        source=widest.put(spark), columns=widest.DATASET.columns, person=widest.PERSON
    )
    with sessions.connected(request.source) as session:
        widest.check_queries(InPlaceTable(session, request), ones=2)


def test_files_are_read_by_path_and_new_ones_are_seen(spark, tables):
    folder = Path(spark.files.put({"x": "bigint"}, [[1], [2]])["path"]).parent
    table_id, report = add(tables, spark.source(f'parquet."{folder}"'), schema(x="integer"))
    shutil.copy(folder / "0.parquet", folder / "2.parquet")
    with tables.opened(table_id) as table:
        assert (report.rows, listed(table, [RawColumn("x")])) == (2, {(1,): 2, (2,): 1})


def test_the_cluster_is_free_again_after_the_deadline(spark, tables):
    table_id, _ = add(tables, view(spark, "slow", "SELECT 1 AS x"), schema(x="integer"))
    view(spark, "slow", f"SELECT hash(id) AS x FROM range(0, {10**15}, 1, 2)")
    with tables.opened(table_id) as table, pytest.raises(TimeoutError):
        table.scan([[axis(table, "x", [0])]], [None], time.monotonic() + 2)
    assert (
        add(tables, view(spark, "slow", "SELECT id AS x FROM range(5)"), schema(x="integer"))[
            1
        ].rows
        == 5
    )


def test_a_wrong_source_is_refused_with_the_cause(spark, tables):
    down = spark.source("t") | {"url": f"sc://127.0.0.1:{free_port()}"}
    malformed = spark.source("t") | {"url": f"{spark.server.url}/db"}
    causes = ("TABLE_OR_VIEW_NOT_FOUND", "Connection refused", "must be empty")
    for source, cause in zip((spark.source("no`such"), down, malformed), causes, strict=True):
        with pytest.raises(InvalidInput, match=cause):
            add(tables, source, schema(x="integer"))


def test_a_failure_on_a_row_logs_no_cell(spark, services):
    name = publish(
        services, view(spark, "casting", "SELECT 1 AS x"), {"x": 'type = "integer"'}
    ).stem
    view(spark, "casting", "SELECT CAST(x AS INT) AS x FROM VALUES ('private-cell') AS t (x)")
    with services.client() as client, pytest.raises(ApexError, match="was charged") as failure:
        client.ask(bin_query("x = 1", dataset=name))
    written = b"".join(path.read_bytes() for path in services.folder.rglob("*") if path.is_file())
    assert b"private-cell" not in written + str(failure.value).encode()
