"""An analyzer on a table of three groups, whose calls to the data service can be watched."""

from contextlib import closing, contextmanager

from analyzer_service.ledger import entries
from analyzer_service.ledger.accounts import OWNER
from apexdp._errors import PlanRefused
from tests.compiling import schema
from tests.inline import Inline

ROWS = [({"g": "a", "x": 2}, 5000), ({"g": "b", "x": 7}, 10), ({"g": "c", "x": 4}, 3000)]


class Analyzer(Inline):
    """It records the calls to the data service, and can make one fail."""

    def __init__(self, path):
        super().__init__(path)
        dataset = schema(g=["a", "b", "c"], x="integer")
        dataset.columns[1].min.integer, dataset.columns[1].max.integer = 0, 10
        self.dataset, self.sent, self.fail_at = dataset, [], None

    def run(self, request, timeout):
        if len(self.sent) == self.fail_at:
            raise PlanRefused("It is refused.")
        self.sent.append(request)
        return super().run(request, timeout)

    def history(self):
        with self.ledger.reading() as db:
            return list(entries.history(db, "t", OWNER))


@contextmanager
def started(folder):
    made = Analyzer(folder / "ledger")
    with closing(made.ledger):
        made.publish(made.dataset, ROWS, "1000", {"ann": "1000"})
        yield made
