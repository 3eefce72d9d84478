"""The serving side of gRPC: listening, TLS, health, reflection and stopping."""

import errno
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from apexdp._common.addresses import free_addresses, is_local, join_address, unix_address
from apexdp._common.channel import read_pem
from apexdp._common.limits import MAX_MESSAGE
from apexdp._errors import ApexError, InvalidInput
from apexdp._services.guard import OPEN_SERVICES, Gate, Guard
from apexdp._services.logs import log
from apexdp._services.metrics import expose

Context: TypeAlias = grpc.ServicerContext

_GRACE_SECONDS = 20
_EXIT_SECONDS = 3
_PORT_ERRORS = (errno.EADDRINUSE, errno.EACCES)
_THREADS = 1024  # started only when needed, and far more than one analyst may occupy


@dataclass(frozen=True)
class Listener:
    """Where and how a service listens."""

    address: str
    certificate: Path | None = None
    key: Path | None = None
    allow_plaintext: bool = False
    metrics: str | None = None  # HOST:PORT for Prometheus
    socket: Path | None = None  # a Unix socket to listen on too, for commands on this machine
    ready: Callable[[], None] | None = None  # called once the server is listening

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InvalidInput("TLS needs both --tls-cert and --tls-key.")
        if not (is_local(self.address) or self.certificate or self.allow_plaintext):
            raise InvalidInput(
                f"On {self.address}, tokens and answers would cross the network in the clear. "
                "Give --tls-cert and --tls-key, or --allow-plaintext on a network that you trust."
            )
        if self.metrics and not (is_local(self.metrics) or self.allow_plaintext):
            raise InvalidInput(
                "Metrics have no TLS. Keep --metrics-host on loopback, or give --allow-plaintext."
            )


def serve(
    listener: Listener,
    services: Sequence[str],
    register: Callable[[grpc.Server], None],
    gate: Gate,
    *,
    max_request: int = MAX_MESSAGE,
    switch_seconds: float = 0.001,
) -> None:
    """Serve until SIGTERM or SIGINT, then let running calls finish.

    `register` adds the servicers, `services` lists their full names, and `gate` checks each call's
    token. `switch_seconds` is how long a thread may compute while another waits for Python's
    interpreter lock.
    """
    # A large query makes millions of short-lived objects. Collect garbage less often, so that the
    # collector's pauses do not delay small queries.
    gc.freeze()
    gc.set_threshold(10_000)  # if it were much higher, garbage would pile up over small queries
    sys.setswitchinterval(switch_seconds)
    threading.excepthook = _thread_failed
    server = grpc.server(
        ThreadPoolExecutor(max_workers=_THREADS),
        interceptors=[Guard(gate)],
        options=[
            ("grpc.so_reuseport", 0),  # or a second server silently shares the port
            ("grpc.max_receive_message_length", max_request),
            ("grpc.max_concurrent_streams", 256),
            ("grpc.http2.bdp_probe", 0),  # or gRPC buffers the whole of each queued request
            ("grpc.keepalive_time_ms", 60_000),  # so that a vanished caller leaves the queue
        ],
    )
    register(server)
    status = health.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    for name in ("", *services):
        status.set(name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([*services, *OPEN_SERVICES], server)
    address = _bind(server, listener)
    if listener.metrics:
        expose(listener.metrics)
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    server.start()
    if listener.ready:
        listener.ready()
    log("started")
    print(f"listening on {address}", flush=True)
    while not stopping.wait(0.2):  # poll: a signal sent to another thread does not end a wait
        pass
    status.enter_graceful_shutdown()
    server.stop(_GRACE_SECONDS).wait()
    log("stopped")
    # A call still running after the grace period has been cancelled, but Python would wait for its
    # thread before exiting. So force the exit after a moment.
    last_resort = threading.Timer(_EXIT_SECONDS, os._exit, [0])
    last_resort.daemon = True
    last_resort.start()


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    """Log only the type of a thread's uncaught exception, as its text can quote private data."""
    log("failure", kind=failure.exc_type.__name__)
    # If the thread that accepts gRPC's calls has died, exit so that the service is restarted.
    if failure.thread and failure.thread.name.endswith("(_serve)"):
        os._exit(1)


def _bind(server: grpc.Server, listener: Listener) -> str:
    """Listen, and return the address with its real port.

    Given a host name, gRPC succeeds if it can bind any one of its IP addresses. All must be bound
    (see `listen_on_all`), so each is given to gRPC separately.
    """
    address, targets = listener.address, [listener.address]
    if not address.startswith("unix:"):
        try:
            found = free_addresses(address)
        except OSError as error:
            fix = "choose another --port" if error.errno in _PORT_ERRORS else "check --host"
            raise ApexError(f"Cannot listen on {address} ({error.strerror}): {fix}.") from None
        targets = [join_address(host, port) for host, port in found]
        address = join_address(address.rpartition(":")[0], found[0][1])
    try:
        for target in targets:
            if listener.certificate and listener.key:
                pair = (read_pem(listener.key), read_pem(listener.certificate))
                server.add_secure_port(target, grpc.ssl_server_credentials([pair]))
            else:
                server.add_insecure_port(target)
        if listener.socket:
            server.add_insecure_port(unix_address(listener.socket))
    except RuntimeError:
        keys = " Check too that the key belongs to the certificate." * bool(listener.key)
        raise ApexError(
            f"Cannot listen on {address}. If it is in use, choose another --port.{keys}"
        ) from None
    return address
