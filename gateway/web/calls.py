"""The JSON calls that the console's page makes. The analyzer decides what each token may do."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias, TypeVar

from apexdp import Client, InvalidInput, InvalidQuery, PermissionDenied, QueryDenied
from apexdp._common.limits import MAX_ROWS
from apexdp._common.query_text import stated
from gateway.connection.owner_client import as_owner
from gateway.connection.session import Session
from gateway.queries import builder, quoted_prices, settings, suggestions
from gateway.queries.statements import without_accuracy
from gateway.web import views
from gateway.web.views import View

_Kind = TypeVar("_Kind")

_MOST_ENTRIES = 200
_STOPS = ("1", "1.5", "2", "3", "5", "7")  # the slider's values of ERROR, in each power of ten
_REACH = 25  # the slider runs from the query's ERROR divided by this to that ERROR times this
_UNITS = {"count": "rows"} | dict.fromkeys(("quantile", "minimum", "maximum"), "ranks")


@dataclass(frozen=True)
class Request:
    """One call from the page: its parsed JSON body, and a connection with its user's token."""

    session: Session
    client: Client
    body: object

    def text(self, name: str) -> str:
        """The body's text field of this name. It raises `InvalidInput` if there is none."""
        return _field(self.body, name, str)


def _field(fields: object, name: str, kind: type[_Kind]) -> _Kind:
    value: Any = fields.get(name) if isinstance(fields, dict) else None
    if kind is float and type(value) is int and abs(value) <= MAX_ROWS:
        value = float(value)
    if type(value) is not kind:
        raise InvalidInput(f"The call needs {name}, of type {kind.__name__}.")
    return value


def _sign_in(request: Request) -> View:
    names, is_owner = [each.name for each in request.client.datasets()], False
    with suppress(PermissionDenied), as_owner(request.session) as owner:
        owner.allowances()
        is_owner = True
    return {"owner": is_owner, "datasets": names}


def _schema(request: Request) -> View:
    return views.of_dataset(request.client.describe(request.text("dataset")))


def _budget(request: Request) -> View:
    return views.of_budget(request.client.budget(request.text("dataset")))


def _suggestions(request: Request) -> View:
    client, name = request.client, request.text("dataset")
    dataset, budget = client.describe(name), client.budget(name)
    found = suggestions.suggested(client, dataset) + suggestions.summaries(client, dataset)
    return {
        "suggestions": [
            {"title": title, "question": asdict(form)} | views.of_price(price, budget)
            for title, form, price in found
        ]
    }


def _write(request: Request) -> View:
    """The SQL for the page's form. If the form's error is 0, a suggested ERROR is used.

    If it has a spend, that is used instead. An empty one stands for a suggested amount.
    """
    client, body, name = request.client, request.body, request.text("dataset")
    tests = _field(body, "filters", list)
    form = builder.QueryForm(
        measure=request.text("measure"),
        of=request.text("of"),
        groups=tuple(map(str, _field(body, "groups", list))),
        filters=tuple(
            builder.Filter(*(_field(test, part, str) for part in builder.Filter._fields))
            for test in tests
        ),
        top=_field(body, "top", int),
        min_count=_field(body, "min_count", int),
        confidence=_field(body, "confidence", float),
    )
    dataset, error = client.describe(name), _field(body, "error", float)
    spend = request.text("spend") if isinstance(body, dict) and "spend" in body else None
    if spend is not None or form.measure in builder.NEED_SPEND:
        amount = spend or client.spend or suggestions.first_spend(client.budget(name).remaining)
        form = replace(form, spend=amount)
    elif not error:
        first = suggestions.first_price(client, form, dataset, left=client.budget(name).remaining)
        error = first.error if first else suggestions.ANY_ERROR
    return {"query": builder.query_text(form, dataset, error)}


def _prices(request: Request) -> View:
    """The query's price at each position of the accuracy slider, the least accurate first."""
    client = request.client
    query = settings.after_leading(request.text("query"), client)
    if client.spend and (open_ := without_accuracy(query)):
        query = f"{open_} SPEND {client.spend}"
    if stated(query).only_one_error:
        return _prices_by_error(request, query)
    found = quoted_prices.around(client, query)
    return {
        "prices": list(map(views.of_quoted, found)),
        "own": [each.price.query for each in found].index(query),
        "unit": "",
        "budget": views.of_budget(found[0].quote.budget),
    }


def _prices_by_error(request: Request, query: str) -> View:
    advice = request.client.advise(query, spend=0)
    units = {_UNITS.get(each.kind, "") for each in request.client.quote(query).aggregates}
    own, unit = advice.error, units.pop() if len(units) == 1 else ""
    power, least = math.floor(math.log10(own)), max(own / _REACH, 1 if unit else 0)
    stops = [float(f"{stop}e{at}") for at in range(power - 2, power + 3) for stop in _STOPS]
    errors = {own, *(x for x in stops if least <= x <= min(own * _REACH, MAX_ROWS))}
    with suppress(InvalidQuery):  # if an ERROR is out of range, keep the first call's prices
        advice = request.client.advise(query, errors=errors, spend=0)
    prices = sorted(advice.prices, key=lambda each: -each.error)
    return {
        "prices": [views.of_price(each, advice.budget, unit) for each in prices],
        "own": [each.error for each in prices].index(own),
        "unit": unit,
        "budget": views.of_budget(advice.budget),
    }


def _ask(request: Request) -> View:
    client = request.client
    query = settings.after_leading(request.text("query"), client)
    try:
        return views.of_answer(client.ask(query, request_id=request.text("request_id")))
    except QueryDenied as denial:
        advice = client.advise(query, errors=[denial.error], spend=0) if denial.error else None
        return views.of_denial(denial, advice)


def _history(request: Request) -> View:
    entries = request.client.history(request.text("dataset"))
    newest = entries[: -_MOST_ENTRIES - 1 : -1]
    return {"entries": list(map(views.of_entry, newest)), "older": len(entries) - len(newest)}


def _stored(request: Request) -> View:
    """A past answer, read from the history.

    Sending the query again would charge an owner who only wants to see an analyst's answer.
    """
    name, wanted = request.text("dataset"), (request.text("analyst"), request.text("request_id"))
    for entry in request.client.history(name):
        if (entry.analyst or "", entry.request_id) == wanted and entry.bins is not None:
            return views.of_answer(entry._answer(request.client.budget(name)))
    raise InvalidInput("The history has no such answer.")


def _spending(request: Request) -> View:
    name = request.text("dataset")
    with as_owner(request.session) as owner:
        allowances = [each for each in owner.allowances() if each["dataset"] == name]
    return views.of_spending(request.client.budget(name), allowances, request.client.history(name))


def _add_analyst(request: Request) -> View:
    with as_owner(request.session) as owner:
        token, _ = owner.add_analyst(*map(request.text, ("name", "dataset", "budget")))
    return {"token": token}


def _revoke(request: Request) -> View:
    with as_owner(request.session) as owner:
        owner.revoke(request.text("name"))
    return {}


Call: TypeAlias = Callable[[Request], View]

CALLS: dict[str, Call] = {
    "sign-in": _sign_in,
    "schema": _schema,
    "budget": _budget,
    "suggestions": _suggestions,
    "write": _write,
    "prices": _prices,
    "ask": _ask,
    "history": _history,
    "stored": _stored,
    "spending": _spending,
    "add-analyst": _add_analyst,
    "revoke": _revoke,
}
