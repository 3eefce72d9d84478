"""The two services behind the analyzer, each reached with a token of its own."""

from dataclasses import dataclass
from pathlib import Path

from apexdp._common.channel import Link
from apexdp._common.limits import MAX_LOAD_SECONDS, MAX_QUOTE_SECONDS
from apexdp._errors import ApexError, Unauthenticated, Unavailable
from apexdp._services.logs import request_id
from apexdp.v1 import data_pb2, data_pb2_grpc, translator_pb2, translator_pb2_grpc

_STATUS_SECONDS = 3.0


@dataclass(frozen=True)
class Peer:
    address: str
    token: str
    ca: Path | None = None
    tls: bool | None = None

    def link(self, name: str) -> Link:
        return Link(self.address, self.token, name, ca=self.ca, tls=self.tls)


def _as_our_fault(error: ApexError, name: str) -> ApexError:
    """The caller's own token and connection are fine, and must not be blamed."""
    if isinstance(error, Unauthenticated):
        return ApexError(f"The analyzer's token for {name} is wrong. Its operator must mend it.")
    if isinstance(error, Unavailable):
        return Unavailable(f"The analyzer gets no reply from {name}.")
    return error


class TranslatorClient:
    def __init__(self, peer: Peer) -> None:
        self._link = peer.link("the translator")
        self._stub = translator_pb2_grpc.TranslatorServiceStub(self._link.channel)

    def translate(
        self, request: translator_pb2.TranslateRequest
    ) -> translator_pb2.TranslateResponse:
        try:
            return self._link.call(
                self._stub.Translate, request, MAX_QUOTE_SECONDS, request_id=request_id.get()
            )
        except ApexError as error:
            raise _as_our_fault(error, "the translator") from None


class DataClient:
    def __init__(self, peer: Peer) -> None:
        self._link = peer.link("the data service")
        self._stub = data_pb2_grpc.DataServiceStub(self._link.channel)

    def status(
        self, patience: float = _STATUS_SECONDS, *, bookmark: str | None = None
    ) -> data_pb2.GetStatusResponse:
        """With a bookmark, it includes a page of the runs that were recorded after that."""
        request = data_pb2.GetStatusRequest(bookmark=bookmark)
        try:
            return self._link.call(
                self._stub.GetStatus, request, patience, wait=True, request_id=request_id.get()
            )
        except ApexError as error:
            raise _as_our_fault(error, "the data service") from None

    def load(self, request: data_pb2.LoadTableRequest) -> data_pb2.LoadTableResponse:
        return self._link.call(self._stub.LoadTable, request, MAX_LOAD_SECONDS)

    def drop(self, table_id: str) -> None:
        request = data_pb2.DropTableRequest(table_id=table_id)
        self._link.call(self._stub.DropTable, request, _STATUS_SECONDS)

    def run(self, request: data_pb2.RunPlanRequest, timeout: float) -> data_pb2.RunPlanResponse:
        return self._link.call(self._stub.RunPlan, request, timeout, request_id=request_id.get())
