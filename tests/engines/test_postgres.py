"""What is particular to PostgreSQL."""

import math
import re
import sys
import time
from bisect import bisect_right
from collections import Counter
from contextlib import ExitStack
from itertools import accumulate
from unittest.mock import Mock

import pytest

from apexdp import ApexError, InvalidInput
from data_service.engines.catalog import CONNECTIONS
from data_service.engines.table import RawColumn
from tests.compiling import bin_query, schema
from tests.engines import widest
from tests.engines.checking import add, around, axis, listed, publish, scanned
from tests.engines.proxy import Proxy
from tests.engines.servers import PASSWORD, PASSWORD_ENV
from tests.harness import free_port
from tests.integration.pages import examples, shell

X = {"x": 'type = "integer"'}


@pytest.fixture
def execute(postgres):
    return postgres.server.admin.execute


@pytest.fixture(scope="module")
def odd_types(postgres):
    postgres.server.admin.execute("""
        CREATE TYPE mood AS ENUM ('sad', 'happy');
        CREATE DOMAIN age AS int CHECK (VALUE >= 0);
        CREATE COLLATION caseless
            (provider = icu, locale = 'und-u-ks-level1', deterministic = false)""")


@pytest.mark.parametrize(
    ("stored", "kind", "keys"),
    [
        (
            "numeric",
            "number",
            {
                "NaN": None,
                "Infinity": math.inf,
                "-1e400": -math.inf,
                "1e-400": 0.0,
                "2.47e-324": 0.0,
                "2.48e-324": 5e-324,
                "0.30": 0.3,
                "1.7976931348623158e308": sys.float_info.max,
                "1.7976931348623159e308": math.inf,
            },
        ),
        ("numeric", "integer", {"NaN": None, "-Infinity": None, "1e400": None, "7.00": 7}),
        ("numeric", "text", {"7": "7", "7.00": "7", "NaN": None}),
        ("date", "timestamp", {"infinity": None, "5874897-01-01": None, "1970-01-01": 0}),
        ("timestamptz", "timestamp", {"-infinity": None, "294276-01-01": None, "epoch": 0}),
        ("timestamp", "date", {"infinity": None, "0001-12-31 BC": None, "1970-01-02 23:59": 1}),
        ("mood", "text", {"sad": "sad", "happy": "happy"}),
        ("age", "integer", {"3": 3}),
        ("char(4)", "text", {"a": "a"}),
        ("text COLLATE caseless", "text", {"a": "a", "A": "A", "á": "á"}),
        ("uuid", "text", {"A" * 32: "aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa"}),
    ],
)
def test_cells_that_only_postgres_can_hold(postgres, tables, odd_types, stored, kind, keys):
    table_id, _ = add(tables, postgres.put({"x": stored}, zip(keys)), schema(x=kind))
    with tables.opened(table_id) as table:
        found = listed(table, [RawColumn("x")])
        ((_, totals),) = scanned(table, [[around(table, "x", keys.values())]])
    assert sorted(map(repr, found.elements())) == sorted(map(repr, zip(keys.values())))
    assert sorted(totals) == sorted(found.values())


def test_a_huge_cell_makes_no_statement_raise(postgres, tables, execute):
    """BTRIM allocates 8 bytes for each byte of a text, and raises if that comes to 1 GB."""
    execute("CREATE TABLE huge AS SELECT 'a' AS x")
    table_id, _ = add(tables, postgres.source("huge"), schema(x="text"))
    execute("INSERT INTO huge VALUES (repeat('a', 135000000))")
    with tables.opened(table_id) as table:
        assert scanned(table, [[axis(table, "x", [])]]) == [([[0], [1]], [1, 1])]


