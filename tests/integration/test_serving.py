"""`apex serve` as an owner runs it: TLS, metrics, allowed folders, children and permissions."""

import os
import select
import signal
import socket
import stat
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest
import trustme

import apexdp
from apexdp import ApexError, InvalidInput, Unavailable
from apexdp._services.server import Listener, _bind
from gateway.connection.owner_client import as_owner
from gateway.connection.session import Session
from gateway.dataset_files import reader
from tests.harness import (
    APEX,
    SERVICES,
    Cluster,
    apex,
    environment,
    eventually,
    free_port,
    write_dataset,
)
from tests.integration.ages import COLUMNS, ROWS, count, publish


@contextmanager
def started(*arguments, stderr=None, **variables):
    with subprocess.Popen(
        [*APEX, *map(str, arguments)],
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        umask=0,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serving(home, *flags, **variables):
    with started("serve", "--home", home, "--port", 0, *flags, **variables) as process:
        line = process.stdout.readline()
        assert line.startswith("listening on 127.0.0.1:")
        yield process, line.split()[-1]


def children(parent):
    """Each service's process id."""
    listed = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
    commands = {int(pid): Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in listed}
    return {name: pid for pid, words in commands.items() for name in SERVICES if name in words}


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder, authority, metrics = tmp_path_factory.mktemp("served"), trustme.CA(), free_port()
    home, allowed = folder / "home", folder / "allowed"
    ca, cert, key = (folder / f"{name}.pem" for name in ("ca", "cert", "key"))
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(ca)
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    path = write_dataset(allowed, COLUMNS, ROWS, name="t")
    flags = ("--tls-cert", cert, "--tls-key", key, "--metrics-port", metrics, "--allow", allowed)
    with serving(home, *flags) as (process, address):
        assert apex("add", path, APEX_HOME=home).returncode == 0
        session = Session(address, (home / "owner_token").read_text(), ca)
        yield SimpleNamespace(
            process=process,
            session=session,
            home=home,
            allowed=allowed,
            metrics=metrics,
            cert=cert,
            key=key,
        )


def test_a_client_that_trusts_the_certificate_is_answered(served):
    session = served.session
    remote = {"APEX_SERVER": session.address, "APEX_TOKEN": session.token, "APEX_CA": session.ca}
    assert apex("ask", count("t"), **remote).returncode == 0
    assert apex("health", **remote).stdout == "serving\n"


def test_no_other_client_connects(served, tmp_path):
    session, other = served.session, tmp_path / "other.pem"
    trustme.CA().cert_pem.write_to_path(other)
    another_name = session.address.replace("127.0.0.1", "localhost")
    for address, settings, advice in (
        (session.address, {}, "If it uses TLS"),
        (session.address, {"tls": True}, "TLS failed"),
        (session.address, {"ca": other}, "TLS failed"),
        (another_name, {"ca": session.ca}, "Cannot reach"),
    ):
        with (
            apexdp.connect(address, token=session.token, **settings) as client,
            pytest.raises(Unavailable, match=advice),
        ):
            client.datasets()


def test_the_services_can_speak_tls_to_each_other(served, tmp_path):
    tls = ("--tls-cert", served.cert, "--tls-key", served.key)
    flags = {"translator": tls, "data": tls, "analyzer": ("--service-ca", served.session.ca)}
    with Cluster(tmp_path, flags) as cluster, cluster.client() as client:
        assert client.ask(count(publish(cluster))).bins
        assert apex("health", "--server", cluster.address("data")).returncode == 1


def test_going_beyond_loopback_needs_tls_or_the_flag(served):
    # A Listener only checks its settings: nothing is bound.
    everywhere, tls = "0.0.0.0:0", (served.cert, served.key)
    for arguments, more in (
        ([everywhere], {}),
        (["[::]:0"], {}),
        (["[::1]:0", *tls], {"metrics": everywhere}),
    ):
        with pytest.raises(InvalidInput, match="--allow-plaintext"):
            Listener(*arguments, **more)
        Listener(*arguments, **more, allow_plaintext=True)
    Listener(everywhere, *tls)


def test_bad_settings_are_named_and_nothing_is_served(served, tmp_path):
    stranger = tmp_path / "stranger.pem"
    trustme.CA().private_key_pem.write_to_path(stranger)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for flags, cause in (
            (["--tls-cert", served.cert], "both --tls-cert and --tls-key"),
            (["--tls-cert", served.cert, "--tls-key", stranger], "key belongs to the certificate"),
            (["--port", taken.getsockname()[1]], "choose another --port"),
            (["--rate", "nan"], "--rate is a number"),
            (["--secrets", served.allowed], "Cannot read the token file"),
        ):
            run = apex("serve", "translator", "--port", 0, *flags, APEX_HOME=tmp_path)
            assert (run.returncode > 0, run.stdout) == (True, "")
            assert cause in run.stderr
            assert "Traceback" not in run.stderr
    again = apex("serve", "--port", 0, APEX_HOME=served.home)
    assert "being served already" in again.stderr


def test_files_are_read_only_under_the_allowed_folder(served):
    def add(source):
        request = reader.read(served.allowed / "t.toml")
        request.dataset.name, request.source.path = "other", str(source)
        with as_owner(served.session) as owner:
            return owner.add(request).report.rows

    allowed = served.allowed
    # A sibling whose name starts with the allowed one's.
    outside = write_dataset(Path(f"{allowed}-not"), COLUMNS, ROWS).with_suffix(".csv")
    (allowed / "file.csv").symlink_to(outside)
    (allowed / "folder").symlink_to(outside.parent)
    (allowed / "inside.csv").symlink_to(allowed / "t.csv")
    for source in (
        outside,
        outside.with_name("absent.csv"),
        allowed / ".." / outside.parent.name / outside.name,
        allowed / "file.csv",
        allowed / "folder" / outside.name,
        "t.csv",
    ):
        with pytest.raises(InvalidInput, match="outside the folders"):
            add(source)
    # With --allow, even the owner on this machine cannot widen it.
    assert apex("add", outside.with_suffix(".toml"), APEX_HOME=served.home).returncode == 2
    assert add(allowed / "inside.csv") == len(ROWS)


def test_without_allow_a_remote_owner_cannot_name_a_new_folder(cluster, tmp_path):
    request = reader.read(write_dataset(tmp_path, COLUMNS, ROWS))
    with (
        as_owner(Session(cluster.address(), cluster.token())) as owner,
        pytest.raises(InvalidInput, match="outside the folders"),
    ):
        owner.add(request)


def test_metrics_count_calls_and_entries(served):
    def scraped():
        connection = HTTPConnection("127.0.0.1", served.metrics, timeout=60)
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
        return {line.split()[0]: float(line.split()[1]) for line in lines if "_total{" in line}

    before = scraped()
    with served.session.client() as client:
        answer = client.ask(count("t"))
        with pytest.raises(InvalidInput):
            client.ask("BIN")
    expected = {
        'apex_calls_total{method="Ask",outcome="OK"}': 1,
        'apex_calls_total{method="Ask",outcome="INVALID_QUERY"}': 1,
        'apex_entries_total{dataset="t",state="reserved"}': 1,
        'apex_entries_total{dataset="t",state="settled"}': 1,
        'apex_reserved_epsilon_total{dataset="t"}': pytest.approx(answer.epsilon),
    }
    eventually(
        lambda: {key: scraped().get(key, 0) - before.get(key, 0) for key in expected} == expected
    )


def test_only_the_owner_can_read_anything_in_the_home(served, tmp_path):
    backup = tmp_path / "backup.db"
    assert apex("ledger", "backup", backup, APEX_HOME=served.home).returncode == 0
    sockets = Path((served.home / "address").read_text().strip().removeprefix("unix:")).parent
    paths = [served.home, sockets, backup, *served.home.rglob("*")]
    assert {"ledger.db", "owner_token", "witness", "data.log"} < {path.name for path in paths}
    assert [path for path in paths if stat.S_IMODE(path.stat().st_mode) & 0o077] == []


@pytest.mark.parametrize("service", SERVICES)
def test_a_dead_child_is_started_again(served, service):
    with apexdp.connect(
        served.session.address, token=served.session.token, ca=served.session.ca, retry_for=120
    ) as client:
        spent = client.budget("t").spent
        # The second kill comes while the replacement is still starting.
        killed = {None}
        for _ in range(2):
            eventually(lambda: children(served.process).get(service) not in killed)
            killed.add(pid := children(served.process)[service])
            os.kill(pid, signal.SIGKILL)
        answer = client.ask(count("t"))
    assert answer.budget.spent == pytest.approx(spent + answer.epsilon)
    assert apex("health", APEX_HOME=served.home).stdout == "serving\n"


def test_no_child_outlives_it_and_the_home_can_be_served_again(tmp_path):
    for number, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 0)):
        with serving(tmp_path) as (process, _):
            running = children(process)
            assert running.keys() == set(SERVICES)
            process.send_signal(number)
            assert process.wait(60) == status
            eventually(lambda running=running: not any(map(alive, running.values())))
    assert "No analyzer is serving" in apex("health", APEX_HOME=tmp_path).stderr


