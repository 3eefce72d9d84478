"""Prometheus metrics. Durations, memory and real charges can depend on rows, so none is here."""

from prometheus_client import CollectorRegistry, Counter, start_http_server

from apexdp._common.addresses import free_addresses
from apexdp._errors import ApexError

_REGISTRY = CollectorRegistry()


def counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(name, meaning, labels, namespace="apex", registry=_REGISTRY)


def expose(address: str) -> None:
    try:
        for host, port in free_addresses(address):
            start_http_server(port, host, _REGISTRY)
    except OSError as error:
        raise ApexError(f"Cannot serve metrics on {address}: {error.strerror}.") from None
