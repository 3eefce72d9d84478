"""The data service as a gRPC server."""

import atexit
from collections.abc import Sequence
from pathlib import Path

from apexdp._common.files import open_private, private_folder, try_lock
from apexdp._errors import ApexError
from apexdp._services.guard import analyzer_only
from apexdp._services.server import Listener, serve
from apexdp.v1 import data_pb2_grpc
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from data_service.privacy.recovery.rollback_check import RollbackCheck
from data_service.privacy.recovery.run_log import RunLog
from data_service.servicer import DataServicer

# A run gives up Python's lock hundreds of times, and must get it back within its padded time.
_SWITCH_SECONDS = 0.0001


def main(
    listener: Listener, token: str, folder: Path, allow: Sequence[Path], allow_list: Path | None
) -> None:
    """Serve the tables in `folder` until stopped. Files are loaded only from allowed folders."""
    lock = open_private(private_folder(folder) / "lock")
    atexit.register(lock.close)  # calls can outlive `serve`
    if not try_lock(lock):  # two writers would erase each other's reservations
        raise ApexError(f"Another data service is using {folder}. Stop it first.")
    rollback_check = RollbackCheck(folder / "witness")
    servicer = DataServicer(
        Catalog(folder, file_loader(AllowedFolders(allow, allow_list))),
        rollback_check,
        RunLog(folder / "reservations", rollback_check),
    )
    serve(
        listener,
        services=["apexdp.v1.DataService"],
        register=lambda server: data_pb2_grpc.add_DataServiceServicer_to_server(servicer, server),
        gate=analyzer_only(token),
        switch_seconds=_SWITCH_SECONDS,
    )
