"""examples/node, in a folder that holds nothing else of the project but protos/."""

import json
import shutil
import subprocess

import pytest

from tests.gateway import wards
from tests.harness import ROOT, environment
from tests.integration.pages import examples, shell


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    for part in ("protos", "examples/node"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("node_modules"))
    return folder


@pytest.fixture(scope="module")
def as_in_the_manual(cluster, folder):
    """The manual's commands install the example, and ask one query."""
    token = cluster.analyst("node", wards.publish(cluster, name="visits", epsilon=1), 0.5)
    (script,) = examples("api.md", "A client in Node")
    printed = shell(script, folder, APEX_SERVER=cluster.address(), APEX_TOKEN=token)
    return token, json.loads(printed.splitlines()[-1])


def ask(folder, cluster, token, *arguments):
    return subprocess.run(
        ["node", folder / "examples/node/ask.js", *arguments],
        env=environment(APEX_SERVER=cluster.address(), APEX_TOKEN=token),
        capture_output=True,
        text=True,
        timeout=120,
    )


def test_it_prints_the_answer_that_the_ledger_holds(cluster, as_in_the_manual):
    token, printed = as_in_the_manual
    with cluster.client(token) as client:
        entry = client.history("visits")[0]
    assert len(entry.bins) == len(wards.WARDS)
    assert printed["bins"] == [{"label": x.label, "value": x.value} for x in entry.bins]
    assert (printed["rows"], printed["intervals"]) == (entry.rows, entry.intervals)
    assert printed["epsilon"] == entry.epsilon > 0
    assert printed["remaining"] == pytest.approx(0.5 - entry.epsilon)


def test_a_denial_is_a_reply_and_the_rest_are_errors(folder, cluster, as_in_the_manual):
    token, _ = as_in_the_manual
    denied = ask(folder, cluster, token, wards.by_ward("visits"))
    assert denied.returncode == 3
    assert json.loads(denied.stdout)["denied"]["needed"] > 0.5

    wrong = ask(folder, cluster, token, "SELECT COUNT(*) FROM visits WHERE aeg > 3 ERROR 100")
    assert (wrong.returncode, wrong.stdout) == (2, "")
    assert "'age'" in wrong.stderr

    stranger = ask(folder, cluster, "apex_wrong", wards.by_ward("visits"))
    assert (stranger.returncode, stranger.stderr.split(":")[0]) == (1, "UNAUTHENTICATED")