def test_a_text_is_compared_with_few_of_many_edges(postgres, tables, execute, monkeypatch):
    """Each text is below, at or just above an edge, and all start with the same 100 letters."""
    edges = [f"{'é' * 100}{n:04}{end}" for n in range(0, 8000, 2) for end in ("", "\0")]
    texts = [f"{'é' * 100}{n:04}{end}" for n in range(8000) for end in ("", "x")] + ["a"]
    table_id, _ = add(tables, postgres.put({"x": "text"}, zip([*texts, None])), schema(x="text"))
    with tables.opened(table_id) as table:
        monkeypatch.setattr(table.session, "rows", spy := Mock(wraps=table.session.rows))
        ((points, totals),) = scanned(table, [[axis(table, "x", edges)]])
        statement = spy.call_args.args[0]
        plan = "".join(line for (line,) in spy(f"EXPLAIN VERBOSE {statement}", math.inf))
        groups = len(list(spy(statement, math.inf)))
    expected = Counter([0, *(1 + bisect_right(edges, text) for text in texts)])
    assert dict(zip((slot for (slot,) in points), totals, strict=True)) == expected
    assert groups == len(expected)
    walked = max(array.count(",") + 1 for array in re.findall(r"'\{(.*?)\}'::bytea\[\]", plan))
    nesting = max(accumulate(1 if word == "CASE" else -1 for word in re.findall("CASE|END", plan)))
    assert walked + nesting <= 80
    assert plan.count("NORMALIZE") == 1  # the cell is not read again for each comparison


@pytest.mark.parametrize(("person", "ones"), [({}, 3), (widest.PERSON, 2)], ids=["rows", "people"])
def test_the_widest_table_with_parallel_plans(postgres, tables, person, ones):
    free = ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size")
    url = postgres.server.url + "?options=" + "%20".join(f"-c{setting}%3D0" for setting in free)
    table_id, report = add(tables, widest.put(postgres) | {"url": url}, widest.DATASET, **person)
    assert (report.rows, [each.name for each in report.columns]) == (2 + ones, widest.NAMES)
    with tables.opened(table_id) as table:
        widest.check_queries(table, ones)


def test_nothing_is_written_even_by_a_role_that_could(postgres, tables, execute):
    execute("""
        CREATE TABLE traces (x int);
        CREATE FUNCTION trace() RETURNS int LANGUAGE sql
        AS 'INSERT INTO traces VALUES (1) RETURNING x';
        CREATE VIEW tracing AS SELECT trace() AS x""")
    with pytest.raises(InvalidInput, match="read-only transaction"):
        add(tables, postgres.source("tracing"), schema(x="integer"))
    assert execute("SELECT count(*) FROM traces").fetchone() == (0,)


def test_a_role_needs_only_the_declared_columns(postgres, tables, execute):
    execute("""
        CREATE TABLE wide (x int, name text); INSERT INTO wide VALUES (1, 'a');
        CREATE ROLE narrow LOGIN PASSWORD 'narrow'; GRANT SELECT (x) ON wide TO narrow""")
    source = postgres.source("wide") | {"url": postgres.server.url.replace("reader", "narrow")}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(PASSWORD_ENV, "narrow")
        assert add(tables, source, schema(x="integer"))[1].rows == 1
        with pytest.raises(InvalidInput, match="permission denied"):
            add(tables, source, schema(name="text"))


def test_a_query_sees_one_state_and_the_next_sees_new_rows(postgres, tables, execute):
    execute("CREATE TABLE growing AS SELECT 1 AS x")
    table_id, _ = add(tables, postgres.source("growing"), schema(x="integer"))
    with tables.opened(table_id) as table:
        execute("INSERT INTO growing VALUES (2)")
        assert listed(table, [RawColumn("x")]) == {(1,): 1}
    execute("ALTER TABLE growing ALTER x TYPE float8; INSERT INTO growing VALUES (1e300)")
    with tables.opened(table_id) as table:
        assert listed(table, [RawColumn("x")]) == {(1,): 1, (2,): 1, (None,): 1}


def test_queries_hold_only_so_many_connections(postgres, tables, monkeypatch):
    monkeypatch.setattr("data_service.engines.catalog.WAIT_SECONDS", 0.05)
    table_id, _ = add(tables, postgres.put({"x": "bigint"}, [[1]]), schema(x="integer"))
    for _ in range(2):
        with ExitStack() as stack:
            for _ in range(CONNECTIONS):
                stack.enter_context(tables.opened(table_id))
            with pytest.raises(ApexError, match="busy"):
                stack.enter_context(tables.opened(table_id))


def test_the_server_stops_at_the_deadline(postgres, tables, execute):
    execute("""
        CREATE TABLE naps AS SELECT 0 AS x;
        CREATE VIEW napping AS SELECT x FROM naps WHERE pg_sleep(x) IS NOT NULL""")
    table_id, _ = add(tables, postgres.source("napping"), schema(x="integer"))
    execute("UPDATE naps SET x = 100")
    with tables.opened(table_id) as table, pytest.raises(TimeoutError):
        table.scan([[]], [None], time.monotonic() + 0.3)
    naps = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    assert execute(naps).fetchone() == (0,)


