"""What a SELECT costs, with one measurement and with two."""

import pytest

from tests.harness import PLAIN

COLUMNS = {
    "age": 'type = "integer", min = 0, max = 9',
    "ward": 'type = "category", values = ["A", "B", "C", "D"]',
    "note": 'type = "text"',
}
ROWS = [[at % 10, "AAAABBCA"[at % 8], "x"] for at in range(4000)]
TAIL = "ERROR 100 CONFIDENCE 0.999999999"
CHOICES = ["HAVING COUNT(*) > 750", "ORDER BY COUNT(*) DESC LIMIT 2"]


@pytest.fixture(scope="module")
def name(cluster):
    return cluster.publish(COLUMNS, ROWS, budget=f'{PLAIN}\nmode = "pessimistic"', epsilon=1000)


def charged(client, name, text):
    """Ask a query, and check that its charge is within its quote and was taken from the budget."""
    quote, before = client.quote(text), client.budget(name).spent
    answer = client.ask(text)
    (price,) = (each for each in quote.quotes if each.mechanism == quote.chosen)
    assert answer.mechanism == quote.chosen
    assert 0 < price.epsilon_lower <= answer.epsilon <= price.epsilon_upper
    assert answer.budget.spent - before == pytest.approx(answer.epsilon)
    return answer


@pytest.mark.parametrize(
    ("select", "bins"),
    [
        ("COUNT(*) FROM {}", "COUNT(*) WHERE W = {TRUE}"),
        (
            "ward, age, COUNT(*) FROM {} WHERE age > 5 GROUP BY ward, 2 ORDER BY 3",
            "COUNT(*) WHERE W = {VALUES(ward) AND HISTOGRAM(age, 6, 10, 1)}",
        ),
        ("COUNT(*) FROM {} GROUP BY PREFIX(age, 1)", "COUNT(*) WHERE W = {PREFIX(age, 1)}"),
        ("SUM(age) FROM {} GROUP BY ward", "SUM(age) WHERE W = {VALUES(ward)}"),
        ("MEDIAN(age) FROM {} GROUP BY ward", "MEDIAN(age) WHERE W = {VALUES(ward)}"),
        *(
            (f"ward FROM {{}} GROUP BY ward {each}", f"COUNT(*) WHERE W = {{VALUES(ward)}} {each}")
            for each in CHOICES
        ),
    ],
)
def test_a_select_costs_what_its_bins_cost(client, name, select, bins):
    quote = client.quote(f"SELECT {select.format(name)} {TAIL}")
    listed = client.quote(f"BIN {name} ON {bins} {TAIL}")
    assert (quote.bins, quote.sensitivity) == (listed.bins, listed.sensitivity)
    assert [x.mechanism for x in quote.quotes] == [x.mechanism for x in listed.quotes]
    for own, other in zip(quote.quotes, listed.quotes, strict=True):
        # A SELECT also has the group whose key is NULL.
        assert 0 < other.epsilon_upper <= own.epsilon_upper <= 1.01 * other.epsilon_upper


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize(
    ("aggregate", "error"),
    [
        ("COUNT(age)", "ERROR 50"),
        ("SUM(age)", "ERROR 900"),
        ("AVG(age)", "ERROR 1 MIN COUNT 500"),
        ("MEDIAN(age)", "ERROR 50"),
    ],
)
def test_two_measurements_are_both_charged(client, name, choice, aggregate, error):
    """Each measurement has half of β, and the second covers only the chosen groups."""
    whole, half = "CONFIDENCE 0.999999998", "CONFIDENCE 0.999999999"
    both = charged(
        client,
        name,
        f"SELECT ward, {aggregate} FROM {name} GROUP BY 1 {choice} WITHIN 100 {error} {whole}",
    )
    groups = charged(client, name, f"SELECT ward FROM {name} GROUP BY 1 {choice} {TAIL}")
    values = charged(
        client,
        name,
        f"BIN {name} ON {aggregate} WHERE W = {{ward = 'A', ward = 'B'}} {error} {half}",
    )
    assert [(each.keys, each.value) for each in groups.bins] == [({"ward": x}, None) for x in "AB"]
    assert [each.keys for each in both.bins] == [each.keys for each in groups.bins]
    assert None not in [each.value for each in both.bins]
    assert both.epsilon == pytest.approx(groups.epsilon + values.epsilon)


def test_if_no_group_is_chosen_only_the_choice_is_charged(client, name):
    rest = f"FROM {name} GROUP BY ward HAVING COUNT(*) > 9000 ERROR 100"
    both = charged(client, name, f"SELECT ward, COUNT(age) {rest} CONFIDENCE 0.999999998")
    groups = charged(client, name, f"SELECT ward {rest} CONFIDENCE 0.999999999")
    assert (both.bins, both.epsilon) == ([], groups.epsilon)


@pytest.mark.parametrize(
    ("bins", "sensitivity"),
    [
        ("HISTOGRAM(JARO(note, 'x'), 0, 1, 0.1)", 1),
        ("age * 2 < 5, age*2 >= 5", 1),
        ("note < ward, ward <= note", 1),
        ("note LIKE 'a%', note LIKE 'b%'", 1),
        ("note LIKE '%a', note LIKE '%b'", 2),
        ("LENGTH(note) > 1, LENGTH(note) > 2, LENGTH(note) > 3", 3),
        ("age + 1 < 5, age >= 4", 2),
    ],
)
def test_ranges_are_known_to_be_disjoint_only_within_one_expression(
    client, name, bins, sensitivity
):
    assert client.quote(f"BIN {name} ON COUNT(*) WHERE W = {{{bins}}} {TAIL}").sensitivity == (
        sensitivity
    )
