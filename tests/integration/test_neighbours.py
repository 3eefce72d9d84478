"""Two tables that differ by one extreme row look the same, but for the noisy answers."""

import json
import re
from contextlib import ExitStack
from http.client import HTTPConnection

import pytest

import apexdp
from tests.compiling import bin_query
from tests.harness import PLAIN, SERVICES, Cluster, eventually, free_port

MARKER = "s3cr3tmarker"
COLUMNS = {
    "age": 'type = "integer", min = 0, max = 100',
    "cost": 'type = "number", min = 0, max = 50',
    "ward": 'type = "category", values = ["A", "B"]',
    "day": 'type = "date", min = 2020-01-01, max = 2020-01-10',
    "insured": 'type = "boolean"',
    "note": 'type = "text"',
}
ROWS = [[age, age / 2, "AB"[age % 2], "2020-01-02", "true", "fine"] for age in range(100)]
EXTREME = [2**63 - 1, "1e308", MARKER, f"{MARKER}-01-01", MARKER, MARKER * 2000 + "'\"\\"]
# Each dataset's rows without the extreme one, and its settings.
TABLES = {
    "plain": (ROWS, {"budget": PLAIN}),
    "saving": (ROWS, {}),
    "empty": (
        [],
        {"budget": f"{PLAIN}\ndelta = 1e-6", "more": '[person]\nid = "row_number"\nmax_rows = 2'},
    ),
    "poked": (ROWS, {"budget": PLAIN}),
}

BINS = (
    "HISTOGRAM(age, 0, 100, 25)",
    "PREFIX(cost, 0, 50, 10)",
    "age > 9000000000000000000, cost >= 1e308, ward NOT IN ('A', 'B'), day IS NULL, note > 's'",
    "VALUES(ward) AND VALUES(insured)",
)
TAILS = ("ERROR 300", "HAVING COUNT(*) > 50 ERROR 200", "ORDER BY COUNT(*) LIMIT 2 ERROR 100")
OTHERS = (
    bin_query("age < 50", "ERROR 0.001 CONFIDENCE 0.999999999999", "{}"),  # denied
    *(
        bin_query(wrong, "ERROR 10", "{}")
        for wrong in ("ward = 's3cr3t'", "note = 1", "VALUES(note)", "row_number = 1", "age <")
    ),
    bin_query("age < 50", "ERROR 2%", "{}"),
    "SELECT ward, COUNT(*) FROM {} GROUP BY ward ERROR 90",
    "SELECT ward, SUM(cost) FROM {} GROUP BY ward ERROR 9000",
    "SELECT SUM(age) FROM {} WHERE note > 's' ERROR 9000",
    "SELECT AVG(cost) FROM {} ERROR 20 MIN COUNT 500",
    "SELECT COUNT(*) FROM {} WHERE cost * cost / (age - 50) > 1 OR note LIKE 's3%' ERROR 90",
    "SELECT COUNT(*) FROM {} WHERE EDIT(note, 'fine') < 0.5 ERROR 90",
    "SELECT MEDIAN(age) FROM {} ERROR 100",
    "SELECT ward, COUNT(DISTINCT note), STDDEV(age * cost), CORR(age, cost), MAX(day) FROM {} "
    "WHERE CAST(note AS INTEGER) IS NULL OR POWER(cost, age) > 1 GROUP BY ward SPEND 0.1",
)
VARYING = {"time", "asked_at"}
NOISY = {"rows", "intervals", "notes"}  # notes say what the noisy numbers show


def attempt(call, *arguments, **settings):
    try:
        result = call(*arguments, **settings)
    except apexdp.ApexError as error:
        return {"reason": error.reason, "text": str(error)}
    return [each.to_dict() for each in result] if isinstance(result, list) else result.to_dict()


