"""The data service's work on tables, with the time that each piece is allowed."""

import time

from apexdp._limits import MAX_RUN_SECONDS
from apexdp._server import Context
from apexdp.v1 import data_pb2, source_pb2
from data_service import running
from data_service.tables import Tables


class Replies:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def load(self, request: data_pb2.LoadTableRequest) -> tuple[str, source_pb2.LoadReport]:
        return self._tables.add(request)

    def run(self, request: data_pb2.RunPlanRequest, context: Context) -> data_pb2.RunPlanResponse:
        deadline = time.monotonic() + min(context.time_remaining(), MAX_RUN_SECONDS)
        with self._tables.opened(request.table_id) as table:
            return running.run(request, table, deadline)
