"""The calling side of gRPC: channels, tokens, deadlines and errors."""

from typing import Any, TypeVar

import grpc

from apexdp._errors import ApexError, InvalidInput, Unavailable, error_for
from apexdp._limits import MAX_MESSAGE, MAX_REQUEST

_Request = TypeVar("_Request")
_Reply = TypeVar("_Reply")

_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # or http_proxy captures loopback calls, token and all
    ("grpc.enable_retries", 0),  # a plan that ran twice would be paid for once
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_receive_message_length", MAX_MESSAGE),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
)


class Link:
    """A channel whose calls carry a token and a deadline, and fail as `ApexError`."""

    def __init__(self, address: str, token: str | None, name: str) -> None:
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InvalidInput("The token has characters that no token has. Copy it again.")
        self.channel = grpc.insecure_channel(address, _OPTIONS)
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._name = name

    def call(
        self,
        method: "grpc.UnaryUnaryMultiCallable[_Request, _Reply]",
        request: _Request,
        timeout: float,
        *,
        wait: bool = False,
    ) -> _Reply:
        """With `wait`, a server that is still starting has until the deadline to appear."""
        try:
            return method(request, timeout=timeout, metadata=self._metadata, wait_for_ready=wait)
        except grpc.RpcError as error:
            raise self._explain(error) from None

    def _explain(self, error: Any) -> ApexError:
        from google.rpc import error_details_pb2
        from grpc_status import rpc_status

        status = rpc_status.from_call(error)
        for detail in status.details if status else ():
            info = error_details_pb2.ErrorInfo()
            if detail.Unpack(info):
                return error_for(info.reason)(error.details())
        match error.code():
            case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
                return Unavailable(f"Cannot reach {self._name}. Check that it is running.")
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return Unavailable(f"No reply came in time from {self._name}.")
            case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" in error.details():
                return InvalidInput(f"The request is over {MAX_REQUEST >> 20} MiB. Split it up.")
        return ApexError(f"A call to {self._name} failed with {error.code().name}.")

    def close(self) -> None:
        self.channel.close()
