"""SPEND and default spends in the client, the command and the shell."""

import csv
import io
import json
from decimal import Decimal

import pytest

import apexdp
from apexdp._common.query_text import stated
from apexdp.v1 import analyzer_pb2
from gateway.queries import settings, statements
from gateway.shell.conversation import Conversation
from tests.gateway import wards
from tests.harness import PLAIN, apex


@pytest.fixture
def unconnected():
    with apexdp.connect("127.0.0.1:1", spend=0.05) as client:
        yield client


@pytest.fixture
def dataset(cluster):
    return wards.publish(cluster, epsilon=2, budget=PLAIN)


def summary(dataset, accuracy=""):
    return f"SELECT ward, COUNT(*) AS n, AVG(age) AS m FROM {dataset} GROUP BY ward {accuracy}"


def test_a_spend_is_a_number_or_a_share(unconnected):
    for given, kept in ((1, "1"), (1e-7, "1e-07"), (Decimal("0.5"), "0.5"), (" 1 %", "1%")):
        unconnected.spend = given
        assert unconnected.spend == kept


@pytest.mark.parametrize(
    "spend",
    [
        0,
        -1,
        "",
        "%",
        "101%",
        "1e999",
        "1e-999",
        "1 ERROR 5",
        "٣",
        True,
        float("nan"),
        10**5000,
        [1],
    ],
    ids=range(13),
)
def test_a_bad_spend_fails_before_any_call(spend):
    with pytest.raises(apexdp.InvalidInput, match="spend is an ε above 0"):
        apexdp.connect("127.0.0.1:1", spend=spend)


def test_set_reset_and_show(unconnected):
    for statement, after in (
        ("SET apex.spend = '1%'", "1%"),
        ("show APEX.SPEND", "1%"),
        ("RESET apex.spend", "0.05"),
        ("set session apex.spend to 0.2", "0.2"),
        ("SET apex.spend TO DEFAULT", "0.05"),
        ("SET apex.spend=''", None),
    ):
        said = settings.run(statement, unconnected, "0.05")
        assert unconnected.spend == after
        assert said.startswith(f"apex.spend is {after or 'not set'}")
    for statement, words in (
        ("SET apex.spend", "Write SET"),
        ("SHOW apex.spend = 1", "Write SET"),
        ("SET apex.spent = 1", "The only one is apex.spend"),
        ("SET apex.spend = 'lots'", "and not 'lots'"),
    ):
        with pytest.raises(apexdp.InvalidInput, match=words):
            settings.run(statement, unconnected, None)


@pytest.mark.parametrize(
    "parts",
    [
        ["SET apex.spend =\n'1%'", "SELECT a SPEND 2% CONFIDENCE 99%", "SHOW apex.spend"],
        ["WITH a AS (SELECT 1)\nSELECT b ERROR (n = 1, m = 2) SPEND 1", "WITH c /* ; */ d"],
        ["SELECT spend, error\nFROM t WHERE spend > 5 ERROR 1", "RESET apex.spend", "\\budget"],
    ],
)
def test_where_statements_end(parts):
    for between in ("\n", ";\n", " /* it's; */\n"):
        assert list(statements.split(between.join(parts))) == parts


def test_a_column_called_spend_or_error_is_no_clause():
    text = "WITH a AS (SELECT spend, error FROM t) SELECT 'SPEND 1', SUM(spend) AS error FROM a"
    assert stated(text) == (False, False, None)
    assert (statements.finished(text), statements.without_accuracy(text + ";")) == (False, text)
    for clause in (" spend .5", " SPEND 2 %", " ERROR (error = 1)"):
        assert statements.finished(text + clause)
        assert statements.without_accuracy(text + clause) is None


def test_a_default_applies_only_to_a_query_with_neither_clause(cluster, dataset):
    with cluster.client() as client:
        with pytest.raises(apexdp.InvalidQuery):
            client.ask(summary(dataset))
        client.spend = "10%"
        quote, answer = client.quote(summary(dataset)), client.ask(summary(dataset, "; -- end"))
        assert answer.spend == 0.2 >= answer.epsilon > 0.15
        assert quote.aggregates == answer.aggregates != []
        assert client.ask(wards.by_ward(dataset, "ERROR 100")).spend is None
        entry = client.history(dataset)[0]
        assert entry.query == summary(dataset, "SPEND 10% ; -- end")
        assert (entry.rows, entry.intervals) == (answer.rows, answer.intervals)
        request = analyzer_pb2.QuoteRequest(text=summary(dataset), default_spend="1 ERROR 1")
        with pytest.raises(apexdp.InvalidQuery, match="default spend"):
            client._call(client._stub.Quote, request)


def test_the_command_takes_a_default_and_prints_rows(cluster, dataset):
    def run(*arguments, spend="0.1", **more):
        reach = {"APEX_SERVER": cluster.address(), "APEX_TOKEN": cluster.token()}
        return apex(*arguments, APEX_SPEND=spend, **reach, **more)

    asked = ("ask", summary(dataset), "--request-id", "by default")
    answer = json.loads(run(*asked, "--json").stdout)
    assert (answer["spend"], answer["columns"], answer["bins"]) == (0.1, ["ward", "n", "m"], [])
    header, first, *_ = csv.reader(io.StringIO(run(*asked, "--intervals").stdout))
    assert header == ["ward", "n", "n_low", "n_high", "m", "m_low", "m_high"]
    assert list(map(int, first[1:4])) == [answer["rows"][0][1], *answer["intervals"][0][1]]

    quoted = run("quote", "-", input=f"SET apex.spend = '5';\n{summary(dataset)};").stdout
    assert "n is within ±" in quoted
    assert "It would be denied: " in quoted
    wrong = run(*asked, spend="lots")
    assert (wrong.returncode, "APEX_SPEND is an ε" in wrong.stderr) == (2, True)


def test_the_shell_confirms_a_large_spend(cluster, dataset, capsys):
    script = ["SET apex.spend = '50%'", summary(dataset), "SET apex.spend = 0.1", summary(dataset)]
    with cluster.client() as client:
        conversation = Conversation(client, 0.1, confirm=lambda: False)
        for statement in statements.split(";".join(script)):
            conversation.run(statement)
        assert [entry.query.split()[-1] for entry in client.history(dataset)] == ["0.1"]
    printed = capsys.readouterr()
    assert printed.err.startswith("Costs 50% of what is left")
    assert "Not asked" in printed.out
    assert "cover the noise" in " ".join(printed.out.split())


def test_a_denial_says_whether_the_cap_or_the_budget_stopped_it(client, dataset):
    with pytest.raises(apexdp.QueryDenied, match=r"its SPEND allows 0\.01") as capped:
        client.ask(wards.by_ward(dataset, "ERROR 10 SPEND 0.01"))
    assert client.ask(wards.by_ward(dataset, f"ERROR {capped.value.error} SPEND 0.01")).rows
    with pytest.raises(apexdp.QueryDenied, match=r"Lower its SPEND to 1\.99 ") as large:
        client.ask(summary(dataset, "SPEND 3"))
    assert (capped.value.cap, large.value.cap) == (0.01, None)
    assert client.ask(summary(dataset, "SPEND 1.99")).rows
