"""Formats server addresses, tells whether they are on this machine, and listens on them."""

import errno
import ipaddress
import os
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import quote

from apexdp._errors import InvalidInput, excerpt

_NOT_ON_THIS_MACHINE = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
_PORT_ATTEMPTS = 10


def join_address(host: str, port: int) -> str:
    """HOST:PORT, with an IPv6 host in brackets."""
    return f"[{host}]:{port}" if ":" in host and not host.startswith("[") else f"{host}:{port}"


def unix_address(path: Path) -> str:
    """A Unix socket's address. gRPC reads it as a URI, in which `#`, `%` and `?` are special."""
    return f"unix:{quote(os.fsencode(path))}"


def is_local(address: str) -> bool:
    """Whether an address is on this machine: a loopback HOST:PORT, or a Unix socket."""
    if address.startswith("unix:"):
        return True
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isdecimal() and len(port) < 6 and int(port) < 2**16):
        raise InvalidInput(
            f"An address is HOST:PORT, such as 127.0.0.1:50051, not {excerpt(address)}."
        )
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listen_on_all(address: str) -> list[socket.socket]:
    """Listening sockets for HOST:PORT, one for each IP address of HOST, all on the same port.

    It raises `OSError` if the port is taken at any of them, because a client that chose that IP
    address would send its token to the other program. IP addresses that this machine does not have
    are left out.
    """
    host, _, port = address.rpartition(":")
    targets = _resolve(host.strip("[]"))
    # Port 0 picks a port that is free at the first address. It may be taken at another, so retry.
    for _ in range(0 if int(port) else _PORT_ATTEMPTS):
        with suppress(OSError):
            return _listen(targets, 0)
    return _listen(targets, int(port))


def free_addresses(address: str) -> list[tuple[str, int]]:
    """The (host, port) pairs that `listen_on_all` would use, checked to be free and then closed.

    This is for a library, such as gRPC, that opens its own sockets.
    """
    found = []
    for each in listen_on_all(address):
        with each:
            host, port = socket.getnameinfo(each.getsockname(), _NUMERIC)
            found.append((host, int(port)))
    return found


def _resolve(host: str) -> list[str]:
    if host.lower() == "localhost":  # gRPC and browsers try both, whatever the hosts file says
        return ["127.0.0.1", "::1"]
    found = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(socket.getnameinfo(each[4], _NUMERIC)[0] for each in found))


def _listen(hosts: list[str], port: int) -> list[socket.socket]:
    sockets: list[socket.socket] = []
    with ExitStack() as opened:
        for host in hosts:
            family, *_, target = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            both = host == "::" and socket.has_dualstack_ipv6()
            try:
                server = socket.create_server(target, family=family, dualstack_ipv6=both)
            except OSError as error:
                if error.errno in _NOT_ON_THIS_MACHINE and (sockets or host != hosts[-1]):
                    continue
                reason = os.strerror(error.errno or 0)
                raise OSError(error.errno, f"{reason} at {host}" if hosts[1:] else reason) from None
            sockets.append(opened.enter_context(server))
            port = server.getsockname()[1]
        opened.pop_all()
    return sockets
