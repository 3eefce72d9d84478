"""Restores through the command and the real services."""

import json
import shutil

import pytest

from apexdp import ApexError, QueryDenied
from tests.integration.ages import count, publish, states
from tests.integration.disks import files_capped


def restore(cluster, backup):
    cluster.kill("analyzer")
    cluster.kill("data")
    assert cluster.apex("ledger", "restore", backup).returncode == 0
    cluster.start("data", "analyzer")


def test_a_dataset_that_was_added_after_the_backup_gets_no_fresh_budget(own_cluster):
    cluster, backup = own_cluster, own_cluster.folder / "backup.db"
    assert cluster.apex("ledger", "backup", backup).returncode == 0
    name = publish(cluster, name="later", epsilon=1)
    with cluster.client(cluster.analyst("Ann", name, 1)) as ann:
        spent = ann.ask(count(name, 4)).epsilon
    assert spent == pytest.approx(0.83, abs=0.005)
    restore(cluster, backup)
    for stated, cause in (("latre=1", "Did you mean 'later'"), ("later=0.8", "too low")):
        refused = cluster.apex("ledger", "resume", "--spent", stated)
        assert (refused.returncode, cause in refused.stderr) == (2, True)
    assert f"{spent:.6g}" in cluster.apex("ledger", "resume").stdout
    assert cluster.apex("analyst", "list").returncode == 0
    publish(cluster, name=name, epsilon=1)
    with cluster.client(cluster.analyst("Ann", name, 1)) as ann, cluster.client() as owner:
        assert ann.budget(name).spent == owner.budget(name).spent == spent
        assert [(x.analyst, x.state) for x in owner.history(name)] == [("Ann", "declared")]
        with pytest.raises(QueryDenied):
            owner.ask(count(name, 4))

    restore(cluster, backup)
    (charged,) = json.loads(cluster.apex("ledger", "resume", "--json").stdout)["bookings"]
    assert (charged["epsilon"], charged["runs"], charged["analysts"]) == (spent, 1, {"ann": spent})

    cluster.stop("data")
    shutil.rmtree(cluster.home.tables)
    cluster.start("data")
    restore(cluster, backup)
    assert "has a gap" in cluster.apex("ledger", "resume", "--spent", "later=0.9").stdout
    publish(cluster, name=name, epsilon=1)
    assert json.loads(cluster.apex("budget", name, "--json").stdout)["spent"] == 0.9


def test_a_run_that_cannot_be_recorded_does_not_start(own_cluster):
    cluster = own_cluster
    name = publish(cluster)
    room_for_half_a_line = (cluster.home.tables / "reservations").stat().st_size + 50
    with cluster.client() as client:
        with (
            files_capped(cluster, room_for_half_a_line, "data"),
            pytest.raises(ApexError, match=r"cannot record the query.*Nothing was charged"),
        ):
            client.ask(count(name))
        assert client.ask(count(name)).bins
        assert states(client, name) == ["released", "settled"]