@pytest.mark.parametrize("reads_on", [True, False])
def test_a_stall_amid_the_rows_ends_whether_they_are_read_or_given_up(postgres, tables, reads_on):
    with Proxy(postgres.server.url) as proxy, ExitStack() as stack:
        source = postgres.put({"x": "bigint"}, []) | {"url": proxy.url}
        table = stack.enter_context(tables.opened(add(tables, source, schema(x="integer"))[0]))
        deadline = time.monotonic() + 2 if reads_on else math.inf
        rows = table.session.rows(f"SELECT generate_series(1, {10**12})", deadline)
        next(rows)
        proxy.stalled.set()
        if reads_on:
            with pytest.raises(TimeoutError):
                proxy.finished(lambda: sum(1 for _ in rows))
        proxy.finished(rows.close)
        proxy.finished(stack.close)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"table": "nosuch"}, 'no table .*"nosuch"'),
        ({"table": "x; DROP TABLE y --"}, "no table"),
        ({"password_env": ""}, "no password supplied"),
        ({"password_env": "PATH"}, "password authentication failed"),
        ({"url": "postgresql://127.0.0.1/db?nosuch=1"}, "nosuch"),
    ],
)
def test_a_wrong_source_is_refused_with_the_cause(postgres, tables, change, cause):
    with pytest.raises(InvalidInput, match=cause):
        add(tables, postgres.put({"x": "bigint"}, []) | change, schema(x="integer"))


def test_a_server_that_is_down_is_reported(postgres, tables):
    source = postgres.source("t") | {"url": f"postgresql://127.0.0.1:{free_port()}/db"}
    with pytest.raises(InvalidInput, match="Connection refused"):
        add(tables, source, schema(x="integer"))


def test_a_database_in_another_encoding_is_refused(postgres, tables, execute):
    execute("CREATE DATABASE old ENCODING 'LATIN1' TEMPLATE template0")
    source = postgres.source("t") | {"url": postgres.server.url.removesuffix("postgres") + "old"}
    with pytest.raises(InvalidInput, match="UTF8"):
        add(tables, source, schema(x="integer"))


def test_a_changed_table_costs_nothing_and_shows_the_analyst_nothing(postgres, services, execute):
    execute("CREATE TABLE changing AS SELECT 1 AS x, 2 AS secret_x")
    name = publish(services, postgres.source("changing"), X).stem
    execute("ALTER TABLE changing DROP x")
    with services.client() as client:
        with pytest.raises(ApexError, match="Nothing was charged") as refusal:
            client.ask(bin_query("x = 1", dataset=name))
        assert client.budget(name).spent == 0
    assert not any(word in str(refusal.value) for word in ("secret", "127.0.0.1", "changing"))


def test_a_failure_on_a_row_is_paid_for_and_no_cell_or_password_is_logged(
    postgres, services, execute
):
    execute("""
        CREATE TABLE typed AS SELECT '1' AS x; CREATE VIEW casting AS SELECT x::int FROM typed""")
    name = publish(services, postgres.source("casting"), X).stem
    execute("INSERT INTO typed VALUES ('private-cell')")
    with services.client() as client, pytest.raises(ApexError, match="was charged") as failure:
        client.ask(bin_query("x = 1", dataset=name))
    assert failure.value.reason == "QUERY_FORFEITED"
    written = b"".join(path.read_bytes() for path in services.folder.rglob("*") if path.is_file())
    assert b"casting" in written
    assert b"private-cell" not in written + str(failure.value).encode()
    assert PASSWORD.encode() not in written


def test_the_manuals_example(postgres, execute, tmp_path):
    execute("""
        CREATE SCHEMA clinic;
        CREATE TABLE clinic.visits AS
        SELECT 'name' AS name, n % 90 AS age, 'B' AS ward FROM generate_series(1, 9000) AS n""")
    grants, description, script = (
        examples("databases.md", "PostgreSQL", language)[0] for language in ("pgsql", "toml", "sh")
    )
    execute(grants)
    port = postgres.server.admin.info.port
    (tmp_path / "visits.toml").write_text(description.replace(":5432/", f":{port}/"))
    output = shell(script, tmp_path, APEX_HOME=tmp_path / "home")
    assert "with 9,000 rows" in output
    assert re.search(r"\bB\b\D+[89],?\d{3}\b", output)
