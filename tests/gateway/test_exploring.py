"""The analyst's commands, as a user meets them."""

import csv
import io
import json
import subprocess
import sys
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.presentation.output import Report
from tests.gateway import wards
from tests.harness import PLAIN, apex, environment


@pytest.fixture
def remote(cluster):
    return partial(apex, APEX_SERVER=cluster.address(), APEX_TOKEN=cluster.token())


@pytest.fixture
def dataset(cluster):
    return wards.publish(cluster, epsilon=1, budget=PLAIN)


def parsed(run, status=0):
    assert run.returncode == status, run.stderr
    return json.loads(run.stdout)


def table(run):
    assert run.returncode == 0, run.stderr
    return list(csv.DictReader(io.StringIO(run.stdout)))


def test_an_answer_from_standard_input_shows_in_budget_and_history(remote, dataset):
    query = f"-- a comment\r\nBIN {dataset} ON COUNT(*) WHERE W = {{age < 30}}\r\nERROR 100;"
    quote = parsed(remote("quote", "-", "--json", input=query))
    answer = parsed(remote("ask", "-", "--json", "--request-id", "one", input="\ufeff" + query))
    (chosen,) = (each for each in quote["quotes"] if each["mechanism"] == quote["chosen"])
    assert (answer["status"], answer["epsilon"]) == ("answered", chosen["epsilon_upper"])
    assert (answer["error"], answer["confidence"]) == (100, 0.95)
    assert answer["bins"] == [
        {"index": 0, "label": "age < 30", "value": answer["bins"][0]["value"]}
    ]

    again = remote("ask", query.replace("\r", ""), "--request-id", "one", "--csv")
    assert table(again)[0]["value"] == str(answer["bins"][0]["value"])
    assert "Nothing was charged now" in again.stderr
    assert parsed(remote("budget", dataset, "--json")) == answer["budget"]
    (entry,) = table(remote("history", dataset, "--csv"))
    assert (entry["request_id"], entry["state"]) == ("one", "settled")


def test_a_denial_exits_with_3_and_names_an_error_that_is_answered(remote, dataset):
    run = remote("ask", wards.by_ward(dataset, "ERROR 1"), "--json")
    denial = parsed(run, 3)
    assert (denial["status"], denial["budget"]["spent"]) == ("denied", 0)
    assert denial["needed"] > 1
    assert f"ERROR {denial['error']:g} would be answered now" in run.stderr
    assert remote("ask", wards.by_ward(dataset, f"ERROR {denial['error']}")).returncode == 0


def test_bad_input_exits_with_2_and_costs_nothing(remote, dataset, client):
    query = wards.by_ward(dataset, "ERROR 100")
    for arguments, words in (
        (["ask", query.replace("BY ward", "BY wrad")], "Did you mean 'ward'?"),
        (["ask", "-"], "The query is empty"),
        (["ask", query, "--csv", "--json"], "Choose one of"),
        (["ask", "--jsno"], "No such option"),
        (["advise", f"SELECT COUNT(*) FROM {dataset} WHERE"], "ends too early"),
        (["advise", query, "--spend", "nan"], "ε is a number"),
        (["advise", query, "--error", "0"], "from above 0"),
        (["describe", dataset + "x"], f"'{dataset}'"),
    ):
        run = remote(*arguments, input="")
        assert (run.returncode, run.stdout) == (2, ""), arguments
        assert words in run.stderr
        assert "Traceback" not in run.stderr
    assert client.history(dataset) == []


def test_a_token_that_is_missing_or_names_its_file_is_told_apart(remote, tmp_path):
    (saved := tmp_path / "ann.token").write_text("apex_wrong")
    for token in ("", str(saved)):
        run = remote("datasets", APEX_TOKEN=token)
        assert (run.returncode, "set APEX_TOKEN" in run.stderr) == (1, True)


def test_a_wrong_token_exits_with_1(remote):
    run = remote("datasets", APEX_TOKEN="apex_wrong")
    assert (run.returncode, run.stdout) == (1, "")
    assert "Ask the owner" in run.stderr


