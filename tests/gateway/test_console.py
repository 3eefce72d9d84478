"""The console's server over HTTP. tests/clients drives its page in a browser."""

import json
import re
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from apexdp._common.limits import MAX_REQUEST
from gateway.web import views
from gateway.web.calls import CALLS
from tests.gateway import wards
from tests.harness import ROOT, apex

PROXY = "https://apex.example"
FORM = {"measure": "count", "of": "", "groups": [], "filters": [], "top": 0, "min_count": 10}
FORM |= {"confidence": 0.95, "error": 0}


@pytest.fixture(scope="module")
def url(cluster):
    """The console is started with the owner's token, which its users must not inherit."""
    reach = {"APEX_SERVER": cluster.address(), "APEX_TOKEN": cluster.token()}
    with wards.console("--url", PROXY, **reach) as found:
        yield found


@pytest.fixture(scope="module")
def dataset(cluster):
    return wards.publish(cluster, epsilon=1)


@pytest.fixture(scope="module")
def token(cluster, dataset):
    return cluster.analyst("console", dataset, 1)


def send(url, method, path, body=None, **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(method, path, body, {k: v for k, v in headers.items() if v is not None})
        response = connection.getresponse()
        return response, response.read()
    finally:
        connection.close()


def call(url, token, name, body, **headers):
    headers = {"Origin": url, "Authorization": token and f"Bearer {token}"} | headers
    content = body if isinstance(body, bytes) else json.dumps(body)
    response, reply = send(url, "POST", f"/api/{name}", content, **headers)
    return response.status, json.loads(reply)


def everything(dataset):
    """A body with the fields of every call."""
    asked = {"query": wards.by_ward(dataset, "ERROR 100"), "request_id": "any", "analyst": ""}
    return FORM | asked | {"dataset": dataset, "name": "console", "budget": "1"}


def test_every_file_has_the_policy_and_names_no_other_host(url):
    for file in (ROOT / "gateway/web/static").iterdir():
        response, content = send(url, "GET", f"/{file.name}")
        assert (response.status, content) == (200, file.read_bytes())
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none';")
        assert "unsafe" not in response.headers["Content-Security-Policy"]
        assert set(re.findall(rb"//[\w.-]+\.\w+", content)) <= {b"//www.w3.org"}  # SVG's namespace
    for path in ("/../server.py", "/%2e%2e/server.py", "/static/", "/api/ask"):
        assert send(url, "GET", path)[0].status == 404


@pytest.mark.parametrize("name", CALLS)
def test_no_call_works_without_a_token(url, dataset, name):
    for token in (None, "apex_wrong"):
        status, reply = call(url, token, name, everything(dataset))
        assert (status, reply["reason"]) == (401, "UNAUTHENTICATED")


def test_a_token_is_needed_on_the_owners_machine_too(cluster):
    with wards.console(APEX_HOME=cluster.home.path) as url:
        assert call(url, None, "sign-in", {})[0] == 401
        assert call(url, cluster.token(), "sign-in", {})[1]["owner"] is True


def test_an_analyst_cannot_make_the_owners_calls(url, dataset, token):
    assert call(url, token, "sign-in", {}) == (200, {"owner": False, "datasets": [dataset]})
    for name in ("spending", "add-analyst", "revoke"):
        assert call(url, token, name, everything(dataset))[0] == 403


def test_a_paused_analyst_can_still_be_revoked(client, dataset):
    statuses = ("active", "paused", "revoked")
    allowances = [{"name": each, "status": each, "spent": 0, "total": 1} for each in statuses]
    view = views.of_spending(client.budget(dataset), allowances, [])
    assert [each["active"] for each in view["analysts"]] == [True, True, False]


def test_only_the_consoles_own_names_and_page_are_served(url, dataset, token, client):
    """The names are only headers: every request goes to the test's own server."""
    port = urlsplit(url).port
    for host in (f"other.example:{port}", "localhost.other.example", "unix:1", ""):
        assert send(url, "GET", "/", Host=host)[0].status == 403
        headers = {"Host": host, "Origin": f"http://{host}"}
        assert call(url, token, "ask", everything(dataset), **headers)[0] == 403
    for origin in (None, "null", "https://other.example", f"http://127.0.0.1:{port + 1}"):
        assert call(url, token, "ask", everything(dataset), Origin=origin)[0] == 403
    assert client.history(dataset) == []

    for host, origin in (("localhost:1", "http://localhost:1"), ("apex.example", PROXY)):
        assert call(url, token, "sign-in", {}, Host=host, Origin=origin)[0] == 200


@pytest.mark.parametrize(
    ("name", "body"),
    [
        ("nosuch", {}),
        ("ask", b"{"),
        ("ask", b"[" * 100_000),
        ("ask", []),
        ("ask", {"query": 7}),
        ("budget", b'{"dataset": "\\ud800"}'),
        ("write", b'{"error": NaN}'),
        ("write", {"error": 10**400}),
        ("write", {"measure": "mode"}),
        ("write", {"groups": ["age) --"]}),
        ("write", {"filters": [{"column": "age", "test": "<", "value": "1 OR TRUE"}]}),
        ("write", {"filters": [{"column": "age", "test": "OR", "value": "1"}]}),
        ("write", {"filters": [3]}),
        ("stored", {"request_id": "never"}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_call_is_refused_with_a_reason(url, dataset, token, name, body):
    body = everything(dataset) | body if isinstance(body, dict) else body
    status, reply = call(url, token, name, body)
    assert (status, reply["reason"][:8]) == (400, "INVALID_")


@pytest.mark.parametrize("wrong", [None, "apex_wrong"])
def test_the_token_is_checked_before_the_body_is_read(url, wrong):
    # The first body never comes. The second would be refused as bad JSON, if it were parsed.
    assert call(url, wrong, "ask", b"", **{"Content-Length": str(MAX_REQUEST)})[0] == 401
    assert call(url, wrong, "ask", b"[" * MAX_REQUEST)[0] == 401


def test_a_call_of_the_largest_size_is_answered(url, dataset, token):
    body = json.dumps({"dataset": dataset}).encode().rjust(MAX_REQUEST)
    assert call(url, token, "budget", body)[0] == 200


def test_other_methods_are_not_implemented(url):
    for method in ("HEAD", "PUT", "OPTIONS"):
        assert send(url, method, "/api/ask")[0].status == 501


def test_the_owner_can_revoke_while_a_restored_ledger_is_not_yet_resumed(own_cluster, tmp_path):
    token = own_cluster.analyst("ann", wards.publish(own_cluster), 1)
    assert own_cluster.apex("ledger", "backup", tmp_path / "backup.db").returncode == 0
    own_cluster.stop("analyzer")
    assert own_cluster.apex("ledger", "restore", tmp_path / "backup.db").returncode == 0
    own_cluster.start("analyzer")
    with wards.console(APEX_SERVER=own_cluster.address()) as url:
        assert call(url, token, "sign-in", {})[1]["reason"] == "LEDGER_FAULT"
        assert call(url, own_cluster.token(), "revoke", {"name": "ann"}) == (200, {})
        assert call(url, token, "sign-in", {})[0] == 401


def test_a_huge_call_is_refused_unread(url, token):
    assert call(url, token, "ask", b"", **{"Content-Length": str(2**30)})[0] == 400


def test_the_slider_gets_more_expensive_from_left_to_right(url, cluster, client):
    dataset = wards.publish(cluster, epsilon=1)
    for query, unit in (
        (wards.by_ward(dataset, "ERROR 130"), "rows"),
        (f"SELECT MEDIAN(age) FROM {dataset} ERROR 130", "ranks"),
        (f'SELECT AVG("bed days") FROM {dataset} ERROR 1.3 MIN COUNT 1000', ""),
    ):
        _, reply = call(url, cluster.token(), "prices", {"query": query})
        shares = [price["share"] for price in reply["prices"]]
        assert (reply["prices"][reply["own"]]["query"], reply["unit"]) == (query, unit)
        assert shares == sorted(shares)
        assert shares[-1] > 50 * shares[0]
    assert client.history(dataset) == []


def test_a_query_without_a_single_error_has_prices_too(url, cluster):
    dataset = wards.publish(cluster, epsilon=1)

    def priced(query):
        _, reply = call(url, cluster.token(), "prices", {"query": query})
        return reply["prices"][reply["own"]]["query"], [x["accuracy"] for x in reply["prices"]]

    open_ = f"SELECT COUNT(*) AS n FROM {dataset}"
    stops = [f"SPEND {share}%" for share in (3, 6, 15, 30, 60)]
    assert priced(f"SET apex.spend = '30%'; {open_};") == (f"{open_} SPEND 30%", stops)
    for clause in ("ERROR (n = 50)", "ERROR 50 SPEND 1"):
        assert priced(f"{open_} {clause}") == (f"{open_} {clause}", ["as written"])


def test_it_does_not_start_where_it_should_not(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for flags, status, words in (
            (["--host", "0.0.0.0"], 2, "TLS proxy"),
            (["--url", "http://apex.example"], 2, "https://"),
            (["--port", taken.getsockname()[1]], 1, "Choose another with --port"),
        ):
            run = apex("web", *flags, APEX_HOME=tmp_path)
            assert (run.returncode, run.stdout) == (status, "")
            assert words in run.stderr
