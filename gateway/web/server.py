"""The console's HTTP server.

It holds no token and sets no cookie. The page sends its user's token with each call, so a request
forged by another site has no authority. The Host and Origin headers are checked as well.
"""

import asyncio
import json
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from importlib import resources
from typing import TypeAlias
from urllib.parse import urlsplit

from apexdp import ApexError, Client, InvalidInput, PermissionDenied, Unauthenticated, Unavailable
from apexdp._common.addresses import is_local, join_address, listen_on_all
from apexdp._common.limits import MAX_REQUEST
from gateway.connection.session import Session
from gateway.presentation.output import say
from gateway.web import calls
from gateway.web.admission import Admission
from gateway.web.transport import Exchange, Limits, serving

_Reply: TypeAlias = tuple[HTTPStatus, str, bytes]  # the status, the content type and the content

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_STATUSES = {
    InvalidInput: HTTPStatus.BAD_REQUEST,
    Unauthenticated: HTTPStatus.UNAUTHORIZED,
    PermissionDenied: HTTPStatus.FORBIDDEN,
    Unavailable: HTTPStatus.SERVICE_UNAVAILABLE,
    ApexError: HTTPStatus.INTERNAL_SERVER_ERROR,
}


class Console:
    """The console's server. Its sockets listen from its creation until `close`.

    `url` is the public address of a TLS proxy in front of it, which is required beyond loopback.
    """

    def __init__(self, host: str, port: int, url: str | None) -> None:
        self._proxied = None if url is None else _origin(url)
        address = join_address(host, port)
        if not (is_local(address) or self._proxied):
            raise InvalidInput(
                "Beyond loopback, tokens would cross the network in the clear. Put a TLS proxy in "
                "front, and give its address as --url."
            )
        try:
            self._sockets = listen_on_all(address)
        except OSError as error:
            raise ApexError(
                f"Cannot listen on {address}: {error.strerror}. Choose another with --port."
            ) from None
        self.url = f"http://{join_address(host, self._sockets[0].getsockname()[1])}"

    def serve(self, analyzer: Session, ready: Callable[[], None]) -> None:
        """Call `ready`, and serve until SIGTERM or SIGINT."""
        site = _Site(replace(analyzer, token=None, home=None), self._proxied)
        asyncio.run(self._serve(site, ready))

    async def _serve(self, site: "_Site", ready: Callable[[], None]) -> None:
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        async with serving(self._sockets, site.handle, Limits()):
            ready()
            await stopping.wait()

    def close(self) -> None:
        """Close the listening sockets."""
        for each in self._sockets:
            each.close()


def _origin(url: str) -> str:
    """The proxy's URL as a browser writes it in the Origin header."""
    with suppress(ValueError):
        parts = urlsplit(url.lower())
        if parts.scheme == "https" and parts.hostname and parts.path in ("", "/"):
            return f"https://{parts.netloc.removesuffix(':443')}"
    raise InvalidInput("--url is https:// and a name with no path, such as https://apex.example.")


class _Site:
    """Handles requests: GET for the page's static files, and POST for its calls."""

    def __init__(self, analyzer: Session, proxied: str | None) -> None:
        self._analyzer = analyzer
        self._proxied = proxied
        self._admission = Admission()
        folder = resources.files(__package__).joinpath("static")
        self._files = {f"/{file.name}": file.read_bytes() for file in folder.iterdir()}

    async def handle(self, exchange: Exchange) -> None:
        if exchange.method == "GET":
            await _send(exchange, *self._file(exchange))
        elif exchange.method == "POST":
            try:
                await self._call(exchange)
            except Exception as error:
                await _send(exchange, *_failure(error))
        else:
            await _send(exchange, HTTPStatus.NOT_IMPLEMENTED, "text/plain", b"Use GET or POST.")

    def _file(self, exchange: Exchange) -> _Reply:
        path = _path(exchange).partition("?")[0]
        path = "/index.html" if path == "/" else path
        if not self._own_origins(exchange):
            return HTTPStatus.FORBIDDEN, "text/plain", b"The console has no such name."
        if path not in self._files:
            return HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page."
        return HTTPStatus.OK, _TYPES[path.rpartition(".")[2]], self._files[path]

    def _own_origins(self, exchange: Exchange) -> list[str]:
        """The origins that may call the console, or none if the Host header is not its own.

        This stops DNS rebinding, in which another site points its own name at this machine.
        """
        host, proxied = exchange.headers.get("Host", "").lower(), self._proxied
        with suppress(InvalidInput):
            address = host if host.rpartition(":")[2].isdecimal() else f"{host}:80"
            if not address.startswith("unix:") and is_local(address):
                return [f"http://{host}", *filter(None, [proxied])]
        return [proxied] if proxied == f"https://{host}" else []

    async def _call(self, exchange: Exchange) -> None:
        """Check the headers and the token, and only then read the body."""
        if exchange.length is None:
            raise InvalidInput(f"A call states its length, of up to {MAX_REQUEST >> 20} MiB.")
        if exchange.headers.get("Origin") not in self._own_origins(exchange):
            raise PermissionDenied("Only the console's own page may call it.")
        if (call := calls.CALLS.get(_path(exchange).removeprefix("/api/"))) is None:
            raise InvalidInput("There is no such call.")
        token = exchange.headers.get("Authorization", "").removeprefix("Bearer").strip()
        session = replace(self._analyzer, token=token)
        async with self._admission.admitted(session):
            content = await exchange.body()
            # When the console stops, closing the client ends the call on its thread.
            with session.client() as client:
                reply = await self._admission.run(partial(_answer, call, session, client, content))
            await _send(exchange, *reply)


def _path(exchange: Exchange) -> str:
    return "/" + exchange.path.lstrip("/")


def _answer(call: calls.Call, session: Session, client: Client, content: bytes) -> _Reply:
    try:
        body = json.loads(content)
        json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
    except (ValueError, RecursionError):
        raise InvalidInput("A call is JSON, with valid Unicode and finite numbers.") from None
    return _json(HTTPStatus.OK, call(calls.Request(session, client, body)))


def _failure(error: Exception) -> _Reply:
    if not isinstance(error, ApexError):
        say(f"error: A call failed with {type(error).__name__}.")
        error = ApexError("The console failed. Tell its operator.")
    status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
    return _json(status, {"message": str(error), "reason": error.reason})


def _json(status: HTTPStatus, fields: object) -> _Reply:
    return status, "application/json", json.dumps(fields).encode()


async def _send(exchange: Exchange, status: HTTPStatus, kind: str, content: bytes) -> None:
    await exchange.reply(status, {"Content-Type": f"{kind}; charset=utf-8", **_HEADERS}, content)