def explore(client, name):
    """Quote each query, and ask it under each mechanism."""
    seen = []
    texts = [bin_query(bins, tail, name) for bins in BINS for tail in TAILS]
    for number, text in enumerate(texts + [each.replace("{}", name) for each in OTHERS]):
        seen.append(quote := attempt(client.quote, text))
        mechanisms = [each["mechanism"] for each in quote.get("quotes", ())] or [None]
        # Multi-poking's charge shows in every later balance, so it has a dataset to itself.
        for mechanism in mechanisms:
            if (mechanism == "multi_poking") == (name == "poked"):
                request_id = f"{name}-{number}-{mechanism}"
                seen.append(attempt(client.ask, text, mechanism=mechanism, request_id=request_id))
    seen.append(attempt(client.advise, texts[0]))
    return seen + [attempt(call, name) for call in (client.describe, client.budget, client.history)]


def without(hidden, content):
    if isinstance(content, list):
        return [without(hidden, each) for each in content]
    if not isinstance(content, dict):
        return content
    kept = {key: without(hidden, value) for key, value in content.items() if key not in hidden}
    if isinstance(bins := kept.get("bins"), list):
        # Which bins are listed is the noisy answer, unless every bin is listed with a value.
        kept["bins"] = [each["label"] for each in bins if "value" in each]
    return kept


def scraped(port):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", "/metrics")
    return connection.getresponse().read().decode()


def observe(folder, extra_rows):
    ports = {service: free_port() for service in SERVICES}
    flags = {service: ["--metrics-port", port] for service, port in ports.items()}
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(folder, flags))
        for name, (rows, settings) in TABLES.items():
            cluster.publish(COLUMNS, rows + extra_rows, name=name, epsilon=25, **settings)
            token = cluster.analyst("ann", name, 25)
        client = stack.enter_context(cluster.client(token))
        replies = {name: explore(client, name) for name in TABLES}
        replies["datasets"] = attempt(client.datasets)
        eventually(lambda: cluster.log("analyzer")[-1].get("method") == "ListDatasets")
        metrics = {service: scraped(port) for service, port in ports.items()}
    logs = {service: cluster.log(service) for service in SERVICES}
    errors = [(folder / f"{service}.stderr").read_text() for service in SERVICES]
    return {"replies": replies, "logs": logs, "metrics": metrics, "errors": errors}


@pytest.fixture(scope="module")
def worlds(tmp_path_factory):
    return [observe(tmp_path_factory.mktemp("world"), extra) for extra in ([], [EXTREME])]


@pytest.mark.parametrize("name", [*TABLES, "datasets"])
def test_replies_are_the_same(worlds, name):
    charges = {"epsilon", "spent", "remaining"} if name == "poked" else set()
    one, other = (without(VARYING | NOISY | charges, world["replies"][name]) for world in worlds)
    assert one == other


def test_the_queries_reach_every_outcome_and_mechanism(worlds):
    replies = [each for name in TABLES for each in worlds[1]["replies"][name][:-1]]
    assert {each.get("reason") for each in replies} == {None, "QUERY_DENIED", "INVALID_QUERY"}
    assert {each.get("mechanism") for each in replies} >= {
        *("laplace", "strategy", "multi_poking", "laplace_top_k", "cube", "cut", "joint_top_k"),
        "gaussian",
    }
    history = worlds[1]["replies"]["plain"][-1]
    settled = {entry["query"] for entry in history if entry["state"] == "settled"}
    assert settled >= {each.format("plain") for each in OTHERS if each.startswith("SELECT")}


@pytest.mark.parametrize("service", SERVICES)
def test_logs_and_metrics_are_the_same(worlds, service):
    # A call is logged as its reply leaves, so two lines can change places. On a busy machine any
    # run can overrun.
    one, other = (
        sorted(
            json.dumps(x)
            for x in without(VARYING, world["logs"][service])
            if x["event"] != "overrun"
        )
        for world in worlds
    )
    assert one == other
    assert len(one) > len(BINS) * len(TAILS)
    one, other = (
        re.sub(r"(?m)^.*(_created|apex_overruns).*\n", "", w["metrics"][service]) for w in worlds
    )
    assert one == other
    assert "apex_calls_total{" in one


def test_the_marker_appears_nowhere(worlds):
    assert MARKER not in repr(worlds[1]).lower()