@pytest.mark.parametrize(
    ("number", "command", "printed"),
    [
        (signal.SIGKILL, ["serve", "--port", 0], "listening on"),
        (signal.SIGKILL, ["datasets", "--json"], "[]"),
        (signal.SIGTERM, ["serve", "--port", 0], "listening on"),
    ],
)
def test_a_command_waits_for_services_that_are_stopping(tmp_path, number, command, printed):
    with serving(tmp_path) as (process, _), ExitStack() as stack:
        analyzer = children(process)["analyzer"]
        os.kill(analyzer, signal.SIGSTOP)  # as slow to stop as one that has a query to finish
        try:
            process.send_signal(number)
            after = stack.enter_context(
                started(*command, stderr=subprocess.PIPE, APEX_HOME=tmp_path)
            )
            assert select.select([after.stderr], [], [], 20)[0]
            assert "Waiting for the services of the last run" in after.stderr.readline()
            assert "No analyzer is serving" in apex("health", APEX_HOME=tmp_path).stderr
        finally:
            os.kill(analyzer, signal.SIGCONT)
        assert after.stdout.readline().startswith(printed)
        assert not alive(analyzer)


def test_an_analyzer_without_a_parent_serves_a_home_that_once_had_one(tmp_path):
    assert apex("datasets", APEX_HOME=tmp_path / "home").returncode == 0
    with Cluster(tmp_path) as cluster:
        assert cluster.apex("health").stdout == "serving\n"
        assert "being served already" in cluster.apex("serve", "--port", 0).stderr


