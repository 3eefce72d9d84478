"""The calling side of gRPC: channels, tokens, deadlines and errors."""

from pathlib import Path
from typing import Any, TypeVar

import grpc

from apexdp._common.addresses import is_local
from apexdp._common.limits import MAX_MESSAGE, MAX_REQUEST
from apexdp._errors import ApexError, InvalidInput, Unavailable, Unreachable, error_for

_Request = TypeVar("_Request")
_Reply = TypeVar("_Reply")

# gRPC's error text starts with one of these if the call was never sent.
_NEVER_SENT = ("failed to connect to all addresses", "errors resolving", "DNS resolution failed")

_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # or $http_proxy would receive loopback calls and their tokens
    ("grpc.enable_retries", 0),  # a silent retry could run a plan twice for one charge
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_receive_message_length", MAX_MESSAGE),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),  # a container may restart at a new IP
)


def read_pem(path: Path) -> bytes:
    """The bytes of a PEM certificate or key. It raises `InvalidInput` for any other file."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    if b"-----BEGIN " not in content:
        raise InvalidInput(f"{path} is not a PEM file. Give a certificate or key in PEM form.")
    return content


class Link:
    """A gRPC channel whose calls carry a token and a deadline, and fail with an `ApexError`.

    It uses TLS if `ca` gives a certificate to trust. Otherwise `tls` decides, and by default only
    another machine is reached over TLS. `name` is what error messages call the server.
    """

    def __init__(
        self,
        address: str,
        token: str | None,
        name: str,
        *,
        ca: Path | None = None,
        tls: bool | None = None,
    ) -> None:
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable() and len(token) < 1000):
            raise InvalidInput("The token has characters that no token has. Copy it again.")
        remote = not is_local(address)
        self._secure = ca is not None or (remote if tls is None else tls)
        if self._secure:
            credentials = grpc.ssl_channel_credentials(read_pem(ca) if ca else None)
            self.channel = grpc.secure_channel(address, credentials, _OPTIONS)
        else:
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
        request_id: str = "",
    ) -> _Reply:
        """Call a stub's method, and return its reply.

        With `wait`, a server that is still starting has until the deadline to appear. `request_id`
        is passed on for the server's log.
        """
        metadata = (*self._metadata, ("request-id-bin", request_id.encode()))
        try:
            return method(request, timeout=timeout, metadata=metadata, wait_for_ready=wait)
        except grpc.RpcError as error:
            raise self._explain(error) from None

    def _explain(self, error: Any) -> ApexError:
        """The `ApexError` for a failed call: the server's own, or else one for the gRPC status."""
        from google.rpc import error_details_pb2
        from grpc_status import rpc_status

        status = rpc_status.from_call(error)
        for detail in status.details if status else ():
            info = error_details_pb2.ErrorInfo()
            if detail.Unpack(info):
                return error_for(info.reason)(error.details())
        details = error.details() or ""
        match error.code():
            case grpc.StatusCode.UNAVAILABLE if details.startswith(_NEVER_SENT):
                return Unreachable(f"Cannot reach {self._name}. {self._connection_hint(details)}")
            case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
                return Unavailable(f"The connection to {self._name} broke.")
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return Unavailable(f"No reply came in time from {self._name}.")
            case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" in details:
                return InvalidInput(f"The request is over {MAX_REQUEST >> 20} MiB. Split it up.")
        return ApexError(f"A call to {self._name} failed with {error.code().name}.")

    def _connection_hint(self, details: str) -> str:
        """A sentence on what to check, given gRPC's text for a connection that failed."""
        if "refused" in details or "resol" in details or "No such file" in details:
            return "Check the address, and that it is running."
        give = "give its certificate with --ca, or with ca= in Python."
        if self._secure:
            return f"TLS failed: check that it uses TLS under this name, and {give}"
        return f"If it uses TLS, {give}"

    def close(self) -> None:
        """Close the channel, and cancel any calls that are running on it."""
        self.channel.close()
