"""The console's HTTP server.

It holds no token and sets no cookie. The page sends its user's token with each call, so a request
that another site causes has no authority. Host and Origin are checked as well.
"""

import json
import socket
import socketserver
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any
from urllib.parse import urlsplit

from apexdp import ApexError, InvalidInput, PermissionDenied, Unauthenticated, Unavailable
from apexdp._addresses import is_local
from apexdp._limits import MAX_REQUEST
from gateway.output import say
from gateway.session import Session
from gateway.web import calls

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


class Console(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, url: str | None) -> None:
        self.proxied = None if url is None else _origin(url)
        host = host.strip("[]")
        name = f"[{host}]" if ":" in host else host
        if not (is_local(f"{name}:{port}") or self.proxied):
            raise InvalidInput(
                "Beyond loopback, tokens would cross the network in the clear. Put a TLS proxy in "
                "front, and give its address as --url."
            )
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise ApexError(
                f"Cannot listen on {name}:{port}: {error.strerror}. Choose another with --port."
            ) from None
        self.url = f"http://{name}:{self.server_address[1]}"
        folder = resources.files(__package__).joinpath("static")
        self.files = {f"/{file.name}": file.read_bytes() for file in folder.iterdir()}

    def serve(self, analyzer: Session) -> None:
        self.analyzer = replace(analyzer, token=None, home=None)
        self.serve_forever()

    def handle_error(self, request: object, client_address: object) -> None:
        """A browser that hangs up is not news. Faults of ours are reported where they happen."""


def _origin(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url.lower())
        if parts.scheme == "https" and parts.hostname and parts.path in ("", "/"):
            return f"https://{parts.netloc.removesuffix(':443')}"
    raise InvalidInput("--url is https:// and a name with no path, such as https://apex.example.")


class _Handler(BaseHTTPRequestHandler):
    server: Console
    timeout = 30

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        path = "/index.html" if path == "/" else path
        if not self._own_origins():
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"The console has no such name.")
        elif path in self.server.files:
            self._send(HTTPStatus.OK, _TYPES[path.rpartition(".")[2]], self.server.files[path])
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.")

    def do_POST(self) -> None:
        try:
            status, reply = HTTPStatus.OK, self._called()
        except ApexError as error:
            status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
            reply = {"message": str(error), "reason": error.reason}
        except Exception as error:
            say(f"error: A call failed with {type(error).__name__}.")
            status = HTTPStatus.INTERNAL_SERVER_ERROR
            reply = {"message": "The console failed. Tell its operator.", "reason": "INTERNAL"}
        self._send(status, "application/json", json.dumps(reply).encode())

    def _own_origins(self) -> list[str]:
        """A name that was pointed at this machine, to get past the browser's rules, has none."""
        host, proxied = self.headers.get("Host", "").lower(), self.server.proxied
        with suppress(InvalidInput):
            address = host if host.rpartition(":")[2].isdecimal() else f"{host}:80"
            if not address.startswith("unix:") and is_local(address):
                return [f"http://{host}", *filter(None, [proxied])]
        return [proxied] if proxied == f"https://{host}" else []

    def _called(self) -> dict[str, Any]:
        size = self.headers.get("Content-Length", "")
        if not (size.isdecimal() and len(size) < 10 and int(size) <= MAX_REQUEST):
            raise InvalidInput(f"A call states its length, of up to {MAX_REQUEST >> 20} MiB.")
        content = self.rfile.read(int(size))  # or closing would reset, and lose the refusal
        if self.headers.get("Origin") not in self._own_origins():
            raise PermissionDenied("Only the console's own page may call it.")
        if (call := calls.CALLS.get(self.path.removeprefix("/api/"))) is None:
            raise InvalidInput("There is no such call.")
        try:
            body = json.loads(content)
            json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
        except (ValueError, RecursionError):
            raise InvalidInput("A call is JSON, with valid Unicode and finite numbers.") from None
        token = self.headers.get("Authorization", "").removeprefix("Bearer").strip()
        session = replace(self.server.analyzer, token=token)
        with session.client() as client:
            return call(calls.Request(session, client, body))

    def _send(self, status: HTTPStatus, kind: str, content: bytes) -> None:
        self.send_response_only(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: object) -> None:
        """The analyzer logs each call."""
