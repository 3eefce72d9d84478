"""The serving side of gRPC. Every call passes one guard, which checks its token and its errors."""

import hmac
import logging
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import grpc
from google.protobuf import any_pb2
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from grpc_status import rpc_status

from apexdp._errors import ApexError, InvalidInput, Unauthenticated
from apexdp._limits import MAX_MESSAGE

Context: TypeAlias = grpc.ServicerContext
# Given a method's full name and the caller's token, it returns only if the call may go on.
Gate: TypeAlias = Callable[[str, str], None]

_OPEN_SERVICES = (health.SERVICE_NAME, reflection.SERVICE_NAME)
_GRACE_SECONDS = 20
_log = logging.getLogger("apexdp")


def only(expected: str, hint: str) -> Gate:
    """A gate that one token opens."""

    def gate(method: str, token: str) -> None:
        if not hmac.compare_digest(token.encode(), expected.encode()):
            raise Unauthenticated(f"The token is missing or wrong. {hint}")

    return gate


def _abort(context: Context, error: ApexError) -> NoReturn:
    detail = any_pb2.Any()
    detail.Pack(error_details_pb2.ErrorInfo(reason=error.reason, domain="apexdp"))
    # Past a few kilobytes, gRPC replaces a status with RESOURCE_EXHAUSTED.
    text = str(error).encode(errors="replace")[:1500].decode(errors="ignore")
    status = status_pb2.Status(code=error._code.value[0], message=text, details=[detail])
    context.abort_with_status(rpc_status.to_status(status))


class _Guard(grpc.ServerInterceptor):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Any], details: Any
    ) -> Any:
        handler = continuation(details)
        if handler is None or details.method.split("/")[1] in _OPEN_SERVICES:
            return handler

        def guarded(raw: bytes, context: Context) -> Any:
            try:
                header = str(dict(context.invocation_metadata()).get("authorization", ""))
                self._gate(details.method, header.removeprefix("Bearer "))
                try:
                    request = handler.request_deserializer(raw)
                except DecodeError:
                    raise InvalidInput("The request is malformed or nests too deeply.") from None
                return handler.unary_unary(request, context)
            except ApexError as error:
                _abort(context, error)
            except Exception as error:
                # An exception's text can quote a private cell. Its type and place cannot.
                frame = traceback.extract_tb(error.__traceback__)[-1]
                place = f"{Path(frame.filename).name}:{frame.lineno}"
                _log.error("%s failed with %s at %s", details.method, type(error).__name__, place)
                _abort(context, ApexError("The service failed. Its log says where."))

        return grpc.unary_unary_rpc_method_handler(guarded, None, handler.response_serializer)


def serve(
    address: str,
    services: Sequence[str],
    register: Callable[[grpc.Server], None],
    gate: Gate,
    *,
    max_request: int = MAX_MESSAGE,
) -> None:
    """Serve until SIGTERM or SIGINT, then let running calls finish."""
    server = grpc.server(
        ThreadPoolExecutor(max_workers=64),
        interceptors=[_Guard(gate)],
        options=[
            ("grpc.so_reuseport", 0),  # or a second server silently shares the port
            ("grpc.max_receive_message_length", max_request),
        ],
    )
    register(server)
    status = health.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    for name in ("", *services):
        status.set(name, health_pb2.HealthCheckResponse.SERVING)
    reflection.enable_server_reflection([*services, *_OPEN_SERVICES], server)
    try:
        port = server.add_insecure_port(address)
    except RuntimeError:
        raise ApexError(
            f"Cannot listen on {address}. If it is in use, choose another --port."
        ) from None
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    server.start()
    bound = address if address.startswith("unix:") else f"{address.rpartition(':')[0]}:{port}"
    print(f"listening on {bound}", flush=True)
    while not stopping.wait(0.5):  # a signal may land on another thread, which wakes no one
        pass
    status.enter_graceful_shutdown()
    server.stop(_GRACE_SECONDS).wait()
