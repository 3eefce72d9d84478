"""Suggests first queries for a dataset, and an ERROR for a query that has none."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from apexdp import Advice, Client, Dataset, InvalidQuery, Price, Unavailable
from apexdp._common.spelling import name_text
from apexdp._prices import rounded_down
from gateway.queries.builder import FEW_VALUES, QueryForm, grouping, measurable, query_text
from gateway.queries.quoted_prices import quoted
from gateway.queries.statements import without_accuracy

_FIRST_SHARE = 0.02  # a suggested ERROR costs at most this share of the remaining budget
_NEXT_TO_NOTHING = 1e-12  # of a budget
ANY_ERROR = 100.0  # a placeholder, since a query needs some ERROR before it can be priced


class Suggestion(NamedTuple):
    """A suggested query: its title in English, its form, and its price, which has its SQL."""

    title: str
    form: QueryForm
    price: Price

    def to_dict(self) -> dict[str, object]:
        """The title and the price, as `apex describe --json` prints them."""
        return {"title": self.title} | self.price.to_dict()


def first_price(client: Client, form: QueryForm, dataset: Dataset, left: float) -> Price | None:
    """A form's price at the smallest ERROR that a small share of the budget `left` can pay for.

    It is None if that share is too small for any answer.
    """
    return _first_price(client, query_text(form, dataset, ANY_ERROR), left)


def first_spend(left: float) -> str:
    """An amount for SPEND that is a small share of the budget `left`, or 1% if nothing is left."""
    return rounded_down(left * _FIRST_SHARE, 2) if left > _NEXT_TO_NOTHING else "1%"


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
    """The result of `Client.advise`, for a query that may have no ERROR.

    Someone who wants advice may have no ERROR in mind, so a suggested one is added.
    """
    if open_ := without_accuracy(query):
        with suppress(InvalidQuery):  # the last call reports the error, in the user's own text
            whole = f"{open_} ERROR {ANY_ERROR:g}"
            first = _first_price(client, whole, client.quote(whole).budget.remaining)
            query = first.query if first else whole
    return client.advise(query, errors=errors, spend=spend, independent=independent)


def suggested(client: Client, dataset: Dataset) -> list[Suggestion]:
    """Up to five queries to start with, leaving out any that cannot be answered cheaply now."""
    left, found = client.budget(dataset.name).remaining, []
    with suppress(Unavailable):  # a schema is worth showing while the translator is down
        for title, form in _starting_forms(dataset) if left > _NEXT_TO_NOTHING else ():
            with suppress(InvalidQuery):
                if best := first_price(client, form, dataset, left=left):
                    found.append(Suggestion(title, form, best))
    return found


def summaries(client: Client, dataset: Dataset) -> list[Suggestion]:
    """A query that shows SPEND and several aggregates, if the dataset and the budget allow one."""
    own = {name_text(each.name): each for each in dataset.columns}
    measured = [sql_name for sql_name, each in own.items() if measurable(each)]
    left = client.budget(dataset.name).remaining
    if not measured or left <= _NEXT_TO_NOTHING:
        return []
    of = min(measured, key=lambda x: own[x].type == "integer")
    few = [sql_name for sql_name, each in own.items() if 1 < len(each.values or ()) <= FEW_VALUES]
    form = QueryForm("summary", of, tuple(few[:1]), spend=first_spend(left))
    by = f", by {own[few[0]].name}" if few else ""
    with suppress(Unavailable, InvalidQuery):
        price = quoted(client, query_text(form, dataset, ANY_ERROR)).price
        return [Suggestion(f"What are the average and spread of {own[of].name}{by}?", form, price)]
    return []


def _starting_forms(dataset: Dataset) -> list[tuple[str, QueryForm]]:
    """The titles and forms to suggest: the number of rows, and one for each kind of column."""
    own = {name_text(each.name): each for each in dataset.columns}
    usable = {sql_name: each for sql_name, each in own.items() if grouping(sql_name, each)}
    found = [] if dataset.rows else [("How many rows are there?", QueryForm())]
    for types, title in (
        (("category", "boolean"), "How many rows have each {}?"),
        (("integer", "number"), "How is {} distributed?"),
        (("date", "timestamp"), "How do the rows spread over {}?"),
    ):
        if fitting := [sql_name for sql_name, each in usable.items() if each.type in types]:
            sql_name = min(fitting, key=lambda x: len(own[x].values or ()) > FEW_VALUES)
            form = QueryForm(groups=(sql_name,))
            if len(own[sql_name].values or ()) > FEW_VALUES:
                title, form = "Which values of {} are most common?", replace(form, top=10)
            found.append((title.format(own[sql_name].name), form))
    if measured := [sql_name for sql_name, each in own.items() if measurable(each)]:
        # Prefer a column that is not an integer, since integers are often codes.
        sql_name = min(measured, key=lambda x: own[x].type == "integer")
        found.append(
            (f"What is the median of {own[sql_name].name}?", QueryForm("median", sql_name))
        )
    return found
