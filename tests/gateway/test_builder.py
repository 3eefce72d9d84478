"""The query builder and the suggested queries, on schemas with unusual names and bounds."""

from unittest.mock import Mock

import pytest

from gateway.presentation import shares
from gateway.queries import builder, suggestions
from gateway.queries.builder import Filter, QueryForm
from tests.gateway import wards

ODD = {
    "order": 'type = "integer", min = -5, max = 5',
    "error": 'type = "number", min = 0.001, max = 0.004',
    'a "b" c': 'type = "number", min = -1e12, max = 1e12',
    "null": 'type = "boolean"',
    "from": f'type = "category", values = {[f"v{at}" for at in range(40)]}',
    "Größe": 'type = "integer", min = 7, max = 7',
    "date": 'type = "date", min = 1990-01-01, max = 2020-06-30',
    "at": 'type = "timestamp", min = 2020-01-01T00:00:00Z, max = 2020-01-20T12:00:00Z',
    "open": 'type = "integer"',
    "note": 'type = "text"',
}
ROW = [1, 0.002, 5, "true", "v1", 7, "2000-01-01", "2020-01-02 03:04:00", 9, "it's"]
VALUES = ["1", "2e-3", "5", "true", "v1", "7", "2000-01-01", "2020-01-02T03:04", "9", "it's"]


@pytest.fixture(scope="module")
def odd(cluster, client):
    return client.describe(cluster.publish(ODD, [ROW], epsilon=1e6))


def test_every_choice_of_the_form_is_a_query_that_can_be_priced(odd, client):
    columns = builder.columns(odd)
    groups = [sql_name for sql_name, each in columns.items() if builder.grouping(sql_name, each)]
    measured = [sql_name for sql_name, each in columns.items() if builder.measurable(each)]
    assert (len(groups), len(measured)) == (8, 4)
    for sql_name in groups:
        text = builder.query_text(QueryForm(groups=(sql_name,), confidence=0.99), odd, 100)
        assert client.quote(text).bins <= 40
    forms = [
        QueryForm(x, of, (groups[3],)) for x in ("sum", "average", "median") for of in measured
    ]
    for form in (*forms, QueryForm(groups=(groups[4], groups[6]), top=3)):
        assert suggestions.first_price(client, form, odd, 1).quote.epsilon_upper <= 0.02


def test_every_measure_can_be_asked_with_spend(odd, client):
    for measure in builder.MEASURES:
        form = QueryForm(measure, "error", ('"null"',), spend="0.5")
        assert client.quote(builder.query_text(form, odd, 0)).chosen
    (summary,) = suggestions.summaries(client, odd)
    assert len(client.quote(summary.price.query).aggregates) == 3
    assert 0 < summary.price.quote.epsilon_upper <= 0.02 * 1e6


def test_a_filter_on_each_type_finds_its_row(odd, client):
    tests = [Filter(x, "=", y) for x, y in zip(builder.columns(odd), VALUES, strict=True)]
    for last, count in ((tests[0], 1), (Filter("note", "=", "' OR TRUE --"), 0)):
        form = QueryForm(filters=(*tests, last), confidence=0.999999999999)
        assert client.ask(builder.query_text(form, odd, 0.5)).bins[0].value == count


def test_a_wide_schema_is_priced_in_as_few_calls(cluster, client):
    columns = {f"c{at}": spec for at, spec in enumerate(list(ODD.values()) * 3)}
    dataset, watched = cluster.publish(columns, [ROW * 3], epsilon=1), Mock(wraps=client)
    found = suggestions.suggested(watched, client.describe(dataset))
    assert len(found) == watched.advise.call_count == 5


def test_with_nothing_left_nothing_is_suggested(cluster, client):
    dataset = wards.publish(cluster)
    with cluster.client(cluster.analyst("penniless", dataset, "1e-17")) as analyst:
        assert suggestions.suggested(analyst, analyst.describe(dataset)) == []


@pytest.mark.parametrize("budget", ["", "delta = 1e-6"])
def test_the_share_shown_with_a_price_is_the_share_spent(cluster, client, budget):
    dataset = wards.publish(cluster, epsilon=1, budget=budget)
    advice = client.advise(wards.by_ward(dataset, "ERROR 100"), errors=[100])
    share = shares.share_taken(advice.prices[0], advice.budget)
    after = client.ask(advice.prices[0].query).budget
    assert 1 - shares.share_left(after) == pytest.approx(share, rel=0.05)


def test_a_percentage_is_never_rounded_to_0_or_100():
    shown = [shares.percent(share) for share in (0, 1e-9, 0.0123, 0.456, 0.9999, 1)]
    assert shown == ["0%", "under 0.01%", "1.2%", "46%", "99%", "100%"]
