"""A query sees one whole state of a PostgreSQL table, whatever its owner does meanwhile."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from apexdp import ApexError
from apexdp._errors import PlanRefused
from data_service.engines.in_place import sessions
from data_service.engines.table import RawColumn
from tests.compiling import bin_query, schema
from tests.engines.checking import add, listed, publish
from tests.engines.servers import PASSWORD

ONES, TWOS = (
    "SELECT 1 AS x FROM generate_series(1, 50)",
    "SELECT 2 AS x FROM generate_series(1, 70)",
)
BEFORE, AFTER = {(1,): 50}, {(2,): 70}
PLAIN = f"CREATE TABLE t AS {ONES}"
VIEW = (
    f"CREATE TABLE base AS {ONES}; CREATE VIEW inner_ AS TABLE base; CREATE VIEW t AS TABLE inner_"
)
PARTITIONED = f"""
    CREATE TABLE t (x int) PARTITION BY LIST (x);
    CREATE TABLE base PARTITION OF t FOR VALUES IN (1, 2); INSERT INTO t {ONES}"""
INHERITED = f"CREATE TABLE t (x int); CREATE TABLE base () INHERITS (t); INSERT INTO base {ONES}"
SPARE = "CREATE TABLE spare (x int)"
RELOAD = f"TRUNCATE base; INSERT INTO base {TWOS}"
SWAP = "ALTER TABLE t RENAME TO old; ALTER TABLE spare RENAME TO t"

# How `t` is made with the rows BEFORE, and a transaction that gives it the rows AFTER.
CHANGES = {
    "truncate": (PLAIN, f"TRUNCATE t; INSERT INTO t {TWOS}"),
    "truncate in a savepoint": (PLAIN, f"SAVEPOINT s; TRUNCATE t; RELEASE s; INSERT INTO t {TWOS}"),
    "new type": (PLAIN, f"DELETE FROM t; INSERT INTO t {TWOS}; ALTER TABLE t ALTER x TYPE float8"),
    "new column": (PLAIN, f"DELETE FROM t; ALTER TABLE t DROP x, ADD x int; INSERT INTO t {TWOS}"),
    "new table": (PLAIN, f"DROP TABLE t; CREATE TABLE t AS {TWOS}"),
    "swap": (f"{PLAIN}; {SPARE}", f"INSERT INTO spare {TWOS}; {SWAP}"),
    "under a view": (VIEW, RELOAD),
    "new view": (
        f"{VIEW}; {SPARE}",
        f"INSERT INTO spare {TWOS}; CREATE OR REPLACE VIEW inner_ AS TABLE spare",
    ),
    "partition": (PARTITIONED, RELOAD),
    "new partition": (
        f"{PARTITIONED}; {SPARE}",
        f"""INSERT INTO spare {TWOS}; ALTER TABLE t DETACH PARTITION base;
        ALTER TABLE t ATTACH PARTITION spare FOR VALUES IN (2)""",
    ),
    "child": (INHERITED, RELOAD),
    "lost child": (INHERITED, f"INSERT INTO t {TWOS}; ALTER TABLE base NO INHERIT t"),
    "refresh": (
        f"CREATE TABLE base AS {ONES}; CREATE MATERIALIZED VIEW t AS TABLE base",
        f"{RELOAD}; REFRESH MATERIALIZED VIEW t",
    ),
}

_numbers = itertools.count()


class Owner:
    """Has a schema of its own, whose `t` is read by a role with only a column's grant."""

    def __init__(self, postgres, connection):
        self.name, self.connection = f"changes{next(_numbers)}", connection
        self._admin = postgres.server.admin
        url = postgres.server.url.replace("reader", self.name)
        self.source = postgres.source(f"{self.name}.t") | {"url": url}
        role = psycopg.sql.SQL(f"CREATE ROLE {self.name} LOGIN PASSWORD {{}}").format(PASSWORD)
        connection.execute(role)
        connection.execute(f"""
            CREATE SCHEMA {self.name}; GRANT USAGE ON SCHEMA {self.name} TO {self.name};
            SET search_path = {self.name}""")

    def begin(self, statements):
        self.connection.execute(f"{statements}; GRANT SELECT (x) ON t TO {self.name}")

    def commit(self, statements):
        self.begin(statements)
        self.connection.commit()

    def during(self, statements, call):
        """What `call` returns if it starts, and waits, while the statements are uncommitted."""
        self.begin(statements)
        waiting = "SELECT FROM pg_stat_activity WHERE usename = %s AND wait_event_type = 'Lock'"
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(call)
            while not self._admin.execute(waiting, [self.name]).rowcount:
                assert not future.done(), future.result()
                time.sleep(0.01)
            self.connection.commit()
            return future.result()


@pytest.fixture
def owner(postgres):
    with psycopg.connect(postgres.server.admin.info.dsn) as connection:
        yield Owner(postgres, connection)


def added(owner, tables, statements):
    owner.commit(statements)
    return add(tables, owner.source, schema(x="integer"))[0]


def read(tables, table_id):
    with tables.opened(table_id) as table:
        return listed(table, [RawColumn("x")])


