"""An analyzer on a real ledger, with the other two services called in this process.

Statistical tests use it to make thousands of queries, and to break a part on purpose.
"""

import itertools

from analyzer_service.api import descriptions
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import accounts, analysts, datasets
from analyzer_service.ledger.storage import store
from analyzer_service.pipeline.assembly import Pipeline
from analyzer_service.pipeline.requests import Asked
from apexdp import Answer, Budget
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2, data_pb2
from tests.running import ListTable, run_plan
from translator_service.translation import translate


def rows_of(answer):
    """An `Answer` message's rows, as the client gives them."""
    return client_answer(answer).rows


def client_answer(answer):
    return Answer._read(analyzer_pb2.AskResponse(answer=answer))


class Inline:
    def __init__(self, path):
        store.create(path)
        self.path, self.tables, self._numbers = path, {}, itertools.count()
        self.serve(store.Store(path))

    def serve(self, ledger):
        self.ledger = ledger
        with ledger.reading() as db:
            db.execute("PRAGMA synchronous = OFF")
        self.pipeline = Pipeline(
            ledger, translator=self, data=self, overruns=Overruns(), require_token=lambda db: None
        )
        self.quotes = self.pipeline.quotes

    def publish(self, dataset, rows=(), epsilon="1e12", allowances=None):
        descriptions.resolve_savings(dataset, in_place=False)
        table_id = f"table{next(self._numbers)}"
        self.tables[table_id] = ListTable(dataset, rows, dataset.person.max_rows or 1)
        with self.ledger.writing() as db:
            datasets.publish(db, dataset, table_id, Epsilon.budget(epsilon))
            for name, allowance in (allowances or {}).items():
                analysts.add(db, name, dataset.name, Epsilon.budget(allowance))

    def ask(self, text, analyst="", mechanism="", *, independent=False, request_id=""):
        return self.pipeline.requests.ask(analyst, Asked(text, mechanism, independent), request_id)

    def spent(self, dataset, analyst=""):
        with self.ledger.reading() as db:
            return accounts.Account(db, dataset, analyst).tally.spent

    def budget(self, dataset, analyst=""):
        with self.ledger.reading() as db:
            return Budget._read(accounts.budget(db, dataset, analyst))

    # What the analyzer asks of the other services.

    translate = staticmethod(translate)

    def status(self, bookmark=None):
        return data_pb2.GetStatusResponse()

    def run(self, request, timeout):
        return run_plan(request, self.tables[request.table_id])