def test_advice_is_free_and_its_best_error_is_charged_as_advised(remote, dataset, client):
    asked = ("advise", wards.by_ward(dataset, "ERROR 100"), "--spend", "0.1")
    advice = parsed(remote(*asked, "--error", "1", "--error", "500", "--json"))
    assert [(x["error"], x["fits"]) for x in advice["prices"]] == [(1, False), (500, True)]
    best = advice["best"]
    rows = table(remote(*asked, "--csv"))
    assert [float(row["error"]) for row in rows] == sorted([25, 50, 100, 200, 400, best["error"]])
    assert f"buys ERROR {best['error']:g}," in remote(*asked).stdout
    assert client.history(dataset) == []
    assert 0.09 < client.ask(best["query"]).epsilon == best["quote"]["epsilon_upper"] <= 0.1


def test_advice_needs_no_error(remote, dataset, client):
    advice = parsed(remote("advise", wards.by_ward(dataset, "; -- which ERROR 5?"), "--json"))
    (own,) = (each for each in advice["prices"] if each["error"] == advice["error"])
    assert client.history(dataset) == []
    assert 0.015 < client.ask(own["query"]).epsilon <= 0.02


def test_describe_suggests_queries_that_cost_what_it_says(remote, dataset, client):
    described = parsed(remote("describe", dataset, "--json"))
    suggestions, text = described.pop("suggestions"), remote("describe", dataset).stdout
    assert described == client.describe(dataset).to_dict()
    assert [row["column"] for row in table(remote("describe", dataset, "--csv"))] == [
        *wards.COLUMNS
    ]
    assert len(suggestions) == 4
    assert client.history(dataset) == []
    for each in suggestions:
        assert f"  {each['query']}\n" in text
        assert 0.015 < client.ask(each["query"]).epsilon == each["quote"]["epsilon_upper"] <= 0.02


def test_labels_stay_text_in_the_terminal_in_csv_and_in_json(remote, cluster):
    dataset = wards.publish(cluster)
    query = wards.by_ward(dataset)
    named = f"BIN {dataset} ON COUNT(*) WHERE W = {{TRUE AS '{wards.ESCAPES}'}} ERROR 9"
    for arguments in (
        ["ask", query],
        ["ask", named],
        ["ask", named + " nosuch"],
        ["history", dataset, "--csv"],
        ["describe", dataset],
    ):
        run = remote(*arguments)
        printed = run.stdout + run.stderr
        assert printed.replace("\n", "").isprintable()
        assert wards.ESCAPED in printed or (run.returncode == 2 and "[2J" in printed)
    rows = table(remote("ask", query, "--csv"))
    assert [row["ward"] for row in rows] == [x.replace("=1", "'=1") for x in wards.SHOWN]
    run = remote("ask", query, "--json")
    assert run.stdout.strip().isprintable()
    assert [each["keys"]["ward"] for each in parsed(run)["bins"]] == wards.WARDS


@given(st.text("=+-@;, \"'\t\r\n1a\uff1d"), st.sampled_from(",;"))
def test_no_cell_starts_a_formula_however_a_spreadsheet_splits_the_line(label, separator):
    lines = Report([label, "x"], [[label, label]]).as_csv().splitlines()
    assert len(lines) == 2
    for cell in (cell for row in csv.reader(lines, delimiter=separator) for cell in row):
        whole_number = label[:1] == "-" and label[1:].isdecimal()
        assert whole_number or cell.lstrip()[:1] not in tuple("=+-@\uff1d")


# Runs the command, and then prints what it loaded.
WATCHED = """
import atexit, sys
atexit.register(lambda: print(*{name.split(".")[0] for name in sys.modules}, file=sys.stderr))
from gateway.cli import main
main()
"""
HEAVY = {"scipy", "duckdb", "opendp", "numpy", "pandas", "matplotlib", "prompt_toolkit", "sqlglot"}


@pytest.mark.parametrize("command", ["ask", "advise", "describe"])
def test_a_remote_command_loads_nothing_heavy(cluster, dataset, command):
    argument = dataset if command == "describe" else wards.by_ward(dataset, "ERROR 100")
    run = subprocess.run(
        [sys.executable, "-c", WATCHED, command, argument],
        env=environment(APEX_SERVER=cluster.address(), APEX_TOKEN=cluster.token()),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert set(run.stderr.split()) & {"grpc", *HEAVY} == {"grpc"}


def test_saving_the_demos_table_overwrites_nothing(tmp_path):
    (tmp_path / "visits.toml").write_text("mine")
    run = apex("demo", "--write", tmp_path)
    assert (run.returncode, "exists already" in run.stderr) == (2, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
