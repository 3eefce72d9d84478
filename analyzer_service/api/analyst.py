"""The analyst's calls. The owner may make them too."""

from analyzer_service.api import paging
from analyzer_service.api.access import caller, require_token
from analyzer_service.backends import DataClient, TranslatorClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import accounts, datasets
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.pipeline.prepared_queries import Pricing
from analyzer_service.pipeline.requests import Asking, Question
from analyzer_service.planner.advice import Advising
from apexdp._errors import InvalidQuery
from apexdp._services.server import Context
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc


class AnalystServicer(analyzer_pb2_grpc.AnalyzerServiceServicer):
    def __init__(
        self, ledger: Store, translator: TranslatorClient, data: DataClient, overruns: Overruns
    ) -> None:
        self._ledger = ledger
        self._pricing = Pricing(ledger, translator)
        self._advising = Advising(ledger, self._pricing)
        self._asking = Asking(
            ledger,
            self._pricing,
            self._advising,
            data=data,
            overruns=overruns,
            require_token=require_token,
        )

    def ListDatasets(
        self, request: analyzer_pb2.ListDatasetsRequest, context: Context
    ) -> analyzer_pb2.ListDatasetsResponse:
        with self._ledger.reading() as db:
            _require_serving(db)
            return paging.of_datasets(db, caller.get(), request)

    def DescribeDataset(
        self, request: analyzer_pb2.DescribeDatasetRequest, context: Context
    ) -> analyzer_pb2.DescribeDatasetResponse:
        with self._ledger.reading() as db:
            _require_serving(db)
            found = datasets.find(db, request.dataset, caller.get())
        return analyzer_pb2.DescribeDatasetResponse(dataset=found.description)

    def Quote(
        self, request: analyzer_pb2.QuoteRequest, context: Context
    ) -> analyzer_pb2.QuoteResponse:
        return self._advising.quote(
            caller.get(), self._text(request), independent=request.independent
        )

    def Advise(
        self, request: analyzer_pb2.AdviseRequest, context: Context
    ) -> analyzer_pb2.AdviseResponse:
        spend = request.spend if request.HasField("spend") else None
        return self._advising.advise(
            caller.get(),
            self._text(request),
            errors=list(request.errors),
            spend=spend,
            independent=request.independent,
        )

    def Ask(self, request: analyzer_pb2.AskRequest, context: Context) -> analyzer_pb2.AskResponse:
        question = Question(self._text(request), request.mechanism, request.independent)
        return self._asking.ask(caller.get(), question, request.request_id)

    def GetBudget(
        self, request: analyzer_pb2.GetBudgetRequest, context: Context
    ) -> analyzer_pb2.GetBudgetResponse:
        with self._ledger.reading() as db:
            _require_serving(db)
            key = datasets.find(db, request.dataset, caller.get()).key
            return analyzer_pb2.GetBudgetResponse(budget=accounts.budget(db, key, caller.get()))

    def ListHistory(
        self, request: analyzer_pb2.ListHistoryRequest, context: Context
    ) -> analyzer_pb2.ListHistoryResponse:
        with self._ledger.reading() as db:
            _require_serving(db)
            page, token = paging.of_history(db, caller.get(), request)
        messages = [entry.message for entry in page]
        return analyzer_pb2.ListHistoryResponse(entries=messages, next_page_token=token)

    def _text(
        self,
        request: analyzer_pb2.AskRequest | analyzer_pb2.QuoteRequest | analyzer_pb2.AdviseRequest,
    ) -> str:
        if request.HasField("query"):
            return self._pricing.printed(caller.get(), request.query)
        if not request.text.strip():
            raise InvalidQuery("The query is empty. Write one that starts with BIN or SELECT.")
        return request.text


def _require_serving(db: Db) -> None:
    """The owner may read a restored ledger, to work out what it lacks."""
    if caller.get() != accounts.OWNER:
        backups.require_current(db)
