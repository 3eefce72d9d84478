"""Every wait for an engine ends by its deadline, even if the connection stalls."""

import time
from contextlib import ExitStack

import pytest

from apexdp import InvalidInput
from apexdp._errors import PlanRefused
from apexdp.v1 import source_pb2
from data_service.engines.in_place import sessions
from tests.compiling import schema
from tests.engines.checking import add, scanned
from tests.engines.proxy import Proxy


@pytest.fixture
def proxy(remote_host):
    with Proxy(remote_host.server.url) as running:
        yield running


@pytest.fixture
def source(remote_host, proxy):
    return remote_host.put({"x": "bigint"}, [[1], [2]]) | {"url": proxy.url}


@pytest.fixture
def table_id(tables, source):
    return add(tables, source, schema(x="integer"))[0]


@pytest.fixture
def short_limits(table_id, monkeypatch):
    for engine in ("postgres", "spark"):
        for limit in ("CONNECT_SECONDS", "_DESCRIBE_SECONDS"):
            monkeypatch.setattr(f"data_service.engines.in_place.{engine}.{limit}", 1, raising=False)


def test_a_stall_while_connecting_is_refused(tables, proxy, source, table_id, short_limits):
    proxy.stalled.set()
    with ExitStack() as stack, pytest.raises(PlanRefused, match="does not answer"):
        proxy.finished(lambda: stack.enter_context(tables.opened(table_id)))
    with pytest.raises(InvalidInput, match="Cannot read the table"):
        proxy.finished(lambda: add(tables, source, schema(x="integer")))


def test_a_stall_while_describing_is_refused(tables, proxy, source, table_id, short_limits):
    proxy.stall_on = b"`default`" if source["url"].startswith("sc://") else b"LIMIT 0"
    with ExitStack() as stack, pytest.raises(PlanRefused, match="does not answer"):
        proxy.finished(lambda: stack.enter_context(tables.opened(table_id)))
    assert proxy.stalled.is_set()


@pytest.mark.parametrize("connects", [False, True])
def test_the_callers_deadline_covers_connecting_and_describing(proxy, source, connects):
    def describe():
        with sessions.connected(source_pb2.Source(**source), time.monotonic() + 1) as session:
            proxy.stalled.set()
            session.names(sessions.table_named(source["table"]))

    if not connects:
        proxy.stalled.set()
    with pytest.raises(sessions.EngineFault):
        proxy.finished(describe)


def test_a_stalled_scan_ends_and_closes_at_its_deadline(tables, proxy, table_id):
    def scan():
        with tables.opened(table_id) as table:
            proxy.stall_on = b"GROUP BY"
            table.scan([[]], [None], time.monotonic() + 1)

    with pytest.raises(TimeoutError):
        proxy.finished(scan)
    assert proxy.stalled.is_set()


def test_a_stall_while_closing_keeps_the_answer(tables, proxy, table_id):
    with ExitStack() as stack:
        found = scanned(stack.enter_context(tables.opened(table_id)), [[]])
        proxy.stalled.set()
        proxy.finished(stack.close)
    assert found == [([[]], [2])]
