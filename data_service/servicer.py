"""The data service's gRPC calls. Only the analyzer makes them."""

from apexdp._services.server import Context
from apexdp.v1 import data_pb2, data_pb2_grpc
from data_service.engines.catalog import Catalog
from data_service.postprocessing.responses import build_response
from data_service.privacy.recovery.rollback_check import RollbackCheck
from data_service.privacy.recovery.run_log import RunLog
from data_service.privacy.timing.replies import Replies


class DataServicer(data_pb2_grpc.DataServiceServicer):
    """Implements `DataService` of data.proto, which describes each call."""

    def __init__(self, tables: Catalog, rollback_check: RollbackCheck, run_log: RunLog) -> None:
        self._tables = tables
        self._rollback_check = rollback_check
        self._run_log = run_log
        self._replies = Replies(tables, build_response)

    def GetStatus(
        self, request: data_pb2.GetStatusRequest, context: Context
    ) -> data_pb2.GetStatusResponse:
        """Return the tables, the rollback check's state and, if asked, a page of the run log."""
        wanted = request.HasField("bookmark")
        return data_pb2.GetStatusResponse(
            record=self._run_log.after(request.bookmark) if wanted else None,
            ledger_id=self._rollback_check.ledger_id,
            last_entry=self._rollback_check.last_entry,
            table_ids=self._tables.ids(),
            loading=self._tables.loading,
        )

    def LoadTable(
        self, request: data_pb2.LoadTableRequest, context: Context
    ) -> data_pb2.LoadTableResponse:
        """Load a source as a new table, unless this service belongs to another ledger."""
        self._rollback_check.claim(request.ledger_id)
        table_id, report = self._replies.load(request)
        return data_pb2.LoadTableResponse(table_id=table_id, report=report)

    def DropTable(
        self, request: data_pb2.DropTableRequest, context: Context
    ) -> data_pb2.DropTableResponse:
        """Delete a table."""
        self._tables.drop(request.table_id)
        return data_pb2.DropTableResponse()

    def RunPlan(
        self, request: data_pb2.RunPlanRequest, context: Context
    ) -> data_pb2.RunPlanResponse:
        """Run a mechanism and return its noisy result. The run is logged before it reads a row."""
        with self._run_log.recorded(request):
            self._rollback_check.record_entry(request.entry)
            return self._replies.run(request, context)