LOOPBACKS = {"::1": socket.AF_INET6, "127.0.0.1": socket.AF_INET}
LISTENERS = {
    "service": ["serve", "translator", "--host", "localhost", "--port"],
    "metrics": ["serve", "translator", "--port", 0, "--metrics-host=localhost", "--metrics-port"],
    "console": ["web", "--host", "localhost", "--port"],
}


@pytest.mark.parametrize("listener", LISTENERS)
def test_localhost_is_both_of_its_addresses_or_neither(served, tmp_path, listener):
    home = served.home if listener == "console" else tmp_path
    for host, family in LOOPBACKS.items():
        with socket.create_server((host, 0), family=family) as taken:
            port = taken.getsockname()[1]
            with started(*LISTENERS[listener], port, stderr=subprocess.PIPE, APEX_HOME=home) as run:
                assert run.stdout.readline() == ""
                assert f"already in use at {host}" in run.stderr.read()
                assert run.wait(60) == 1
    port = free_port() if listener == "metrics" else 0
    with started(*LISTENERS[listener], port, APEX_HOME=home) as run:
        line = run.stdout.readline()
        for host in LOOPBACKS:
            socket.create_connection((host, port or int(line.rpartition(":")[2]))).close()


def test_any_name_is_refused_if_one_of_its_addresses_is_taken(monkeypatch):
    def resolve(host, *arguments, **more):
        hosts = ["127.0.0.1", "127.0.0.2"] if host == "two.test" else [host]
        return [found for each in hosts for found in real(each, *arguments, **more)]

    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    with socket.create_server(("127.0.0.2", 0)) as taken:
        listener = Listener(f"two.test:{taken.getsockname()[1]}", allow_plaintext=True)
        with pytest.raises(ApexError, match=r"already in use at 127\.0\.0\.2"):
            _bind(grpc.server(ThreadPoolExecutor(1)), listener)


@pytest.mark.parametrize("name", ["#%41%? é\udcff", "a,b"], ids=["escaped", "comma"])
def test_the_temporary_folder_may_have_any_name(tmp_path, name):
    described = write_dataset(tmp_path, COLUMNS, ROWS, name="t")
    # pytest's own folders are too long for a socket, and so would not be used.
    with (
        tempfile.TemporaryDirectory(prefix=name, dir="/tmp") as folder,
        serving(tmp_path, TMPDIR=folder),
    ):
        assert apex("add", described, APEX_HOME=tmp_path).returncode == 0
        assert apex("ask", count("t"), APEX_HOME=tmp_path).returncode == 0
        assert len(list(Path(folder).glob("*/commands"))) == ("," not in name)


def test_the_demo_runs_in_a_temporary_folder_that_the_engine_cannot_use():
    with tempfile.TemporaryDirectory(prefix="#?", dir="/tmp") as folder:
        run = apex("demo", TMPDIR=folder)
    assert (run.returncode, run.stderr) == (0, "")


def test_a_home_that_the_engine_cannot_use_is_named(tmp_path):
    described = write_dataset(tmp_path, COLUMNS, ROWS, name="t")
    run = apex("add", described, APEX_HOME=tmp_path / "why?")
    assert run.returncode == 2
    assert "why?/tables, because its path has a question mark" in run.stderr
