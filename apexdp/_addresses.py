"""Addresses of servers, and whether they stay on this machine."""

import ipaddress

from apexdp._errors import InvalidInput, excerpt


def is_local(address: str) -> bool:
    """Whether HOST:PORT is loopback, or the address is a Unix socket."""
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
