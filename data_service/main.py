"""The data service as a gRPC server."""

import atexit
from collections.abc import Sequence
from pathlib import Path

from apexdp._common.files import open_private, private_folder, try_lock
from apexdp._errors import ApexError
from apexdp._services.guard import analyzer_only
from apexdp._services.server import Context, Listener, serve
from apexdp.v1 import data_pb2, data_pb2_grpc
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import Allowed
from data_service.ingest.table_file import file_loader
from data_service.privacy.recovery.rollback_check import RollbackCheck
from data_service.privacy.recovery.run_log import RunLog
from data_service.privacy.timing.replies import Replies

# A run gives up Python's lock hundreds of times, and must get it back within its padded time.
_SWITCH_SECONDS = 0.0001


class _Servicer(data_pb2_grpc.DataServiceServicer):
    def __init__(self, tables: Catalog, witness: RollbackCheck, reservations: RunLog) -> None:
        self._tables = tables
        self._witness = witness
        self._reservations = reservations
        self._replies = Replies(tables)

    def GetStatus(
        self, request: data_pb2.GetStatusRequest, context: Context
    ) -> data_pb2.GetStatusResponse:
        wanted = request.HasField("bookmark")
        return data_pb2.GetStatusResponse(
            record=self._reservations.after(request.bookmark) if wanted else None,
            ledger_id=self._witness.ledger_id,
            last_entry=self._witness.last_entry,
            table_ids=self._tables.ids(),
            loading=self._tables.loading,
        )

    def LoadTable(
        self, request: data_pb2.LoadTableRequest, context: Context
    ) -> data_pb2.LoadTableResponse:
        self._witness.claim(request.ledger_id)
        table_id, report = self._replies.load(request)
        return data_pb2.LoadTableResponse(table_id=table_id, report=report)

    def DropTable(
        self, request: data_pb2.DropTableRequest, context: Context
    ) -> data_pb2.DropTableResponse:
        self._tables.drop(request.table_id)
        return data_pb2.DropTableResponse()

    def RunPlan(
        self, request: data_pb2.RunPlanRequest, context: Context
    ) -> data_pb2.RunPlanResponse:
        with self._reservations.recorded(request):
            self._witness.saw(request.entry)
            return self._replies.run(request, context)


def main(
    listener: Listener, token: str, folder: Path, allow: Sequence[Path], allow_list: Path | None
) -> None:
    lock = open_private(private_folder(folder) / "lock")
    atexit.register(lock.close)  # calls can outlive `serve`
    if not try_lock(lock):  # two writers would erase each other's reservations
        raise ApexError(f"Another data service is using {folder}. Stop it first.")
    witness = RollbackCheck(folder / "witness")
    servicer = _Servicer(
        Catalog(folder, file_loader(Allowed(allow, allow_list))),
        witness,
        RunLog(folder / "reservations", witness),
    )
    serve(
        listener,
        services=["apexdp.v1.DataService"],
        register=lambda server: data_pb2_grpc.add_DataServiceServicer_to_server(servicer, server),
        gate=analyzer_only(token),
        switch_seconds=_SWITCH_SECONDS,
    )
