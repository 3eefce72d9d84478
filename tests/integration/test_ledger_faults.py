"""A ledger that cannot be written, is damaged, or is not the one that paid: nothing is answered."""

import json
import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest

from analyzer_service.ledger.recovery import backups, verification
from apexdp import ApexError, InvalidInput, QueryDenied, QueryForfeited
from apexdp._errors import LedgerFault
from tests.compiling import bin_query
from tests.harness import Cluster
from tests.integration.ages import count, publish, states
from tests.integration.disks import files_capped


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """Each test leaves it serving."""
    with Cluster(tmp_path_factory.mktemp("ledger")) as cluster:
        yield cluster


@pytest.fixture
def owner(services):
    with services.client() as client:
        yield client


def plans_run(cluster):
    return sum(line.get("method") == "RunPlan" for line in cluster.log("data"))


@contextmanager
def no_journal(cluster):
    """As in a folder where no file can be made."""
    blocker = cluster.home.ledger.with_name("ledger.db-journal")
    blocker.mkdir()
    yield
    blocker.rmdir()


@contextmanager
def moved_away(cluster):
    aside = cluster.home.ledger.rename(cluster.folder / "aside")
    yield
    aside.rename(cluster.home.ledger)


@pytest.mark.parametrize(
    "failure",
    [lambda cluster: files_capped(cluster, 0), no_journal, moved_away],
    ids=["no byte can be written", "no file can be made", "the file is gone"],
)
def test_an_unwritable_ledger_runs_nothing_and_recovers(services, owner, failure):
    name, before = publish(services), plans_run(services)
    with failure(services), pytest.raises(LedgerFault, match="check its disk"):
        owner.ask(count(name))
    assert plans_run(services) == before
    assert owner.budget(name).spent == 0
    assert owner.ask(count(name)).bins
    assert states(owner, name) == ["settled"]


def test_an_answer_that_no_longer_fits_on_the_disk_is_withheld_and_paid_for(services, owner):
    name = publish(services)
    text = bin_query("HISTOGRAM(age, 0, 10000, 1)", "ERROR 1000", name)
    room_for_the_reservation = services.home.ledger.stat().st_size + 2**14
    with files_capped(services, room_for_the_reservation), pytest.raises(LedgerFault):
        owner.ask(text, request_id=name)
    (entry,) = owner.history(name)
    assert (entry.state, entry.bins) == ("reserved", None)
    with pytest.raises(QueryForfeited):
        owner.ask(text, request_id=name)
    assert owner.budget(name).spent == entry.epsilon_upper > 0
    assert services.apex("ledger", "verify").returncode == 0


def test_queries_are_answered_while_the_ledger_is_verified(services, owner, monkeypatch):
    name, read_answers = publish(services), verification._wrong_answers

    def ask_meanwhile(db):
        owner.ask(count(name))
        return read_answers(db)

    monkeypatch.setattr(verification, "_wrong_answers", ask_meanwhile)
    before = backups.verify_copy(services.home.ledger)
    assert backups.verify_copy(services.home.ledger) == before + 1


def edited(statement):
    def edit(path):
        with closing(sqlite3.connect(path)) as db, db:
            assert db.execute(statement).rowcount

    return edit


def scribble(path):
    with path.open("r+b") as file:
        file.seek(3 * 4096)
        file.write(b"\xaa" * 4096)


DAMAGE = {
    "missing": (lambda path: path.unlink(), "is missing"),
    "empty": (lambda path: path.write_bytes(b""), "is damaged"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-4096]), "is damaged"),
    "not a database": (lambda path: path.write_text("name,age\n" * 999), "is damaged"),
    "a page overwritten": (scribble, "is damaged"),
    "spending zeroed": (edited("UPDATE tallies SET plain = '0', peak = '0'"), "is damaged"),
    "a charge zeroed": (edited("UPDATE entries SET charge = '0'"), "is damaged"),
    "from a later release": (edited("UPDATE ledger SET format = 999"), "Upgrade"),
}


@pytest.fixture(scope="module")
def spent(tmp_path_factory):
    """A home whose analyzer has spent something and stopped, and its ledger's bytes."""
    with Cluster(tmp_path_factory.mktemp("damaged")) as cluster:
        with cluster.client() as client:
            client.ask(count(publish(cluster, name="t")))
        cluster.stop("analyzer")
        yield cluster, cluster.home.ledger.read_bytes()


