"""The analyzer's clients for the translator and the data service. Each has its own token."""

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
    """The address, the token and the TLS settings with which to reach a service."""

    address: str
    token: str
    ca: Path | None = None
    tls: bool | None = None

    def link(self, name: str) -> Link:
        """A connection to the service. Error messages call it `name`."""
        return Link(self.address, self.token, name, ca=self.ca, tls=self.tls)


def _as_backend_error(error: ApexError, name: str) -> ApexError:
    """Reword an error about a token or a connection, to say that it is the analyzer's.

    Passed on unchanged, it would tell the caller that their own token or connection had failed.
    """
    if isinstance(error, Unauthenticated):
        return ApexError(f"The analyzer's token for {name} is wrong. Its operator must fix it.")
    if isinstance(error, Unavailable):
        return Unavailable(f"The analyzer gets no reply from {name}.")
    return error


class TranslatorClient:
    """Calls the translator, which prices measurements and never sees a row."""

    def __init__(self, peer: Peer) -> None:
        self._link = peer.link("the translator")
        self._stub = translator_pb2_grpc.TranslatorServiceStub(self._link.channel)

    def translate(
        self, request: translator_pb2.TranslateRequest
    ) -> translator_pb2.TranslateResponse:
        """The mechanisms that can answer one measurement at its accuracy, with their prices."""
        try:
            return self._link.call(
                self._stub.Translate, request, MAX_QUOTE_SECONDS, request_id=request_id.get()
            )
        except ApexError as error:
            raise _as_backend_error(error, "the translator") from None


class DataClient:
    """Calls the data service, which holds the rows and adds the noise."""

    def __init__(self, peer: Peer) -> None:
        self._link = peer.link("the data service")
        self._stub = data_pb2_grpc.DataServiceStub(self._link.channel)

    def status(
        self, patience: float = _STATUS_SECONDS, *, bookmark: str | None = None
    ) -> data_pb2.GetStatusResponse:
        """The data service's status, waiting up to `patience` seconds for it.

        With a `bookmark`, a position in the run log, it includes a page of the runs after that
        position.
        """
        request = data_pb2.GetStatusRequest(bookmark=bookmark)
        try:
            return self._link.call(
                self._stub.GetStatus, request, patience, wait=True, request_id=request_id.get()
            )
        except ApexError as error:
            raise _as_backend_error(error, "the data service") from None

    def load(self, request: data_pb2.LoadTableRequest) -> data_pb2.LoadTableResponse:
        """Load a source as a new table. The response has the table's id and a report."""
        return self._link.call(self._stub.LoadTable, request, MAX_LOAD_SECONDS)

    def drop(self, table_id: str) -> None:
        """Delete a table."""
        request = data_pb2.DropTableRequest(table_id=table_id)
        self._link.call(self._stub.DropTable, request, _STATUS_SECONDS)

    def run(self, request: data_pb2.RunPlanRequest, timeout: float) -> data_pb2.RunPlanResponse:
        """Run one mechanism on a table, and return its noisy result. Reserve its charge first."""
        return self._link.call(self._stub.RunPlan, request, timeout, request_id=request_id.get())
