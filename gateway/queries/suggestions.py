"""Where an analyst might start: first questions, and a first ERROR for any question."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from apexdp import Advice, Client, Dataset, InvalidQuery, Price, Unavailable
from apexdp._common.spelling import name_text
from gateway.queries.builder import FEW_VALUES, Question, grouping, measurable, written
from gateway.queries.statements import without_accuracy

_FIRST_SHARE = 0.02  # of what is left, for a question whose ERROR nobody chose
ANY_ERROR = 100.0  # where the search for one starts


class Suggestion(NamedTuple):
    title: str
    question: Question
    price: Price

    def to_dict(self) -> dict[str, object]:
        return {"title": self.title} | self.price.to_dict()


def first_price(client: Client, question: Question, dataset: Dataset, left: float) -> Price | None:
    """At the accuracy that a small part of what is left buys."""
    return _first_price(client, written(question, dataset, ANY_ERROR), left)


def _first_price(client: Client, query: str, left: float) -> Price | None:
    return client.advise(query, errors=[ANY_ERROR], spend=left * _FIRST_SHARE).best


def advice(
    client: Client,
    query: str,
    errors: Sequence[float] = (),
    spend: float | None = None,
    *,
    independent: bool = False,
) -> Advice:
    """Whoever wants advice may have no ERROR in mind, so a query that lacks one is given one."""
    if open_ := without_accuracy(query):
        with suppress(InvalidQuery):  # a fault is then shown in the text as it was written
            whole = f"{open_} ERROR {ANY_ERROR:g}"
            first = _first_price(client, whole, client.quote(whole).budget.remaining)
            query = first.query if first else whole
    return client.advise(query, errors=errors, spend=spend, independent=independent)


def suggested(client: Client, dataset: Dataset) -> list[Suggestion]:
    """At most five, however wide the schema. Those that cannot be had now are left out."""
    left, found = client.budget(dataset.name).remaining, []
    with suppress(Unavailable):  # a schema is worth showing while the translator is down
        for title, question in _candidates(dataset) if left > 1e-12 else ():
            with suppress(InvalidQuery):
                if best := first_price(client, question, dataset, left=left):
                    found.append(Suggestion(title, question, best))
    return found


def _candidates(dataset: Dataset) -> list[tuple[str, Question]]:
    own = {name_text(each.name): each for each in dataset.columns}
    usable = {spelt: each for spelt, each in own.items() if grouping(spelt, each)}
    found = [] if dataset.rows else [("How many rows are there?", Question())]
    for types, title in (
        (("category", "boolean"), "How many rows have each {}?"),
        (("integer", "number"), "How is {} distributed?"),
        (("date", "timestamp"), "How do the rows spread over {}?"),
    ):
        if fitting := [spelt for spelt, each in usable.items() if each.type in types]:
            spelt = min(fitting, key=lambda x: len(own[x].values or ()) > FEW_VALUES)
            question = Question(groups=(spelt,))
            if len(own[spelt].values or ()) > FEW_VALUES:
                title, question = "Which values of {} are most common?", replace(question, top=10)
            found.append((title.format(own[spelt].name), question))
    if measured := [spelt for spelt, each in own.items() if measurable(each)]:
        spelt = min(measured, key=lambda x: own[x].type == "integer")  # which is often a code
        found.append((f"What is the median of {own[spelt].name}?", Question("median", spelt)))
    return found
