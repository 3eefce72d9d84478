"""HTTP connections for the console, on Tornado, with limits on the resources of each client.

One thread serves every connection, so a slow client holds no thread. A request's body stays unread
until its handler asks for it, which lets the handler check the token first.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import TypeAlias, cast

from tornado import httputil
from tornado.http1connection import HTTP1Connection
from tornado.httpserver import HTTPServer
from tornado.iostream import StreamClosedError

from apexdp._common.limits import MAX_REQUEST

Handler: TypeAlias = Callable[["Exchange"], Coroutine[None, None, None]]


@dataclass(frozen=True)
class Limits:
    """Limits on the number of connections, and on each request's size and time.

    Each time limit covers the whole header, body or reply, so a client cannot extend it by sending
    a byte at a time.
    """

    connections: int = 256
    header_bytes: int = 64 * 2**10
    body_bytes: int = MAX_REQUEST
    header_seconds: float = 10
    body_seconds: float = 60
    reply_seconds: float = 60


class Exchange(httputil.HTTPMessageDelegate):
    """One request and its reply. Each connection carries only one.

    A handler may await `body`, and must then await `reply`.
    """

    method: str
    path: str
    headers: httputil.HTTPHeaders

    def __init__(self, connection: HTTP1Connection, handler: Handler, limits: Limits) -> None:
        self.accepted = False  # whether the handler has asked for the body
        self._connection = connection
        self._handler = handler
        self._limits = limits
        self._task: asyncio.Task[None] | None = None
        self._chunks: list[bytes] = []
        self._may_read = asyncio.Event()
        self._all_read = asyncio.Event()

    @property
    def length(self) -> int | None:
        """The body's stated length, or None if that is missing or over the limit."""
        stated = self.headers.get("Content-Length", "")
        valid = stated.isdecimal() and len(stated) < 10 and int(stated) <= self._limits.body_bytes
        return int(stated) if valid else None

    async def body(self) -> bytes:
        """Read the body. The handler is cancelled if it does not all arrive in time."""
        self.accepted = True
        self._may_read.set()
        await self._all_read.wait()
        chunks, self._chunks = self._chunks, []
        return b"".join(chunks)

    async def reply(self, status: HTTPStatus, headers: Mapping[str, str], content: bytes) -> None:
        """Send the reply, unless the client has left or does not take it in time."""
        start = httputil.ResponseStartLine("HTTP/1.1", status.value, status.phrase)
        fields = httputil.HTTPHeaders({**headers, "Content-Length": str(len(content))})
        with suppress(TimeoutError, StreamClosedError):
            async with asyncio.timeout(self._limits.reply_seconds):
                self._connection.write_headers(start, fields)
                # Write to the stream: that fails if the client leaves, where the connection's
                # own write may hang.
                await self._connection.stream.write(b"" if self.method == "HEAD" else content)
                if self.length and "Expect" not in self.headers:
                    # Closing on unread bytes would reset the connection, and lose the reply.
                    self._may_read.set()
                    await self._all_read.wait()

    def close(self) -> None:
        """Drop the connection, and cancel its handler."""
        self._connection.close()
        self._may_read.set()
        if self._task:
            self._task.cancel()

    async def headers_received(
        self,
        start_line: httputil.RequestStartLine | httputil.ResponseStartLine,
        headers: httputil.HTTPHeaders,
    ) -> None:
        """Start the handler. Tornado reads no further until this returns."""
        if self._connection.stream.closed():
            return
        self.method, self.path, _ = cast(httputil.RequestStartLine, start_line)
        self.headers = headers
        self._task = asyncio.create_task(self._handler(self))
        self._task.add_done_callback(lambda _: self.close())
        await self._may_read.wait()

    def data_received(self, chunk: bytes) -> None:
        if self.accepted:
            self._chunks.append(chunk)

    def finish(self) -> None:
        """Note that the whole body has arrived. Tornado calls this."""
        self._all_read.set()

    def on_connection_close(self) -> None:
        """Drop the request when the client leaves.

        Tornado calls this only before the body is complete, so no running call is cancelled.
        """
        self.close()


class _Server(HTTPServer):
    """An HTTP server with a limit on open connections.

    At the limit, a new connection replaces the oldest one whose handler has not asked for the body.
    Refusing the new one would let idle connections without a token lock everyone out.
    """

    def initialize(self, handler: Handler, limits: Limits) -> None:  # type: ignore[override]
        """Set the server up. Tornado calls this in place of `__init__`."""
        super().initialize(
            self,
            no_keep_alive=True,
            max_header_size=limits.header_bytes,
            max_body_size=limits.body_bytes,
            max_buffer_size=4 * limits.header_bytes,
            chunk_size=limits.header_bytes,
            idle_connection_timeout=limits.header_seconds,
            body_timeout=limits.body_seconds,
        )
        self._handler = handler
        self._limits = limits
        self._open: dict[object, Exchange] = {}  # oldest first

    def start_request(self, server_conn: object, request_conn: httputil.HTTPConnection) -> Exchange:
        connection = cast(HTTP1Connection, request_conn)
        exchange = Exchange(connection, self._handler, self._limits)
        if not connection.stream.closed():  # Tornado calls this again after the only request
            self._open[server_conn] = exchange
        if len(self._open) > self._limits.connections:
            oldest = next(key for key, each in self._open.items() if not each.accepted)
            self._open.pop(oldest).close()
        return exchange

    def on_close(self, server_conn: object) -> None:
        super().on_close(server_conn)
        self._open.pop(server_conn, None)

    async def close_all_connections(self) -> None:
        for exchange in self._open.values():
            exchange.close()
        await super().close_all_connections()


@asynccontextmanager
async def serving(
    sockets: Sequence[socket.socket], handler: Handler, limits: Limits
) -> AsyncIterator[None]:
    """Run `handler` for each request on these sockets, and close them when the block ends."""
    server = _Server(handler, limits)
    for each in sockets:
        each.setblocking(False)
    server.add_sockets(sockets)
    try:
        yield
    finally:
        server.stop()
        await server.close_all_connections()
