"""Slow or numerous clients cannot use up the console's threads or connections."""

import asyncio
import json
import select
import socket
from contextlib import ExitStack, suppress
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from gateway.web.admission import MAX_CALLS, MAX_CALLS_OF_A_TOKEN
from gateway.web.transport import Limits, serving
from tests.gateway import wards
from tests.gateway.test_console import call
from tests.harness import eventually


def children():
    tasks = Path("/proc/self/task").iterdir()
    return {pid for task in tasks for pid in (task / "children").read_text().split()}


def connect(stack, url, sent):
    address = urlsplit(url)
    connection = stack.enter_context(socket.create_connection((address.hostname, address.port), 60))
    connection.sendall(sent)
    return connection


def head(url, token, length, *more):
    lines = ["POST /api/sign-in HTTP/1.1", f"Host: {urlsplit(url).netloc}", f"Origin: {url}"]
    lines += [f"Authorization: Bearer {token}", f"Content-Length: {length}", *more, "", ""]
    return "\r\n".join(lines).encode()


def readable(connections):
    poll = select.poll()
    for each in connections:
        poll.register(each, select.POLLIN)
    return len(poll.poll(0))


@pytest.mark.parametrize("with_headers", [False, True], ids=["in the headers", "in the body"])
def test_stalled_connections_take_no_threads_and_lock_no_one_out(cluster, with_headers):
    before = children()
    with wards.console(APEX_SERVER=cluster.address()) as url, ExitStack() as stack:
        (pid,) = children() - before
        for number in range(2 * Limits.connections):
            connect(stack, url, head(url, number, 100) if with_headers else b"POST /")
        assert call(url, cluster.token(), "sign-in", {})[0] == 200
        assert len(list(Path(f"/proc/{pid}/task").iterdir())) < MAX_CALLS
        assert len(list(Path(f"/proc/{pid}/fd").iterdir())) < 1.5 * Limits.connections


def test_one_token_cannot_block_the_calls_of_others(cluster):
    token = cluster.analyst("stalling", wards.publish(cluster), 1)
    with wards.console(APEX_SERVER=cluster.address()) as url, ExitStack() as stack:
        # The server says "100 Continue" to each call that it has admitted.
        sent = head(url, token, 2, "Expect: 100-continue")
        stalled = [connect(stack, url, sent) for _ in range(MAX_CALLS + 1)]
        eventually(lambda: readable(stalled) >= MAX_CALLS_OF_A_TOKEN)
        assert call(url, cluster.token(), "sign-in", {})[0] == 200
        assert readable(stalled) == MAX_CALLS_OF_A_TOKEN

        for each in stalled:
            each.sendall(b"{}")
        for each in stalled:
            with each.makefile("rb") as reply:
                assert json.loads(reply.read().rpartition(b"\r\n")[2])["owner"] is False


def test_it_stops_while_a_call_is_waiting_for_the_analyzer(cluster):
    with ExitStack() as outer, wards.console(APEX_SERVER=cluster.address()) as url:
        running = connect(outer, url, head(url, cluster.token(), 2, "Expect: 100-continue"))
        assert b" 100 " in running.recv(100)
        outer.enter_context(cluster.paused("analyzer"))
        running.sendall(b"{}")
        connect(outer, url, head(url, "unchecked", 2))
        assert call(url, None, "nosuch", {})[0] == 400


LENGTHY = b"POST / HTTP/1.1\r\nContent-Length: 9999\r\n\r\n"


@pytest.mark.parametrize(
    ("sent", "limit", "handled"),
    [
        (b"GET / HTTP/1.1\r\nSlow: ", {"header_seconds": 0.2}, False),
        (b"GET / HTTP/1.1\r\nLong: " + b"x" * 2000 + b"\r\n\r\n", {"header_bytes": 1024}, False),
        (LENGTHY, {"body_seconds": 0.2}, True),
        (LENGTHY, {"body_bytes": 9998}, True),
        (b"GET / HTTP/1.1\r\n\r\n", {"reply_seconds": 0.2}, True),
    ],
    ids=["slow headers", "long headers", "slow body", "long body", "unread reply"],
)
def test_a_client_over_a_limit_is_dropped_and_its_handler_ends(sent, limit, handled):
    ended = []

    async def handle(exchange):
        try:
            await exchange.body()
            await exchange.reply(HTTPStatus.OK, {}, bytes(32 * 2**20))
        finally:
            ended.append(exchange.path)

    async def trickle():
        listening = socket.create_server(("127.0.0.1", 0))
        async with serving([listening], handle, Limits(**limit)):
            with socket.create_connection(listening.getsockname()) as client:
                client.sendall(sent)
                with suppress(ConnectionError):
                    for _ in range(250):  # for less time than any default limit allows
                        await asyncio.sleep(0.02)
                        client.sendall(b"x")
                    pytest.fail("The connection is still open.")
            assert ended == ["/"] * handled

    asyncio.run(trickle())
