"""The gRPC interceptor that authenticates and logs calls, and hides unexpected errors."""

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

# Returns the request's bytes. It raises `Unavailable` if they take more than the given seconds.
Receive: TypeAlias = Callable[[float], bytes]
# A service's access check. It takes the method's full name, the caller's token and a `Receive`, and
# either raises an `ApexError` or yields the caller's name. The call runs inside its context.
Gate: TypeAlias = Callable[[str, str, Receive], AbstractContextManager[str]]

# The services that need no token.
OPEN_SERVICES = (health.SERVICE_NAME, reflection.SERVICE_NAME)

_OPEN_THREADS = 16
_READING_THREADS = 1024  # at most: threads are started only when needed
_REFUSALS_LOGGED = 10  # the most refused calls that are logged in a minute, for each outcome

_CALLS = counter("calls", "Calls that ended, by method and outcome.", "method", "outcome")


def analyzer_only(expected: str) -> Gate:
    """A gate that admits only the token `expected`, which the analyzer holds."""

    @contextmanager
    def gate(method: str, token: str, receive: Receive) -> Iterator[str]:
        if not hmac.compare_digest(token.encode(), expected.encode()):
            raise Unauthenticated("The token is missing or wrong. Only the analyzer may call this.")
        yield "analyzer"

    return gate


class Guard(grpc.ServerInterceptor):
    """Runs every call, except those to `OPEN_SERVICES`, inside a gate, and logs its outcome.

    An `ApexError` is sent to the caller with its reason. Any other exception is replaced by a fixed
    message, because its text could quote private data.
    """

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
            return _on_own_threads(handler, pool)

        def guarded(body: Iterator[bytes], context: grpc.ServicerContext) -> Any:
            return copy_context().run(self._call, details.method, handler, body, context)

        # gRPC reads a unary request before it calls the handler. Declaring a stream lets the gate
        # check the token first, so a caller without one cannot keep a thread waiting for a body.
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
                    # The traceback holds the request. Free it before the gate admits another.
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
            elif self._refusals.allows(outcome):  # or a flood would push all else out of the log
                request_id.set("")  # do not log text from a caller who may have no token
                log("call", method=name, caller=None, outcome=outcome)


def _decoded(handler: Any, body: bytes) -> Any:
    try:
        return handler.request_deserializer(body)
    except DecodeError:
        raise InvalidInput("The request is malformed or nests too deeply.") from None


def _on_own_threads(handler: Any, pool: ThreadPoolExecutor) -> Any:
    """The same handler, run on `pool`, so calls without a token cannot take analysts' threads."""
    kinds = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")
    kind = next(kind for kind in kinds if getattr(handler, kind))
    behaviour = partial(getattr(handler, kind))
    vars(behaviour).update(vars(getattr(handler, kind)), experimental_thread_pool=pool)
    return handler._replace(**{kind: behaviour})


def _abort(context: grpc.ServicerContext, error: ApexError) -> NoReturn:
    """End the call with the error's status code, message and reason."""
    detail = any_pb2.Any()
    detail.Pack(error_details_pb2.ErrorInfo(reason=error.reason, domain="apexdp"))
    # Past a few kilobytes, gRPC replaces a status with RESOURCE_EXHAUSTED.
    text = str(error).encode(errors="replace")[:1500].decode(errors="ignore")
    status = status_pb2.Status(code=error._code.value[0], message=text, details=[detail])
    context.abort_with_status(rpc_status.to_status(status))
