"""The gRPC calls that analysts make. The owner may make them too."""

from analyzer_service.api import paging, reply_sizes
from analyzer_service.api.access import caller
from analyzer_service.language.parsing import with_default_spend
from analyzer_service.ledger import accounts, datasets
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.pipeline.assembly import Pipeline
from analyzer_service.pipeline.requests import Asked
from analyzer_service.results import older_answers
from apexdp._errors import InvalidQuery
from apexdp._services.server import Context
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc


class AnalystServicer(analyzer_pb2_grpc.AnalyzerServiceServicer):
    """Implements `AnalyzerService` of analyzer.proto, which describes each call."""

    def __init__(self, ledger: Store, pipeline: Pipeline) -> None:
        self._ledger = ledger
        self._pipeline = pipeline
        self._reading = KeyedLocks()

    def ListDatasets(
        self, request: analyzer_pb2.ListDatasetsRequest, context: Context
    ) -> analyzer_pb2.ListDatasetsResponse:
        """Return a page of the datasets that the caller may query."""
        with self._ledger.reading() as db:
            _require_serving(db)
            return paging.of_datasets(db, caller.get(), request)

    def DescribeDataset(
        self, request: analyzer_pb2.DescribeDatasetRequest, context: Context
    ) -> analyzer_pb2.DescribeDatasetResponse:
        """Return one dataset's public schema."""
        with self._ledger.reading() as db:
            _require_serving(db)
            found = datasets.find(db, request.dataset, caller.get())
        return analyzer_pb2.DescribeDatasetResponse(dataset=found.description)

    def Quote(
        self, request: analyzer_pb2.QuoteRequest, context: Context
    ) -> analyzer_pb2.QuoteResponse:
        """Price a query, without running it or charging for it."""
        return self._pipeline.quotes.quote(
            caller.get(), self._text(request), independent=request.independent
        )

    def Advise(
        self, request: analyzer_pb2.AdviseRequest, context: Context
    ) -> analyzer_pb2.AdviseResponse:
        """Price a query at other accuracies, and find the best one within a spending limit."""
        spend = request.spend if request.HasField("spend") else None
        return self._pipeline.quotes.advise(
            caller.get(),
            self._text(request),
            errors=list(request.errors),
            spend=spend,
            independent=request.independent,
        )

    def Ask(self, request: analyzer_pb2.AskRequest, context: Context) -> analyzer_pb2.AskResponse:
        """Answer a query and charge for it, or deny it."""
        asked = Asked(self._text(request), request.mechanism, request.independent)
        reply = self._pipeline.requests.ask(caller.get(), asked, request.request_id)
        if reply.HasField("answer"):
            older_answers.complete(reply.answer, asked.text)
            reply_sizes.fit(reply, reply.answer, large=request.large_reply)
        return reply

    def GetBudget(
        self, request: analyzer_pb2.GetBudgetRequest, context: Context
    ) -> analyzer_pb2.GetBudgetResponse:
        """Return the caller's budget for a dataset."""
        with self._ledger.reading() as db:
            _require_serving(db)
            key = datasets.find(db, request.dataset, caller.get()).key
            return analyzer_pb2.GetBudgetResponse(budget=accounts.budget(db, key, caller.get()))

    def ListHistory(
        self, request: analyzer_pb2.ListHistoryRequest, context: Context
    ) -> analyzer_pb2.ListHistoryResponse:
        """Return a page of past queries and their outcomes."""
        with self._ledger.reading() as db:
            _require_serving(db)
            page, token = paging.of_history(db, caller.get(), request)
        return paging.history_reply(page, token, large=request.large_reply)

    def _text(
        self,
        request: analyzer_pb2.AskRequest | analyzer_pb2.QuoteRequest | analyzer_pb2.AdviseRequest,
    ) -> str:
        """The request's query as text, with its default spend if it states no accuracy."""
        if request.HasField("query"):
            return self._pipeline.preparer.text_of(caller.get(), request.query)
        if not request.text.strip():
            raise InvalidQuery("The query is empty. Write one that starts with BIN or SELECT.")
        if not request.default_spend:
            return request.text
        with self._reading.hold(caller.get()):  # so that long texts delay only their own analyst
            return with_default_spend(request.text, request.default_spend)


def _require_serving(db: Db) -> None:
    """Raise if the ledger is on hold after a restore. The owner may read it even then."""
    if caller.get() != accounts.OWNER:
        backups.require_current(db)
