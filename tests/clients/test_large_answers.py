"""Generated clients, and an answer that is over gRPC's default receive limit of 4 MiB."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.harness import PLAIN, ROOT, environment
from tests.integration.pages import examples, shell

BINS = 40_000
COLUMN = "long_" * 24  # each label repeats it, so fewer bins make a large answer
LIMIT = "grpc.max_receive_message_length"


def query(dataset):
    return f"BIN {dataset} ON COUNT(*) WHERE W = {{HISTOGRAM({COLUMN}, 0, {BINS}, 1)}} ERROR 100"


def python_client(folder, dataset):
    """The manual's example, with the large query in the place of its own two."""
    heading = "From another language"
    shell(examples("analysts.md", heading)[0], folder)
    setup = examples("analysts.md", heading, "python")[0].partition("for error in")[0]
    script = folder / "stubs/client.py"
    script.write_text(
        f"{setup}import json\n"
        f"request = analyzer_pb2.AskRequest(text={query(dataset)!r}, request_id='large')\n"
        "reply = analyzer.Ask(request, metadata=token, timeout=330)\n"
        "print(json.dumps({'bins': [{'value': each.value} for each in reply.answer.bins]}))"
    )
    return script, [sys.executable, script]


def node_client(folder, dataset):
    shell("cd examples/node && npm install", folder)
    script = folder / "examples/node/ask.js"
    return script, ["node", script, query(dataset), "large"]


@pytest.mark.parametrize("make_client", [python_client, node_client])
def test_an_answer_that_was_dropped_is_fetched_again_for_free(cluster, tmp_path, make_client):
    def run():
        variables = environment(APEX_SERVER=cluster.address(), APEX_TOKEN=token, PYTHONPATH="")
        return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)

    for part in ("protos", "examples/node"):
        shutil.copytree(ROOT / part, tmp_path / part, ignore=shutil.ignore_patterns("node_modules"))
    columns = {COLUMN: f'type = "integer", min = 0, max = {BINS}'}
    dataset = cluster.publish(columns, [[1], [2]], budget=PLAIN)
    token = cluster.analyst(f"large {dataset}", dataset, 10)
    script, command = make_client(tmp_path, dataset)
    as_published = script.read_text()

    script.write_text(as_published.replace(LIMIT, "no.such.option"))
    dropped = run()
    assert "RESOURCE_EXHAUSTED" in dropped.stderr
    if make_client is node_client:
        assert "Ask again with the request id large" in dropped.stderr
    with cluster.client(token) as client:
        spent = client.budget(dataset).spent
        script.write_text(as_published)
        fetched = run()
        assert fetched.returncode == 0, fetched.stderr
        (entry,) = client.history(dataset)
        assert client.budget(dataset).spent == spent > 0
    assert len(entry.bins) == BINS
    assert [x["value"] for x in json.loads(fetched.stdout)["bins"]] == [x.value for x in entry.bins]