@pytest.mark.parametrize("name", CHANGES)
def test_a_query_that_waits_for_a_change_sees_the_new_rows(owner, tables, name):
    table_id = added(owner, tables, CHANGES[name][0])
    assert owner.during(CHANGES[name][1], lambda: read(tables, table_id)) == AFTER


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_waits_for_a_query_that_has_begun(owner, tables, name):
    table_id = added(owner, tables, CHANGES[name][0])
    with tables.opened(table_id) as table:
        with pytest.raises(psycopg.errors.LockNotAvailable):
            owner.commit(f"SET LOCAL lock_timeout = 1; {CHANGES[name][1]}")
        owner.connection.rollback()
        assert listed(table, [RawColumn("x")]) == BEFORE
    assert read(tables, table_id) == BEFORE  # a rolled-back change has no effect


def test_an_answer_during_a_reload_is_accurate(owner, services):
    owner.commit(PLAIN)
    name = publish(services, owner.source, {"x": 'type = "integer"'}).stem
    text = bin_query("x > 0", "ERROR 10 CONFIDENCE 0.999999999", name)
    reload = "TRUNCATE t; INSERT INTO t SELECT generate_series(1, 5000)"
    with services.client() as client:
        (found,) = owner.during(reload, lambda: client.ask(text)).bins
    assert abs(found.value - 5000) <= 10


def test_a_view_that_is_not_populated_is_refused_at_no_charge(owner, services):
    owner.commit(CHANGES["refresh"][0])
    name = publish(services, owner.source, {"x": 'type = "integer"'}).stem
    with services.client() as client:
        with pytest.raises(ApexError, match="Nothing was charged"):
            owner.during(
                "REFRESH MATERIALIZED VIEW t WITH NO DATA",
                lambda: client.ask(bin_query("x > 0", dataset=name)),
            )
        assert client.budget(name).spent == 0


def test_a_table_that_changes_at_every_attempt_is_refused(owner, tables, monkeypatch):
    table_id = added(owner, tables, PLAIN)
    monkeypatch.setattr("data_service.engines.in_place.postgres._ATTEMPTS", 1, raising=False)
    with pytest.raises(PlanRefused, match="has changed"):
        owner.during(CHANGES["truncate"][1], lambda: read(tables, table_id))


@pytest.mark.parametrize(
    ("made", "change"),
    [
        (PARTITIONED, "ALTER TABLE t ATTACH PARTITION spare FOR VALUES IN (3)"),
        (INHERITED, "ALTER TABLE spare INHERIT t"),
        (
            PLAIN,
            """ALTER SCHEMA {0} RENAME TO {0}_old; CREATE SCHEMA {0};
            GRANT USAGE ON SCHEMA {0} TO {0}; CREATE TABLE t AS SELECT 3 AS x""",
        ),
    ],
    ids=["attach", "inherit", "schema swap"],
)
def test_a_change_that_no_lock_holds_off_never_mixes_two_states(owner, tables, made, change):
    table_id = added(owner, tables, f"{made}; {SPARE}; INSERT INTO spare VALUES (3)")
    with tables.opened(table_id) as table:
        assert listed(table, [RawColumn("x")]) == BEFORE
        owner.commit(change.format(owner.name))
        with pytest.raises(sessions.EngineFault, match="changed"):
            listed(table, [RawColumn("x")])
    assert read(tables, table_id)[3,] == 1


def test_a_table_behind_a_function_is_never_read_as_empty(owner, tables):
    function = f"""
        CREATE TABLE base AS {ONES};
        CREATE FUNCTION every_x() RETURNS TABLE (x int) LANGUAGE sql SECURITY DEFINER
        AS 'TABLE {owner.name}.base'; CREATE VIEW t AS SELECT x FROM every_x()"""
    table_id = added(owner, tables, function)
    assert read(tables, table_id) == BEFORE
    with pytest.raises(sessions.EngineFault, match="changed"):
        owner.during(RELOAD, lambda: read(tables, table_id))


def test_a_partition_that_is_being_detached_stays_for_the_whole_query(owner, tables):
    table_id = added(owner, tables, PARTITIONED)
    owner.connection.autocommit = True
    owner.connection.execute("SET lock_timeout = 100")
    with tables.opened(table_id) as table:
        with pytest.raises(psycopg.errors.LockNotAvailable):  # after its first half is committed
            owner.connection.execute("ALTER TABLE t DETACH PARTITION base CONCURRENTLY")
        assert listed(table, [RawColumn("x")]) == BEFORE
    assert read(tables, table_id) == {}


def test_routine_upkeep_does_not_disturb_a_query(owner, tables):
    table_id = added(owner, tables, PARTITIONED)
    with tables.opened(table_id) as table:
        owner.commit("INSERT INTO t VALUES (2); CREATE INDEX ON t (x); ANALYZE t")
        assert listed(table, [RawColumn("x")]) == listed(table, [RawColumn("x")]) == BEFORE


def test_a_session_may_be_idle_until_its_runs_deadline(owner, tables, monkeypatch):
    table_id = added(owner, tables, PLAIN)
    monkeypatch.setattr("data_service.engines.in_place.postgres._IDLE_SECONDS", 0.2)
    with tables.opened(table_id, time.monotonic() + 600) as table:
        time.sleep(0.5)
        assert listed(table, [RawColumn("x")]) == BEFORE


def test_a_lost_connection_does_not_keep_its_locks(owner, tables, monkeypatch):
    table_id = added(owner, tables, PLAIN)
    monkeypatch.setattr("data_service.engines.in_place.postgres._IDLE_SECONDS", 0.5, raising=False)
    with tables.opened(table_id):
        owner.commit(f"SET LOCAL lock_timeout = '8s'; {CHANGES['truncate'][1]}")
    assert read(tables, table_id) == AFTER