@pytest.mark.parametrize(("damage", "cause"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_ledger_stops_the_analyzer_and_is_left_as_it_is(spent, damage, cause):
    cluster, whole = spent
    path = cluster.home.ledger
    path.write_bytes(whole)
    damage(path)
    damaged = path.exists() and path.read_bytes()
    with pytest.raises(RuntimeError, match=cause) as refusal:
        cluster.start("analyzer")
    assert "Traceback" not in str(refusal.value)
    assert cluster.processes["analyzer"].returncode == 1
    with pytest.raises(LedgerFault, match=f"{cause}|no ledger"):
        backups.verify_copy(path)
    assert (path.exists() and path.read_bytes()) == damaged


def test_a_damaged_ledger_fails_verify_and_is_neither_backed_up_nor_restored(spent, tmp_path):
    cluster, whole = spent
    damaged = tmp_path / "damaged.db"
    for path in (cluster.home.ledger, damaged):
        path.write_bytes(whole)
    verified = cluster.apex("ledger", "verify", "--json")
    assert json.loads(verified.stdout) == {"status": "ok", "entries": 1}
    edited("UPDATE entries SET answer = x'0102'")(damaged)
    assert cluster.apex("ledger", "restore", damaged).returncode == 1
    assert cluster.home.ledger.read_bytes() == whole
    shutil.copy(damaged, cluster.home.ledger)
    for arguments in (["verify"], ["backup", tmp_path / "copy.db"]):
        run = cluster.apex("ledger", *arguments)
        assert run.returncode == 1
        assert f"{cluster.home.ledger} is damaged" in run.stderr
    assert list(tmp_path.iterdir()) == [damaged]


def test_another_homes_ledger_answers_and_loads_nothing(spent, services):
    cluster, _ = spent
    name = publish(services)
    shutil.copy(services.home.ledger, cluster.home.ledger)
    tables = set(cluster.home.tables.iterdir())
    cluster.start("analyzer")
    try:
        with cluster.client() as client, pytest.raises(LedgerFault, match="another ledger"):
            client.ask(count(name))
        with pytest.raises(LedgerFault, match="another ledger"):
            publish(cluster, name="t")
    finally:
        cluster.stop("analyzer")
    assert set(cluster.home.tables.iterdir()) == tables


def test_a_second_analyzer_cannot_share_the_ledger(services):
    run = services.apex("serve", "analyzer", "--port", 0, "--data", services.address("data"))
    assert run.returncode == 1
    assert "Another analyzer" in run.stderr


def test_a_second_data_service_cannot_share_the_run_log(services):
    run = services.apex("serve", "data", "--port", 0)
    assert run.returncode == 1
    assert "Another data service" in run.stderr


def test_a_restored_backup_serves_nothing_until_it_is_resumed(own_cluster):
    cluster, backup = own_cluster, own_cluster.folder / "backup.db"
    name, idle = publish(cluster, epsilon=0.45), publish(cluster)
    with cluster.client() as client, cluster.client(cluster.analyst("ann", name, 9)) as ann:
        first = ann.ask(text := count(name), request_id="first")
        assert cluster.apex("ledger", "backup", backup).returncode == 0
        assert cluster.apex("ledger", "backup", backup).returncode == 2
        later = publish(cluster, epsilon=0.15)
        for dataset in (name, name, later):
            client.ask(count(dataset))
        assert "Stop it first" in cluster.apex("ledger", "restore", backup).stderr
        cluster.kill("analyzer")
        cluster.home.ledger.with_name("ledger.db-journal").write_text("left by the crash")
        assert cluster.apex("ledger", "restore", backup).returncode == 0
        (kept,) = cluster.home.path.glob("replaced-*")
        assert {each.name for each in kept.iterdir()} == {"ledger.db", "ledger.db-journal"}
        cluster.start("analyzer")

        for call in (
            lambda: ann.ask(count(name)),
            lambda: ann.ask(text, request_id="first"),
            lambda: ann.quote(text),
            lambda: ann.history(name),
            lambda: ann.budget(name),
            lambda: ann.describe(name),
            ann.datasets,
            lambda: client.ask(count(name)),
            lambda: publish(cluster),
        ):
            with pytest.raises(LedgerFault, match="apex ledger resume"):
                call()
        assert client.budget(name).spent == first.epsilon
        with cluster.owner() as admin:
            for stated, cause in (
                ({name: "0.2"}, "too low"),
                ({name: "-1", idle: "0"}, "is a number"),
            ):
                with pytest.raises(InvalidInput, match=cause):
                    admin.resume(stated)
        stated = [f"--spent={each}" for each in (f"{name}=0.21", f"{idle}=0", f"{later}=0.11")]
        assert cluster.apex("ledger", "resume", *stated).returncode == 0
        assert cluster.apex("ledger", "resume", *stated).returncode == 2

        assert client.budget(name).spent == pytest.approx(first.epsilon + 0.21)
        assert ann.ask(text, request_id="first").bins == first.bins
        assert ann.ask(count(name)).bins
        publish(cluster, name=later, epsilon=0.15)
        for dataset in (name, later):
            with pytest.raises(QueryDenied):
                client.ask(count(dataset))
        assert states(client, name) == ["settled", "declared", "settled", "denied"]
    assert cluster.apex("ledger", "verify").returncode == 0


def test_a_ledger_rolled_back_by_copying_is_noticed_even_after_a_restart(own_cluster):
    cluster = own_cluster
    name, old = publish(cluster), cluster.home.ledger.read_bytes()
    with cluster.client() as client:
        client.ask(count(name))
        cluster.kill("analyzer")
        cluster.kill("data")
        cluster.home.ledger.write_bytes(old)
        cluster.start("analyzer", "data")
        with pytest.raises(LedgerFault, match="restored from an earlier copy"):
            client.ask(count(name))
        with cluster.owner() as admin:
            admin.resume({name: "0.5"})
        answer = client.ask(count(name))
        assert answer.budget.spent == pytest.approx(0.5 + answer.epsilon)


def test_a_lost_table_folder_costs_nothing_and_forgets_nothing(services, owner):
    name = publish(services)
    spent = owner.ask(count(name)).budget.spent
    services.kill("data")
    shutil.rmtree(services.home.tables)
    for _ in range(2):
        services.stop("data")
        services.start("data")
        with pytest.raises(ApexError, match="must add it again"):
            owner.ask(count(name))
    publish(services, name=name)
    assert owner.ask(count(name)).budget.spent == 2 * spent
