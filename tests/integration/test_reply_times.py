"""Padded replies through the services. Times are only ever checked to be long enough."""

import json
import re
import tarfile
import time

import pytest

from analyzer_service.execution import overruns
from apexdp import PermissionDenied, connect
from tests.compatibility.record import RELEASES
from tests.compiling import bin_query
from tests.harness import ROOT, Cluster, write_dataset
from tests.integration.ages import COLUMNS, ROWS, count, publish, states

# Loaded into the data service. It makes every run take longer than its padded time.
SLOW_MACHINE = """
from data_service.privacy.timing import replies
replies._MARGIN = replies._GRACE_SECONDS = 1e-6
"""


def seconds(call, *arguments):
    start = time.monotonic()
    call(*arguments)
    return time.monotonic() - start


def test_by_default_a_small_table_takes_as_long_as_its_declared_bound(cluster, client):
    name = publish(cluster, top="rows_at_most = 200000000")
    described = client.describe(name)
    assert (described.pad_replies, described.rows_at_most, described.rows) == (
        True,
        2 * 10**8,
        None,
    )
    assert "at most 200,000,000 rows" in cluster.apex("describe", name).stdout
    unbounded = publish(cluster)
    quickest = min(seconds(client.ask, count(unbounded)) for _ in range(5))
    assert seconds(client.ask, count(name)) > quickest > 0.035


def test_padding_can_be_turned_off_and_analysts_are_told(cluster):
    # With padding this would take two minutes.
    name = publish(cluster, top="rows_at_most = 1000000000000000\npad_replies = false")
    with connect(cluster.address(), token=cluster.token(), timeout=60, retry_for=0) as hasty:
        assert hasty.ask(count(name)).bins
    assert "Replies are not padded" in cluster.apex("describe", name).stdout


@pytest.mark.parametrize(
    ("top", "status", "message"),
    [
        ("rows_at_most = 0", 2, "rows_at_most must be"),
        ("rows_at_most = -5", 2, "rows_at_most must be"),
        ("rows = 100\nrows_at_most = 99", 2, "rows_at_most must be"),
        ("rows_at_most = 1e6", 2, "rows_at_most at the top must be"),
        ('pad_replies = "no"', 2, "pad_replies at the top must be"),
        ("rows_at_most = 99", 0, "more rows than rows_at_most = 99"),
    ],
)
def test_a_wrong_setting_is_named(cluster, tmp_path, top, status, message):
    done = cluster.apex("add", write_dataset(tmp_path, COLUMNS, ROWS, top=top))
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr


def test_a_home_of_the_first_release_is_padded_without_being_added_again(tmp_path):
    with tarfile.open(RELEASES / "0.1.0/home.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    datasets = json.loads((tmp_path / "found.json").read_text())["datasets"]
    with Cluster(tmp_path) as cluster, cluster.client() as owner:
        for name, old in datasets.items():
            assert owner.describe(name).pad_replies
            assert seconds(owner.ask, old["exact"][0]) > 0.25
        assert len(list(cluster.home.tables.glob("*.sizes"))) == len(datasets)


def test_overruns_are_answered_and_reported_and_too_many_pause_an_analyst(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SLOW_MACHINE)
    variables = {"data": {"PYTHONPATH": f"{ROOT}:{tmp_path}"}}
    with Cluster(tmp_path, variables=variables) as cluster, cluster.client() as owner:
        name = cluster.publish(COLUMNS, ROWS)
        texts = [bin_query(f"age = {age}", "ERROR 30", name) for age in range(30)]
        with (
            cluster.client(cluster.analyst("ann", name, 100)) as ann,
            cluster.client(cluster.analyst("bob", name, 100)) as bob,
        ):
            for text in texts[: overruns.PAUSE_AFTER]:
                assert ann.ask(text).basis == "fresh"
            spent = ann.budget(name).spent
            with pytest.raises(PermissionDenied, match="paused for 60 more minutes"):
                ann.ask(texts[-1])
            assert ann.ask(texts[0]).basis == "stored"
            assert (ann.budget(name).spent, set(states(ann, name))) == (spent, {"settled"})
            assert bob.ask(texts[-2]).bins
            assert all(owner.ask(text).bins for text in texts[10:22])

            listed = cluster.apex("analyst", "list").stdout
            assert re.search(r"ann .*paused", listed)
            assert re.search(r"bob .*active", listed)
            assert "ann has had 10 overruns." in listed
            events = [(x["event"], x.get("caller")) for x in cluster.log("analyzer")]
            assert (events.count(("overrun", "ann")), events.count(("analyst_paused", "ann"))) == (
                10,
                1,
            )

            cluster.analyst("ann", name, 100)
            assert ann.ask(texts[-1]).bins


def test_rare_overruns_never_add_up_to_a_pause():
    counted = overruns.Overruns()
    for run in range(20_000):
        counted.record_run("ann", "t", overran=run % 250 == 0)
        counted.record_run("bob", "t", overran=run % 50 == 0)
    assert (counted.total("ann"), counted.seconds_paused("ann")) == (80, 0)
    assert counted.seconds_paused("bob") > 0
