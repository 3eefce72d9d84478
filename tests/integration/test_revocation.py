"""A revocation ends the calls that were waiting, and works on a full disk."""

import errno
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from grpc import StatusCode

import apexdp
from apexdp import Unauthenticated
from apexdp._common.limits import MAX_CALLS
from apexdp._errors import LedgerFault
from apexdp.v1 import analyzer_pb2
from tests.harness import Cluster, eventually
from tests.integration.ages import count, publish, states
from tests.integration.disks import files_capped


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """Each test leaves it serving."""
    with Cluster(tmp_path_factory.mktemp("revocation")) as cluster:
        yield cluster


@contextmanager
def stalled(cluster, token, request, calls=1, method="Ask"):
    """Open calls without their bodies. Yields the calls, and a function that sends the bodies."""
    send = threading.Event()

    def body():
        send.wait()
        yield request.SerializeToString()

    metadata = [("authorization", f"Bearer {token}")]
    with grpc.insecure_channel(cluster.address(), [("grpc.enable_http_proxy", 0)]) as channel:
        grpc.channel_ready_future(channel).result(60)  # or the calls could be sent in any order
        call = channel.stream_unary(f"/apexdp.v1.AnalyzerService/{method}")
        opened = [call.future(body(), metadata=metadata, timeout=60) for _ in range(calls)]
        # A later call on the same connection shows that those have reached the analyzer.
        later = channel.unary_unary("/apexdp.v1.AnalyzerService/ListDatasets")
        later.future(b"", metadata=metadata, timeout=60).exception()
        try:
            yield opened, send.set
        finally:
            send.set()


def replaced(cluster, who, dataset):
    """Revoke an analyst, and return a new token for the same name."""
    with cluster.owner() as owner:
        owner.revoke(who)
    return cluster.analyst(who, dataset, 9)


@pytest.mark.parametrize("kind", ["new", "replay", "history"])
def test_a_call_that_was_opened_before_a_revocation_gets_nothing(services, kind):
    name = publish(services)
    token, text = services.analyst(name, name, 9), count(name)
    with services.client(token) as analyst:
        analyst.ask(text, request_id="replay")
    method, request = "Ask", analyzer_pb2.AskRequest(text=text, request_id=kind)
    if kind == "history":
        method, request = "ListHistory", analyzer_pb2.ListHistoryRequest(dataset=name)
    with stalled(services, token, request, method=method) as ((call,), send):
        new = replaced(services, name, name)
        send()
        assert call.code() == StatusCode.UNAUTHENTICATED
    with services.client(new) as analyst:
        assert states(analyst, name) == ["settled"]


def test_a_query_that_was_being_priced_at_a_revocation_is_not_charged(services):
    name = publish(services)
    token = services.analyst(name, name, 9)
    with services.client(token) as old, ThreadPoolExecutor(1) as pool:
        with services.paused("translator"):
            asking = pool.submit(old.ask, count(name))
            with pytest.raises(TimeoutError):
                asking.result(1)
            new = replaced(services, name, name)
        assert isinstance(asking.exception(), Unauthenticated)
    with services.client(new) as analyst:
        assert analyst.history(name) == []


def test_an_answer_that_was_running_at_a_revocation_is_withheld(services):
    name = publish(services, top="response_seconds = 2")
    token = services.analyst(name, name, 9)
    with services.client(token) as old, services.client() as owner, ThreadPoolExecutor(1) as pool:
        asking = pool.submit(old.ask, count(name))
        eventually(lambda: owner.history(name))
        replaced(services, name, name)
        assert isinstance(asking.exception(), Unauthenticated)
        assert states(owner, name) == ["settled"]


def test_a_revoked_tokens_stalled_calls_do_not_hold_up_the_new_token(services):
    name = publish(services)
    token, request = services.analyst(name, name, 9), analyzer_pb2.AskRequest(text=count(name))
    with stalled(services, token, request, MAX_CALLS + 1) as (calls, _):
        # One call is refused, so the limit on concurrent calls is reached.
        eventually(lambda: any(call.done() for call in calls))
        new = replaced(services, name, name)
        with apexdp.connect(services.address(), token=new, timeout=15, retry_for=0) as analyst:
            assert analyst.ask(count(name)).bins
        assert sum(not call.done() for call in calls) >= MAX_CALLS - 1


def test_stalled_bodies_time_out_together_and_the_call_behind_them_is_answered(services):
    name = publish(services)
    token, request = services.analyst(name, name, 9), analyzer_pb2.AskRequest(text=count(name))
    with (
        stalled(services, token, request, 5) as (calls, _),
        apexdp.connect(services.address(), token=token, timeout=50) as analyst,
    ):
        assert analyst.ask(count(name)).bins
        assert {call.code() for call in calls} == {StatusCode.UNAVAILABLE}
        assert all("did not arrive in time" in call.details() for call in calls)
        assert states(analyst, name) == ["settled"]


def is_revoked(cluster, token):
    with cluster.client(token) as analyst:
        try:
            return not analyst.datasets()
        except Unauthenticated:
            return True


@pytest.fixture
def small_disk(tmp_path):
    """A cluster, and a context in which its ledger's disk is full.

    That is a real tmpfs if one can be mounted. Otherwise the kernel refuses the analyzer's writes.
    """
    home = tmp_path / "home"
    home.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m,mode=700", "tmpfs", home]
    mounted = shutil.which("mount") and not subprocess.run(mount, capture_output=True).returncode

    @contextmanager
    def filled():
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            (home / "filler").write_bytes(bytes(2**23))
        yield
        (home / "filler").unlink()

    try:
        with Cluster(tmp_path) as cluster:
            yield cluster, filled if mounted else lambda: files_capped(cluster, 0)
    finally:
        if mounted:
            subprocess.run(["umount", home], check=True)


def test_the_owner_can_revoke_on_a_full_disk_and_it_outlasts_a_restart(small_disk):
    cluster, full = small_disk
    name, slow = publish(cluster), publish(cluster, top="response_seconds = 60")
    ann, bob, cy = (cluster.analyst(who, name, 9) for who in ("Ann", "bob", "cy"))
    with (
        apexdp.connect(cluster.address(), token=cluster.token(), retry_for=0) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(client.ask, count(slow))  # the next start finds this reservation open
        eventually(lambda: client.history(slow))
        with full():
            with pytest.raises(LedgerFault, match="check its disk"):
                client.ask(count(name))
            assert cluster.apex("analyst", "revoke", "ann").returncode == 0
            assert [is_revoked(cluster, each) for each in (ann, bob)] == [True, False]
            cluster.kill("analyzer")
            cluster.start("analyzer")
            with cluster.owner() as owner:
                owner.revoke("bob")
                assert [x["status"] for x in owner.allowances()] == ["revoked"] * 2 + ["active"]
            assert [is_revoked(cluster, each) for each in (ann, bob, cy)] == [True, True, False]
    new = cluster.analyst("ann", name, 9)
    assert not list(cluster.home.path.glob("revoked-*"))
    cluster.kill("analyzer")
    cluster.start("analyzer")
    assert [is_revoked(cluster, each) for each in (ann, bob, new)] == [True, True, False]


def test_a_revocation_that_no_byte_could_record_outlasts_a_restart(services):
    name = publish(services)
    token = services.analyst(name, name, 9)
    with files_capped(services, 0), services.owner() as owner:
        owner.revoke(name)
    services.kill("analyzer")
    services.start("analyzer")
    assert is_revoked(services, token)
    assert not list(services.home.path.glob("revoked-*"))
