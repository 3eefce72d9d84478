"""The examples in docs/analysts.md and docs/deployment.md."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.harness import ROOT, Cluster, environment
from tests.integration.ages import publish
from tests.integration.pages import examples, shell

# Runs a script, and then prints where each of our package names was loaded from.
WATCHED = """
import runpy, sys
runpy.run_path("client.py")
ours = ("apexdp", "gateway", "analyzer_service", "data_service", "translator_service")
for name, module in sys.modules.items():
    if name.split(".")[0] in ours:
        print(module.__file__ or module.__path__[0])
"""


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("manual")) as cluster:
        publish(cluster, name="visits", epsilon=1)
        yield cluster


def follow(cluster, page, heading, number=0):
    script = examples(page, heading)[number]
    return shell(script, cluster.folder, cluster.ports["analyzer"], APEX_HOME=cluster.home.path)


def test_a_client_generated_from_the_contracts_alone_is_answered_and_denied(visits):
    folder, heading = visits.folder, "From another language"
    shutil.copytree(ROOT / "protos", folder / "protos")
    follow(visits, "analysts.md", heading)
    (folder / "client.py").write_text(examples("analysts.md", heading, "python")[0])
    token = visits.analyst("bob", "visits", 0.5)
    run = subprocess.run(
        [sys.executable, "-c", WATCHED],
        cwd=folder,
        env=environment(
            PYTHONPATH=folder / "stubs", APEX_SERVER=visits.address(), APEX_TOKEN=token
        ),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    answered, denied, *loaded = run.stdout.splitlines()
    assert loaded
    assert all(path.startswith(str(folder / "stubs")) for path in loaded)
    with visits.client(token) as bob:
        (first, second), left = bob.history("visits"), bob.budget("visits").remaining
    assert answered == f"answered {float(first.bins[0].value)} {first.epsilon}"
    assert denied == f"denied {second.epsilon_upper} {left}"


def test_from_adding_an_analyst_to_restoring_a_backup(visits):
    follow(visits, "analysts.md", "Adding an analyst")
    assert "age >= 30" in follow(visits, "analysts.md", "Asking")
    follow(visits, "analysts.md", "The owner's controls")
    (dataset,) = json.loads((visits.folder / "record.json").read_text())["datasets"]
    assert (dataset["budget"]["total"], dataset["history"][-1]["analyst"]) == (2, "ann")

    assert "is whole" in follow(visits, "deployment.md", "Backups")
    with visits.client() as owner:
        spent = owner.ask("SELECT COUNT(*) FROM visits ERROR 20").budget.spent
    visits.stop()
    follow(visits, "deployment.md", "Backups", 1)
    visits.start("translator", "data", "analyzer")
    with visits.client() as owner:
        assert owner.budget("visits").spent == spent > dataset["budget"]["spent"]
