"""Services that stop, start and stall while a client is asking."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import apexdp
from apexdp import ApexError, QueryForfeited, Unavailable
from tests.harness import SERVICES, Cluster, eventually, free_port
from tests.integration.ages import count, publish, states


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """Each test leaves it serving."""
    with Cluster(tmp_path_factory.mktemp("recovery")) as cluster:
        yield cluster


@pytest.fixture
def patient(services):
    with apexdp.connect(services.address(), token=services.token(), retry_for=120) as client:
        client.datasets()
        yield client


@pytest.fixture
def pool():
    with ThreadPoolExecutor(2) as threads:
        yield threads


def reserved(client, dataset):
    eventually(lambda: states(client, dataset) == ["reserved"])


def test_a_first_start_and_restarts_work_in_any_order(tmp_path):
    cluster = Cluster(tmp_path)
    cluster.ports = {service: free_port() for service in SERVICES}
    try:
        cluster.spawn("analyzer")
        eventually((cluster.home.path / "ledger.lock").exists)
        assert not cluster.home.ledger.exists()
        cluster.start("data", "translator")
        cluster.wait_for("analyzer")
        name = publish(cluster)
        with cluster.client() as client:
            # Each service comes up before, and after, each other one.
            for done, order in enumerate((SERVICES, SERVICES[::-1]), 1):
                cluster.stop()
                for service in order:
                    cluster.start(service)
                client.ask(count(name))
                assert states(client, name) == ["settled"] * done
    finally:
        cluster.stop()


@pytest.mark.parametrize("service", ["translator", "data"])
def test_a_service_that_is_down_costs_nothing_and_the_client_waits(
    services, patient, pool, service
):
    name = publish(services)
    services.kill(service)
    try:
        with (
            apexdp.connect(services.address(), token=services.token(), retry_for=0) as hasty,
            pytest.raises(Unavailable, match=f"no reply from the {service}.* request id"),
        ):
            hasty.ask(count(name))
        assert patient.budget(name).spent == 0
        asking = pool.submit(patient.ask, count(name))
    finally:
        services.start(service)
    assert asking.result().budget.spent == asking.result().epsilon


def test_a_retry_after_a_lost_reply_gets_the_same_answer_for_one_charge(services, patient):
    name = publish(services, top="response_seconds = 1.5")
    with apexdp.connect(
        services.address(), token=services.token(), timeout=0.5, retry_for=120
    ) as hasty:
        answer = hasty.ask(count(name))
    (entry,) = patient.history(name)
    assert answer.replayed
    assert (entry.request_id, entry.bins) == (answer.request_id, answer.bins)


def test_a_reservation_open_at_a_crash_is_forfeited_at_start_up(services, patient, pool):
    name = publish(services, top="response_seconds = 60")
    asking = pool.submit(patient.ask, count(name))
    reserved(patient, name)
    services.kill("analyzer")
    services.start("analyzer")
    assert isinstance(asking.exception(), QueryForfeited)
    (entry,) = patient.history(name)
    assert (entry.state, entry.bins) == ("forfeited", None)
    assert patient.budget(name).spent == entry.epsilon_upper > 0
    opened = [line for line in services.log("analyzer") if line["event"] == "ledger_opened"]
    assert opened[-1]["forfeited"] == 1


def test_sigterm_lets_a_running_query_finish(services, patient, pool):
    name = publish(services, top="response_seconds = 2")
    asking = pool.submit(patient.ask, count(name))
    reserved(patient, name)
    process = services.processes["analyzer"]
    services.stop("analyzer")
    try:
        assert process.returncode == 0
        assert not asking.result(30).replayed
        assert services.log("analyzer")[-1]["event"] == "stopped"
    finally:
        services.start("analyzer")
    assert states(patient, name) == ["settled"]


def test_a_stalled_data_service_is_given_up_on_for_nothing(services, patient):
    name = publish(services)
    with (
        apexdp.connect(services.address(), token=services.token(), retry_for=0) as hasty,
        services.paused("data"),
        pytest.raises(Unavailable, match="no reply from the data service"),
    ):
        hasty.ask(count(name))
    assert patient.history(name) == []


def test_an_answer_is_held_for_the_response_time_and_shows_nowhere_sooner(services, patient, pool):
    name, seconds = publish(services, top="response_seconds = 1.5"), 1.5
    assert patient.describe(name).response_seconds == seconds
    start = time.monotonic()
    asking = pool.submit(lambda: (patient.ask(count(name)), time.monotonic()))
    eventually(lambda: "settled" in states(patient, name))
    assert time.monotonic() - start >= seconds
    assert asking.result()[1] - start >= seconds


def test_a_padded_run_that_overstays_the_response_time_is_answered(services, patient):
    name = publish(services, top="response_seconds = 0.000001")
    assert patient.ask(count(name)).bins
    assert states(patient, name) == ["settled"]


def test_an_unpadded_run_that_overstays_the_response_time_is_forfeited(services, patient):
    name = publish(services, top="response_seconds = 0.000001\npad_replies = false")
    with pytest.raises(QueryForfeited, match="ran out of time"):
        patient.ask(count(name))
    (entry,) = patient.history(name)
    assert (entry.state, entry.epsilon, entry.bins) == ("forfeited", entry.epsilon_upper, None)


def test_a_wrong_service_token_is_blamed_on_the_operator_and_costs_nothing(services, patient):
    name = publish(services)
    paths = [services.home.path / f"{each}_token" for each in ("translator", "data")]
    right = [path.read_text() for path in paths]
    try:
        for path, blamed in zip(paths[::-1], ("data service", "translator"), strict=True):
            path.write_text("apex_" + "0" * 48)
            services.stop("analyzer")
            services.start("analyzer")
            with pytest.raises(ApexError, match=f"token for the {blamed} is wrong") as refusal:
                patient.ask(count(name))
            assert refusal.type is ApexError
    finally:
        for path, token in zip(paths, right, strict=True):
            path.write_text(token)
        services.stop("analyzer")
        services.start("analyzer")
    assert patient.history(name) == []
