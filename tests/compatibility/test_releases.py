"""Every recorded release: its programs still work, and its home still opens whole."""

import json
import subprocess
import sysconfig
import tarfile
from pathlib import Path

import pytest

from apexdp import Unauthenticated
from tests.compatibility import surface
from tests.compatibility.record import RELEASES
from tests.harness import ROOT, Cluster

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
                assert quote.keys() <= analyst.quote(asked[1]).to_dict().keys()
                assert {analyst.ask(text).basis for text in asked} == {"stored"}
                finer = analyst.ask(asked[1].replace("ERROR 50", "ERROR 45"))
                assert finer.basis == ("fresh" if finer.delta else "tightened")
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
