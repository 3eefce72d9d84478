"""Answers through the services, with and without one person, show no more than ε about them.

The same audit of the same rows, published without [person], must find a leak.
"""

import csv
from collections import Counter

import pytest

from tests.audits.estimator import caught, epsilon_at_least, runs
from tests.harness import PLAIN, UNPADDED

MOST = 4
COLUMNS = {
    "pid": 'type = "integer"',
    "age": 'type = "integer", min = 0, max = 100',
    "income": 'type = "integer", min = 0, max = 10',
}


@pytest.fixture(scope="module")
def census(data_dir):
    with (data_dir / "pums/pums_repeated.csv").open() as file:
        return [[int(float(row[name])) for name in COLUMNS] for row in csv.DictReader(file)]


@pytest.fixture(params=["four rows", "a hundred rows"])
def neighbours(request, census):
    """Everyone else's rows, and one person's. Their income is at its bound, so it adds the most."""
    if request.param == "a hundred rows":
        return census, [[10**6, 20 + at % 60, 10**9] for at in range(100)]
    held = Counter(pid for pid, _, income in census if income >= 10)
    who = next(pid for pid, rows in held.items() if rows == MOST)
    return [row for row in census if row[0] != who], [row for row in census if row[0] == who]


def audit(cluster, client, neighbours, aggregate, error, person):
    """The charge, how far the person moves the truth, and a bound on their loss from some runs."""
    others, own = neighbours
    tables = (others, own[::2] + others + own[1::2])
    names = [
        cluster.publish(COLUMNS, rows, top=UNPADDED, budget=PLAIN, more=person) for rows in tables
    ]
    text = f"SELECT {aggregate} FROM {{}} WHERE age >= 18 ERROR {{}}"
    exact = "0.5 CONFIDENCE 0.999999999999"
    low, high = (client.ask(text.format(name, exact)).bins[0].value for name in names)
    events = [lambda value, bar=bar: value >= bar for bar in (low + 1, (low + high) / 2, high)]

    def bound(trials):
        queries = [text.format(name, error) for name in names]
        outputs = ([client.ask(each).bins[0].value for _ in range(trials)] for each in queries)
        return epsilon_at_least(*outputs, events)

    return client.ask(text.format(names[0], error)).epsilon, high - low, bound


@pytest.mark.parametrize(
    ("neighbours", "aggregate", "unit"),
    [
        ("four rows", "COUNT(*)", 1),
        ("a hundred rows", "COUNT(*)", 1),
        ("a hundred rows", "SUM(income)", 10),
    ],
    indirect=["neighbours"],
)
def test_a_person_loses_no_more_than_the_charge(cluster, client, neighbours, aggregate, unit):
    person = f'[person]\nid = "pid"\nmax_rows = {MOST}'
    charge, moved, bound = audit(cluster, client, neighbours, aggregate, 8 * unit, person)
    found = bound(runs(300))
    print(f"\n{aggregate}: ε is at least {found:.2f}, and was charged as {charge:.2f}")
    assert moved == MOST * unit
    assert found <= charge


def test_protecting_only_rows_is_caught(cluster, client, neighbours):
    charge, _, bound = audit(cluster, client, neighbours, "COUNT(*)", 3, person="")
    assert caught(bound, charge, 150)
