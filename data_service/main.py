"""The data service as a gRPC server."""

from pathlib import Path

from apexdp._server import Context, only, serve
from apexdp.v1 import data_pb2, data_pb2_grpc
from data_service import running
from data_service.tables import Tables


class _Servicer(data_pb2_grpc.DataServiceServicer):
    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def LoadTable(
        self, request: data_pb2.LoadTableRequest, context: Context
    ) -> data_pb2.LoadTableResponse:
        table_id, report = self._tables.add(request.source, request.columns)
        return data_pb2.LoadTableResponse(table_id=table_id, report=report)

    def DropTable(
        self, request: data_pb2.DropTableRequest, context: Context
    ) -> data_pb2.DropTableResponse:
        self._tables.drop(request.table_id)
        return data_pb2.DropTableResponse()

    def RunPlan(
        self, request: data_pb2.RunPlanRequest, context: Context
    ) -> data_pb2.RunPlanResponse:
        return running.run(request, self._tables.get(request.table_id).scanner)


def main(address: str, token: str, folder: Path) -> None:
    servicer = _Servicer(Tables(folder))
    serve(
        address,
        ["apexdp.v1.DataService"],
        lambda server: data_pb2_grpc.add_DataServiceServicer_to_server(servicer, server),
        only(token, "Only the analyzer may call the data service."),
    )
