"""Prometheus metrics.

Durations, memory use and the amounts actually charged can depend on private rows, so none of them
is exported.
"""

from prometheus_client import CollectorRegistry, Counter, start_http_server

from apexdp._common.addresses import free_addresses
from apexdp._errors import ApexError

_REGISTRY = CollectorRegistry()


def counter(name: str, meaning: str, *labels: str) -> Counter:
    """Register and return a counter whose name is `name` with the prefix `apex_`."""
    return Counter(name, meaning, labels, namespace="apex", registry=_REGISTRY)


def expose(address: str) -> None:
    """Serve the metrics over HTTP at HOST:PORT, on background threads."""
    try:
        for host, port in free_addresses(address):
            start_http_server(port, host, _REGISTRY)
    except OSError as error:
        raise ApexError(f"Cannot serve metrics on {address}: {error.strerror}.") from None
