"""Connects the stages of the pipeline to each other, and to the ledger and the other services."""

from collections.abc import Callable

from analyzer_service.backends import DataClient, TranslatorClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.locks import KeyedLocks
from analyzer_service.pipeline.answerer import Answerer
from analyzer_service.pipeline.preparation import Preparer
from analyzer_service.pipeline.quotes import Quotes
from analyzer_service.pipeline.requests import Requests
from analyzer_service.planner.planner import Planner


class Pipeline:
    """One analyzer's pipeline. `requests` answers queries, and `quotes` prices them."""

    def __init__(
        self,
        ledger: Store,
        *,
        translator: TranslatorClient,
        data: DataClient,
        overruns: Overruns,
        require_token: Callable[[Db], None],
    ) -> None:
        queues = KeyedLocks()  # by analyst, for all the work that costs no budget
        planner = Planner(ledger, translator, queues)
        answerer = Answerer(
            ledger=ledger,
            planner=planner,
            data=data,
            overruns=overruns,
            require_token=require_token,
        )
        self.preparer = Preparer(ledger, translator, queues)
        self.quotes = Quotes(ledger, self.preparer, planner)
        self.requests = Requests(
            ledger=ledger, preparer=self.preparer, quotes=self.quotes, answerer=answerer
        )
