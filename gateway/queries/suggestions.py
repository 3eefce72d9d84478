"""Suggests first queries for a dataset, and an ERROR for a query that has none."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from apexdp import Advice, Client, Dataset, InvalidQuery, Price, Unavailable
from apexdp._common.spelling import name_text
from gateway.queries.builder import FEW_VALUES, QueryForm, grouping, measurable, query_text
from gateway.queries.statements import without_accuracy

_FIRST_SHARE = 0.02  # a suggested ERROR costs at most this share of the remaining budget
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
        for title, form in _starting_forms(dataset) if left > 1e-12 else ():
            with suppress(InvalidQuery):
                if best := first_price(client, form, dataset, left=left):
                    found.append(Suggestion(title, form, best))
    return found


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
