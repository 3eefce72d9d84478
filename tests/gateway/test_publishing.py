"""apex draft and apex add, as an owner runs them."""

import io
import json
import re
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor, wait

import grpc
import pytest

from apexdp.v1 import owner_pb2_grpc
from gateway.dataset_files import reader
from gateway.presentation import progress
from tests.harness import apex, write_dataset

AGE = {"age": 'type = "integer", min = 0, max = 120'}
DIRECT = [("grpc.enable_http_proxy", 0)]
ASCII = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0, "TZ": "America/New_York"}


def counts(client, name, bins):
    """At this accuracy, noise changes a count only once in 10^10 runs."""
    query = f"BIN {name} ON COUNT(*) WHERE W = {{{bins}}} ERROR 0.5 CONFIDENCE 0.9999999999"
    return [each.value for each in client.ask(query).bins]


def test_from_a_saved_file_to_an_answer(cluster, client, tmp_path):
    rows = [f"P{n // 2};{['Pédiatrie', 'Surgery'][n % 3 > 0]};03/04/2020\r\n" for n in range(60)]
    for part in (0, 1):
        (tmp_path / f"part{part}").mkdir()
        text = "patient_id;ward;day\r\n" + "".join(rows[part::2])
        (tmp_path / f"part{part}/Clinic visits.csv").write_bytes(text.encode("cp1252"))
    pattern = tmp_path / "part*/Clinic visits.csv"

    refused = apex("draft", pattern)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert all(part in refused.stderr for part in ("03/04/2020", "date_order", "--set"))

    draft = apex("draft", pattern, "--set", "date_order=dmy", **ASCII)
    assert "warning: 'patient_id' looks like an identifier" in draft.stderr
    (tmp_path / "draft.toml").write_text(draft.stdout.replace("1.0", "1000.0"), encoding="utf-8")
    added = cluster.apex("add", tmp_path / "draft.toml", **ASCII)
    assert "Published clinic_visits with 60 rows" in added.stdout
    assert "read as Windows-1252" in added.stdout
    bins = "VALUES(ward) AND day = DATE '2020-04-03'"
    assert counts(client, "clinic_visits", bins) == [20, 40]

    advised = re.sub(r"(?m)^# (?=\[person\]$|id =|max_rows =)", "", draft.stdout)
    changed = advised.replace("clinic_visits", "clinic_people").replace("rows = 2", "rows = 1")
    (tmp_path / "draft.toml").write_text(changed, encoding="utf-8")
    assert "Dropped 30 rows" in cluster.apex("add", tmp_path / "draft.toml").stdout


def test_settings_on_the_command_line(tmp_path):
    (tmp_path / "t.csv").write_text("5\t-99\n" * 20)
    given = ["header=false", "names=a", "names=b", "missing=-99", r"separator=\t", "decimal=,"]
    draft = apex("draft", tmp_path / "t.csv", *(f"--set={each}" for each in given))
    assert tomllib.loads(draft.stdout)["source"] == {
        "path": str(tmp_path / "t.csv"),
        "header": False,
        "names": ["a", "b"],
        "missing": ["-99"],
        "separator": "\t",
        "decimal": ",",
    }


def test_a_header_that_looks_like_data(tmp_path):
    (tmp_path / "t.csv").write_text("ward,2020\n" + "A,5\n" * 20)
    assert "--set header=true" in apex("draft", tmp_path / "t.csv").stderr
    draft = apex("draft", tmp_path / "t.csv", "--set", "header=true")
    assert list(tomllib.loads(draft.stdout)["columns"]) == ["ward", "2020"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["absent.csv"], "no file"), (["v.toml"], "apex add"), (["x", "--set", "y"], "--set takes")],
)
def test_bad_input_to_draft(arguments, message):
    result = apex("draft", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_owner_is_told_what_did_not_fit(cluster, tmp_path):
    path = write_dataset(tmp_path, AGE, [[30], ["\x1b[2Jx"], [150], [151]])
    shown = cluster.apex("add", path).stdout
    assert ["age", "1", "2", r"'\x1b[2Jx',"] in [line.split()[:4] for line in shown.splitlines()]
    content = json.loads(cluster.apex("add", path, "--json").stdout)
    assert content["columns"] == [{"name": "age", "unreadable": 1, "outside": 2}]
    assert (content["rows"], content["updated"]) == (4, True)


def test_a_failed_add_leaves_the_old_dataset_serving(cluster, client, tmp_path):
    path = write_dataset(tmp_path, AGE, [[30], [40]])
    cluster.add(path)
    assert counts(client, path.stem, "age >= 0") == [2]
    before, files = client.budget(path.stem), set(cluster.home.tables.iterdir())

    write_dataset(tmp_path, AGE, [[50]] * 9, name=path.stem, epsilon=5e12)
    with path.with_suffix(".csv").open("a") as file:
        file.write("9,50,stray\n")
    failed = cluster.apex("add", path)
    assert (failed.returncode, failed.stdout) == (2, "")
    assert "Line 11 has 3 cells" in failed.stderr
    assert (client.budget(path.stem), set(cluster.home.tables.iterdir())) == (before, files)
    assert counts(client, path.stem, "age < 35, age >= 35") == [1, 1]


def test_the_server_tells_how_far_a_load_has_come(cluster, tmp_path):
    request = reader.read(write_dataset(tmp_path, AGE, [[30]] * 200_000))
    seen = set()
    with cluster.owner() as owner, ThreadPoolExecutor(1) as pool:
        adding = pool.submit(owner.add, request)
        while wait([adding], timeout=0.02).not_done:
            now = owner.progress()
            seen.add((now.stage, 0 < now.done < 1))
        assert adding.result().report.rows == 200_000
        assert ("Reading rows", True) in seen
        assert not owner.progress().stage


def test_an_interrupted_add_publishes_nothing(cluster, client, tmp_path):
    path = write_dataset(tmp_path, AGE, [[30]])
    cluster.add(path)
    request = reader.read(write_dataset(tmp_path, AGE, [[30]] * 400_000, name=path.stem))
    with cluster.owner() as owner, grpc.insecure_channel(cluster.address(), DIRECT) as channel:
        token = [("authorization", f"Bearer {cluster.token()}")]
        adding = owner_pb2_grpc.OwnerServiceStub(channel).AddDataset.future(request, metadata=token)
        while not (owner.progress().stage or adding.done()):
            time.sleep(0.01)
        assert adding.cancel()
    cluster.publish(AGE, [])  # adds run one at a time, so the interrupted one has ended
    assert counts(client, path.stem, "age >= 0") == [1]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_shown_on_standard_error(monkeypatch, is_terminal):
    errors = io.StringIO()
    errors.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", errors)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", 0)
    with progress.shown() as tell:
        tell("Finding types", None)
        tell("Reading [rows]", 0.25)
    assert "Reading [rows]" in errors.getvalue()
    assert "25%" in errors.getvalue()
