"""Every call passes one guard, which checks its token, hides its failures and records it."""

import hmac
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from functools import cache, partial
from typing import Any, NoReturn, TypeAlias

import grpc
from google.protobuf import any_pb2
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2
from grpc_health.v1 import health
from grpc_reflection.v1alpha import reflection
from grpc_status import rpc_status

from apexdp._common.limits import MAX_NAME
from apexdp._errors import ApexError, InvalidInput, Unauthenticated, Unavailable
from apexdp._services.logs import Throttle, log, log_failure, request_id
from apexdp._services.metrics import counter

# Waits so many seconds for the request's bytes, and then raises `Unavailable`.
Receive: TypeAlias = Callable[[float], bytes]
# Given a method's full name and the caller's token, it lets the call in and names the caller.
Gate: TypeAlias = Callable[[str, str, Receive], AbstractContextManager[str]]

OPEN_SERVICES = (health.SERVICE_NAME, reflection.SERVICE_NAME)

_OPEN_THREADS = 16
_READING_THREADS = 1024  # made when needed
_REFUSALS_LOGGED = 10  # in a minute, for each outcome

_CALLS = counter("calls", "Calls that ended, by method and outcome.", "method", "outcome")


def analyzer_only(expected: str) -> Gate:
    """A gate that one token opens."""

    @contextmanager
    def gate(method: str, token: str, receive: Receive) -> Iterator[str]:
        if not hmac.compare_digest(token.encode(), expected.encode()):
            raise Unauthenticated("The token is missing or wrong. Only the analyzer may call this.")
        yield "analyzer"

    return gate


class Guard(grpc.ServerInterceptor):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._open_pools = {name: ThreadPoolExecutor(_OPEN_THREADS) for name in OPEN_SERVICES}
        self._readers = ThreadPoolExecutor(_READING_THREADS)
        self._refusals = Throttle(_REFUSALS_LOGGED)

    def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Any], details: Any
    ) -> Any:
        handler = continuation(details)
        if handler is None:
            return None
        if pool := self._open_pools.get(details.method.split("/")[1]):
            return _confined(handler, pool)

        def guarded(body: Iterator[bytes], context: grpc.ServicerContext) -> Any:
            return copy_context().run(self._call, details.method, handler, body, context)

        # Taken as a stream, so that no thread waits for a request until its token is accepted.
        return grpc.stream_unary_rpc_method_handler(guarded, None, handler.response_serializer)

    def _call(
        self, method: str, handler: Any, body: Iterator[bytes], context: grpc.ServicerContext
    ) -> Any:
        metadata: dict[str, Any] = dict(context.invocation_metadata())
        request_id.set(metadata.get("request-id-bin", b"").decode(errors="replace")[:MAX_NAME])
        token = metadata.get("authorization", "").removeprefix("Bearer ")
        caller, outcome = None, "OK"

        @cache
        def request() -> bytes:
            try:
                return next(body)
            except (StopIteration, grpc.RpcError):
                raise InvalidInput("The request is missing, cut short or too large.") from None

        def receive(seconds: float) -> bytes:
            # gRPC has no time limit for a read. The thread is freed when the call is aborted.
            try:
                return self._readers.submit(request).result(seconds)
            except TimeoutError:
                raise Unavailable(
                    "The request did not arrive in time. Check the connection, and send it again."
                ) from None

        try:
            with self._gate(method, token, receive) as caller:
                try:
                    return handler.unary_unary(_decoded(handler, request()), context)
                except ApexError as error:
                    # Free the request before the gate lets the next one in.
                    traceback.clear_frames(error.__traceback__)
                    raise
        except ApexError as error:
            outcome = error.reason
            _abort(context, error)
        except Exception as error:
            log_failure(error)
            outcome = ApexError.reason
            _abort(context, ApexError("The service failed. Its log says where."))
        finally:
            request.cache_clear()
            name = method.rpartition("/")[2]
            _CALLS.labels(name, outcome).inc()
            if caller is not None:
                log("call", method=name, caller=caller, outcome=outcome)
            elif self._refusals.allows(outcome):  # or a flood would rotate the whole log away
                request_id.set("")  # text from someone who may have no token
                log("call", method=name, caller=None, outcome=outcome)


def _decoded(handler: Any, body: bytes) -> Any:
    try:
        return handler.request_deserializer(body)
    except DecodeError:
        raise InvalidInput("The request is malformed or nests too deeply.") from None


def _confined(handler: Any, pool: ThreadPoolExecutor) -> Any:
    """Calls that need no token get threads of their own, and so cannot take the analysts'."""
    kinds = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")
    kind = next(kind for kind in kinds if getattr(handler, kind))
    behaviour = partial(getattr(handler, kind))
    vars(behaviour).update(vars(getattr(handler, kind)), experimental_thread_pool=pool)
    return handler._replace(**{kind: behaviour})


def _abort(context: grpc.ServicerContext, error: ApexError) -> NoReturn:
    detail = any_pb2.Any()
    detail.Pack(error_details_pb2.ErrorInfo(reason=error.reason, domain="apexdp"))
    # Past a few kilobytes, gRPC replaces a status with RESOURCE_EXHAUSTED.
    text = str(error).encode(errors="replace")[:1500].decode(errors="ignore")
    status = status_pb2.Status(code=error._code.value[0], message=text, details=[detail])
    context.abort_with_status(rpc_status.to_status(status))
