"""Every recorded release: its programs still work, and its home still opens whole."""

import json
import shutil
import sqlite3
import subprocess
import sysconfig
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from apexdp import InvalidInput, Unauthenticated
from tests.compatibility import surface
from tests.compatibility.record import RELEASES
from tests.harness import ROOT, Cluster
from tests.integration.ages import publish

each_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda x: x.name)


def breaking(protos, release):
    buf = Path(sysconfig.get_path("scripts"), "buf")
    command = [buf, "breaking", protos, "--against", release / "contracts.binpb"]
    return subprocess.run(command, capture_output=True, text=True)


@each_release
def test_no_contract_is_broken(release):
    found = breaking(ROOT / "protos", release)
    assert (found.returncode, found.stdout) == (0, "")


@each_release
def test_the_check_sees_a_renamed_field(release, tmp_path):
    for path in (ROOT / "protos").rglob("*"):
        if path.suffix in (".proto", ".yaml"):
            copy = tmp_path / path.relative_to(ROOT / "protos")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(path.read_text().replace("double remaining", "double left"))
    assert "remaining" in breaking(tmp_path, release).stdout


@each_release
def test_no_public_name_is_gone(release):
    assert set((release / "surface.txt").read_text().splitlines()) - surface.lines() == set()


def as_far_as(old, new):
    """The new JSON, without the fields that were added since."""
    if isinstance(old, dict):
        return {key: as_far_as(old[key], new[key]) for key in old.keys() & new.keys()}
    if isinstance(old, list) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return pytest.approx(new) if isinstance(new, float) else new


def unpacked(release, folder):
    """Unpack the release's home, and return what the release found in it."""
    with tarfile.open(release / "home.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return json.loads((folder / "found.json").read_text())


@each_release
def test_its_home_opens_whole(release, tmp_path):
    found = unpacked(release, tmp_path)
    with Cluster(tmp_path) as cluster:
        assert cluster.apex("ledger", "verify").returncode == 0
        with cluster.client(found["tokens"]["revoked"]) as gone, pytest.raises(Unauthenticated):
            gone.datasets()
        with cluster.client() as owner, cluster.client(found["tokens"]["kept"]) as analyst:
            for name, old in found["datasets"].items():
                asked, (exact, counts) = old.pop("asked"), old.pop("exact")
                quote = old.pop("quote")  # a later release may offer more, or cheaper, mechanisms
                new = {
                    "describe": owner.describe(name).to_dict(),
                    "budget": owner.budget(name).to_dict(),
                    "history": [entry.to_dict() for entry in owner.history(name)],
                    "allowance": analyst.budget(name).to_dict(),
                    "replay": analyst.ask(asked[2], request_id=f"{name}2").to_dict(),
                }
                assert old == as_far_as(old, new)
                for answer in (x for x in (new["replay"], *new["history"]) if x.get("bins")):
                    ends = [each.get("value") for each in answer["bins"]]
                    assert len(answer["rows"]) == len(answer["intervals"]) == len(ends)
                    assert None in ends or [row[-1] for row in answer["rows"]] == ends
                assert quote.keys() <= analyst.quote(asked[1]).to_dict().keys()
                assert {analyst.ask(text).basis for text in asked} == {"stored"}
                tightened = analyst.ask(asked[1].replace("ERROR 50", "ERROR 45"))
                assert tightened.basis == ("fresh" if tightened.delta else "tightened")
                assert [each.value for each in owner.ask(exact).bins] == counts
                cluster.add(tmp_path / "files" / f"{name}.toml")
                assert owner.budget(name).spent > old["budget"]["spent"]


@each_release
def test_adding_its_files_again_does_not_raise_a_total_that_was_lowered(release, tmp_path):
    unpacked(release, tmp_path)
    pure, people = (tmp_path / "files" / f"{name}.toml" for name in ("pure", "people"))
    people.write_text(people.read_text().replace("epsilon = 5000", "epsilon = 4500"))
    with Cluster(tmp_path) as cluster, cluster.owner() as owner:
        owner.set_budget("pure", "4000")
        for _ in range(2):
            kept = cluster.add(pure)
            assert kept.budget.total == 4000
            assert "--set 5000" in kept.notes[0]
        lowered = cluster.add(people)
        assert (lowered.previous.total, lowered.budget.total) == (5000, 4500)


def as_its_backup(ledger, backup):
    """Make a backup as the release did: a copy of the ledger that is marked as restored.

    It also gets a dataset that the ledger had lost, as the release's restore could declare one.
    """
    shutil.copy(ledger, backup)
    with closing(sqlite3.connect(backup)) as db, db:
        db.executescript(
            """UPDATE ledger SET restored = 1;
            INSERT INTO datasets (key, total) VALUES ('lost', '0');
            INSERT INTO entries (id, dataset, analyst, request_id, fingerprint, asked_at, state,
                mechanism, upper, charge, query) VALUES (999, 'lost', '', 'r', x'',
                '2024-01-01T00:00:00+00:00', 'declared', '', '0.83', '0.83', x'7801030000000001');
            INSERT INTO charges (dataset, payer, opened, closed, entry, base, upper, charge) VALUES
                ('lost', '', 1, 1, NULL, '0', '0', '0'),
                ('lost', '', 2, 3, 999, '0', '0.83', '0.83');
            INSERT INTO tallies VALUES ('lost', '', 3, 1, '0', '0.83', '0.83', '0.83');"""
        )


def test_a_backup_from_before_the_run_log_needs_a_figure_for_that_time(tmp_path):
    found, backup = unpacked(RELEASES / "0.1.0", tmp_path), tmp_path / "backup.db"
    old = found["datasets"]["pure"]
    as_its_backup(tmp_path / "home" / "ledger.db", backup)
    original = backup.read_bytes()
    with Cluster(tmp_path) as cluster, cluster.client() as owner:
        assert cluster.apex("ledger", "verify", backup).returncode == 0
        assert cluster.apex("ledger", "backup", tmp_path / "new.db").returncode == 0
        recorded = owner.ask("SELECT COUNT(*) FROM pure ERROR 30").epsilon

        def restore(path):
            cluster.stop("analyzer")
            assert cluster.apex("ledger", "restore", path).returncode == 0
            cluster.start("analyzer")

        restore(backup)
        history = [entry.to_dict() for entry in owner.history("pure")]
        assert old["history"] == as_far_as(old["history"], history)
        with cluster.owner() as admin:
            with pytest.raises(InvalidInput, match="on people, pure"):
                admin.resume({})
            admin.resume({"pure": "0.5", "people": "0"})
        assert owner.budget("pure").spent == pytest.approx(old["budget"]["spent"] + 0.5 + recorded)
        name = publish(cluster, name="lost", epsilon=1, more="delta = 1e-6")
        assert (owner.budget(name).spent, owner.budget(name).delta) == (pytest.approx(0.83), 1e-6)
        assert cluster.apex("ledger", "verify").returncode == 0

        restore(tmp_path / "new.db")
        assert cluster.apex("ledger", "resume").returncode == 0
        assert owner.budget("pure").spent == pytest.approx(old["budget"]["spent"] + recorded)
    assert backup.read_bytes() == original
