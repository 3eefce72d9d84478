"""A small table with NULLs and undeclared values, and an analyzer in this process that has it."""

from contextlib import closing, contextmanager

from tests.compiling import schema
from tests.inline import Inline, client_answer

SURE = "CONFIDENCE 0.999999999"
HOUR = 3600 * 10**6
ROWS = [
    ({"ward": "A", "age": 30, "fare": 10.5, "seen": 24 * HOUR, "spend": 1}, 4000),
    ({"ward": "A", "age": 70, "fare": 40.25, "seen": 30 * HOUR, "spend": 2}, 1000),
    ({"ward": "B", "age": 50, "fare": 20.0, "seen": 100 * HOUR, "spend": 2}, 2000),
    ({"ward": "B", "age": None, "fare": -7.0, "seen": None, "spend": 1}, 300),
    ({"ward": None, "age": 20, "fare": 5.0, "seen": 25 * HOUR, "spend": 1}, 800),
    ({"ward": "other", "age": 40, "fare": 30.0, "seen": 26 * HOUR, "spend": 1}, 600),
]


def dataset(**settings):
    """The ward C has no row."""
    made = schema(
        ward=["A", "B", "C"], age="integer", fare="number", seen="timestamp", spend="integer"
    )
    _, age, fare, seen, spend = made.columns
    age.min.integer, age.max.integer, spend.min.integer, spend.max.integer = 0, 100, 1, 2
    fare.min.number, fare.max.number = 0, 50
    seen.min.timestamp, seen.max.timestamp = "1970-01-01T00:00:00", "1973-01-01T00:00:00"
    made.MergeFrom(type(made)(**settings))
    return made


class Analyst(Inline):
    def answer(self, text, analyst="", **options):
        reply = self.ask(text, analyst, **options)
        assert reply.HasField("answer"), reply
        return client_answer(reply.answer)

    def price(self, text, analyst=""):
        """The worst case of the plan that would run, if nothing were reused."""
        quote = self.quotes.quote(analyst, text, independent=True)
        return next(each.epsilon_upper for each in quote.quotes if each.mechanism == quote.chosen)


@contextmanager
def analyzer(folder, described=None, rows=ROWS, **settings):
    made = Analyst(folder / "ledger")
    with closing(made.ledger):
        made.publish(described or dataset(), rows, **settings)
        yield made
