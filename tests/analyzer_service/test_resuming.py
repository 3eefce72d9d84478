"""What a restored ledger charges when it is resumed, using the data service's real run log."""

import errno
import itertools
import json
import os
import shutil
from collections import Counter
from contextlib import closing, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analyzer_service.api.owner import OwnerServicer
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger import analysts, datasets
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.recovery.rollback_check import open_ledger
from analyzer_service.ledger.recovery.verification import verify
from analyzer_service.ledger.revocations import Revocations
from analyzer_service.ledger.storage import store
from apexdp import ApexError, InvalidInput, Unauthenticated
from apexdp._errors import LedgerFault, PlanRefused, Unavailable, Unreachable
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2, owner_pb2
from data_service.privacy.recovery import run_log
from data_service.privacy.recovery.rollback_check import RollbackCheck
from data_service.privacy.recovery.run_log import RunLog
from tests.compiling import bin_query, schema
from tests.inline import Inline

ROWS = [({"x": 1}, 1000)]
PERSON = {"id": "Who", "max_rows": 2}


def open_run_log(folder):
    return RunLog(folder / "reservations", RollbackCheck(folder / "witness"))


class Home(Inline):
    """An analyzer with a run log, backups and restores. The next run fails with `failure`."""

    def __init__(self, folder):
        self.folder, self.run_log = folder, open_run_log(folder)
        self.failure, self.during_run, self.current = None, None, {}
        self.last_entry = 0
        self.lost = Counter()  # by payer: the true sum of the reservations that read rows
        self._names = itertools.count()
        super().__init__(folder / "ledger")
        self.restart()

    def add(self, name="t", epsilon="1000", **settings):
        dataset = schema(x="integer")
        dataset.columns[0].min.integer, dataset.columns[0].max.integer = 0, 3
        dataset.MergeFrom(type(dataset)(name=name, **settings))
        self.publish(dataset, ROWS, epsilon, {"Ann": "500"})
        self.current[name] = list(self.tables)[-1]

    def spend(self, name="t", analyst="", error=30):
        """Ask a new query that reads every row."""
        text = bin_query(f"x < {9 + next(self._names)}", f"ERROR {error}", name)
        return self.ask(text, analyst, independent=True).answer

    def back_up(self):
        """A plain copy, so that it can also be put back without `restore`."""
        return shutil.copy(self.path, self.folder / f"backup{next(self._names)}")

    def restore(self, backup, *, silently=False):
        self.ledger.close()
        shutil.copy(backup, self.path)
        self.restart(held=not silently)

    def restart(self, *, held=False):
        self.ledger.close()
        if held:
            with closing(store.connect(self.path)) as db:
                backups.hold(db)
        self.run_log = open_run_log(self.folder)
        self.serve(open_ledger(self.path, self))

    def resume(self, **stated):
        request = owner_pb2.ResumeLedgerRequest(spent_since={k: str(v) for k, v in stated.items()})
        reply = OwnerServicer(self.ledger, self, Overruns()).ResumeLedger(request, None)
        verify(self.path, answers=True, regions=True)
        return {each.dataset: each for each in reply.bookings}

    def status(self, bookmark=None):
        record = self.run_log.after(bookmark)
        return data_pb2.GetStatusResponse(
            record=record, table_ids=self.current.values(), last_entry=self.last_entry
        )

    def run(self, request, timeout):
        failure, self.failure = self.failure, None
        if self.during_run:
            self.during_run()
        if failure is Unreachable:
            raise Unreachable("It was never sent.")
        with self.run_log.recorded(request):
            self.last_entry = max(self.last_entry, request.entry)
            if failure is PlanRefused:
                raise PlanRefused("No row was read.")
            for payer in {"", request.caller}:
                self.lost[payer] += Epsilon.parse(request.reserved.decimal).units
            if failure:
                raise Unavailable("The reply was lost.")
            return super().run(request, timeout)


@pytest.fixture
def home(tmp_path):
    made = Home(tmp_path)
    yield made
    made.ledger.close()


events = st.lists(
    st.tuples(
        st.just("ask"),
        st.sampled_from(["", "ann"]),
        st.sampled_from([None, None, None, PlanRefused, Unreachable, Unavailable]),
        st.booleans(),
    )
    | st.tuples(st.just("restore"), st.integers(0, 9), st.booleans())
    | st.just(("back up",)),
    min_size=8,
    max_size=30,
)


@settings(max_examples=40)
@given(events)
def test_after_any_backups_and_restores_the_ledger_has_what_was_lost(
    tmp_path_factory, monkeypatch, history
):
    monkeypatch.setattr(run_log, "_PAGE", 2)
    monkeypatch.setattr("analyzer_service.ledger.recovery.rollback_check._RUNS_BEHIND", 2)
    home = Home(tmp_path_factory.mktemp("home"))
    home.add(regions=False)
    copies, unused = [home.back_up()], 0
    for kind, *details in history:
        if kind == "ask":
            analyst, failure, in_flight = details
            home.failure = failure
            home.during_run = (lambda: copies.append(home.back_up())) if in_flight else None
            with suppress(ApexError):
                home.spend(analyst=analyst)
            # A backup forfeits a reservation that is open, even if its run then reads no row.
            unused += in_flight and failure in (PlanRefused, Unreachable)
        elif kind == "back up":
            copies.append(home.back_up())
        else:
            home.restore(copies[details[0] % len(copies)], silently=details[1])
            # A copy that was put back without `restore` is not put on hold if it lacks nothing.
            with suppress(InvalidInput):
                home.resume()
        for payer in ("", "ann"):
            assert 0 <= home.spent("t", payer).units - home.lost[payer] <= unused * 0.11e18
    home.ledger.close()


def test_both_measurements_and_a_tightening_are_charged_for_what_they_reserved(home):
    home.add()
    home.ask(bin_query("x = 1", "ERROR 30"))
    backup = home.back_up()
    home.ask(bin_query("x = 1", "ERROR 20"))
    home.ask("SELECT SUM(x) FROM t GROUP BY x HAVING COUNT(*) > 500 ERROR 90", "ann", "laplace")
    spent = [home.spent("t", payer) for payer in ("", "ann")]
    home.restore(backup)
    charged = home.resume()["t"]
    assert [home.spent("t", payer) for payer in ("", "ann")] == spent
    assert (charged.runs, dict(charged.analysts)) == (3, {"Ann": float(spent[1])})


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_a_stated_figure_may_be_higher_than_the_run_log_but_not_lower(home, delta):
    home.add(delta=delta)
    before, backup = home.spend().epsilon, home.back_up()
    home.spend()
    rise = home.budget("t").spent - before
    home.restore(backup)
    for stated, cause in (({"t": rise * 0.99}, "too low"), ({"tt": 9}, "Did you mean 't'")):
        with pytest.raises(InvalidInput, match=cause):
            home.resume(**stated)
    assert home.resume(t=rise)["t"].epsilon == pytest.approx(rise)
    home.restore(backup)
    home.resume(T=0.5)
    assert home.budget("t").spent == pytest.approx(before + 0.5)


@pytest.mark.parametrize("in_backup", [False, True], ids=["added since", "changed since"])
@pytest.mark.parametrize(
    "guarantee", [{"delta": 1e-6}, {"person": PERSON}], ids=["delta", "person"]
)
def test_spending_keeps_the_guarantee_that_it_was_counted_for(home, guarantee, in_backup):
    if in_backup:
        home.add()
    backup = home.back_up()
    home.add(**guarantee)
    home.spend(analyst="ann")
    before = home.budget("t"), home.budget("t", "ann")
    home.restore(backup)
    assert "add it again" in home.resume()["t"].notes[0]
    with pytest.raises(InvalidInput, match="cannot be added"):
        home.add()
    home.add(**guarantee)
    assert (home.budget("t"), home.budget("t", "ann")) == before


def test_losses_of_two_guarantees_leave_no_budget(home):
    """The run log is lost, so the second dataset is added without knowing of the first."""
    home.add()
    empty = home.back_up()
    home.spend()
    pure = home.back_up()
    (home.folder / "reservations").unlink()
    home.last_entry = 0
    home.restore(empty, silently=True)
    home.add(delta=1e-6)
    home.spend()
    home.restore(pure)
    assert "cannot be added up" in home.resume(t=0)["t"].notes[0]
    assert home.budget("t").remaining == 0


def test_more_than_the_budget_can_be_charged_without_forcing_a_raise(home):
    backup = home.back_up()
    home.add(epsilon="0.15")
    for x in range(3):
        home.ask(bin_query(f"x = {x}", "ERROR 30"))
    home.restore(backup)
    home.resume()
    for _ in range(2):
        home.add(epsilon="0.15")
    assert home.ask(bin_query("x = 3", "ERROR 9999")).HasField("denial")


def removed(path):
    path.unlink()


def scribbled(path):
    path.write_bytes(path.read_bytes()[:-9] + b"scribble\n")


def shortened(path):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))


def zeroed(path):
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))


@pytest.mark.parametrize("damage", [removed, scribbled, shortened, zeroed])
def test_a_gap_in_the_run_log_must_be_stated_and_the_rest_is_added(home, damage):
    home.add()
    backup = home.back_up()
    home.spend()
    damage(home.folder / "reservations")
    home.restart()
    recorded = home.spend().epsilon
    later = home.back_up()
    home.spend()
    home.restore(backup)
    with pytest.raises(InvalidInput, match=r"does not cover all the time.* on t,"):
        home.resume()
    with pytest.raises(InvalidInput, match="Did you mean 't'"):
        home.resume(t=1, tt=1)
    assert home.resume(t=0.25)["t"].epsilon == pytest.approx(0.25 + 2 * recorded)
    if damage is removed:  # a backup from after the gap needs no figure
        home.restore(later)
        assert home.resume()["t"].epsilon == recorded


def test_the_loss_of_only_a_second_measurement_is_a_gap(home):
    home.add()
    backup = home.back_up()
    home.ask("SELECT SUM(x) FROM t GROUP BY x HAVING COUNT(*) > 500 ERROR 90", "ann", "laplace")
    shortened(home.folder / "reservations")
    home.restore(backup)
    with pytest.raises(InvalidInput, match="does not cover all the time"):
        home.resume()


def test_an_older_run_log_is_no_evidence_even_after_a_new_one_has_begun(home):
    home.add()
    home.spend()
    backup, path = home.back_up(), home.folder / "reservations"
    older = path.read_bytes()
    home.spend()
    path.unlink()
    home.restore(backup)
    path.write_bytes(older)
    home.restart()
    with pytest.raises(InvalidInput, match="does not cover all the time"):
        home.resume()


@pytest.mark.parametrize("put_back", [shutil.copy, shutil.move])
def test_an_older_run_log_that_is_put_back_under_a_running_service_is_a_gap(home, put_back):
    home.add()
    backup, path = home.back_up(), home.folder / "reservations"
    older = shutil.copy(path, home.folder / "older")
    home.spend()
    put_back(older, path)
    assert not home.run_log.after(f"0:{json.loads(path.read_text()[9:])['id']}").whole
    recorded = home.spend().epsilon
    home.restore(backup)
    assert home.resume(t=0.25)["t"].epsilon == pytest.approx(0.25 + recorded)


def test_a_longer_run_log_that_is_put_back_under_a_running_service_is_kept(home):
    home.add()
    backup = home.back_up()
    older = {
        path: path.read_bytes() for path in (home.folder / "reservations", home.folder / "witness")
    }
    price = home.spend().epsilon
    complete = (home.folder / "reservations").read_bytes()
    for path, content in older.items():
        path.write_bytes(content)
    home.restore(backup)
    (home.folder / "reservations").write_bytes(complete)
    assert home.resume()["t"].epsilon == price


def test_a_run_log_without_its_rollback_check_is_not_taken_as_complete(home):
    home.add()
    backup = home.back_up()
    home.spend()
    shortened(home.folder / "reservations")
    (home.folder / "witness").unlink()
    home.restore(backup)
    with pytest.raises(InvalidInput, match="does not cover all the time"):
        home.resume()


def test_a_gap_is_marked_once(home):
    home.add()
    home.spend()
    shortened(home.folder / "reservations")
    home.restart()
    price, backup = home.spend().epsilon, home.back_up()
    home.restart()
    home.spend()
    home.restore(backup)
    assert home.resume()["t"].epsilon == price


def test_under_delta_a_true_figure_for_a_late_gap_charges_enough(home):
    home.add(delta=1e-6)
    backup = home.back_up()
    for _ in range(4):
        home.spend()
    before = home.budget("t")
    home.spend()
    after = home.budget("t")
    scribbled(home.folder / "reservations")
    home.restore(backup)
    home.resume(t=after.spent - before.spent)
    assert home.budget("t").rho_spent == pytest.approx(after.rho_spent)


def test_a_figure_for_a_misspelt_name_is_shown_when_a_new_name_is_added(home):
    backup = home.back_up()
    home.add()
    removed(home.folder / "reservations")
    home.restore(backup)
    home.resume(tt=0.83)
    with home.ledger.writing() as db:
        (note,) = datasets.publish(db, schema(x="integer"), "0" * 32, Epsilon.budget("1"))
    assert "0.83 was stated for 'tt'" in note


def test_zero_may_be_stated_for_a_later_dataset_that_was_never_queried(home):
    home.add()
    backup = home.back_up()
    home.add("u")
    home.restore(backup)
    assert list(home.resume(t=0, u=0)) == ["t"]


def test_a_budget_can_be_lowered_before_resuming_but_not_raised(home):
    home.add(epsilon="3")
    home.restore(home.back_up())
    owner = OwnerServicer(home.ledger, home, Overruns())
    with pytest.raises(LedgerFault, match="apex ledger resume"):
        owner.SetBudget(owner_pb2.SetBudgetRequest(dataset="t", epsilon="4"), None)
    owner.SetBudget(owner_pb2.SetBudgetRequest(dataset="t", epsilon="0.2"), None)
    home.resume()
    assert home.budget("t").total == 0.2


def test_a_backup_holds_a_revocation_that_the_ledger_had_no_room_for(home):
    home.add()
    with home.ledger.writing() as db:
        token = analysts.add(db, "Bob", "t", Epsilon.budget("1"))
    with home.ledger.reading() as db:
        db.execute("PRAGMA query_only = ON")
    Revocations(home.ledger).revoke("Bob")
    backups.back_up(home.path, backup := home.folder / "elsewhere" / "backup")
    with closing(store.connect(backup)) as db, pytest.raises(Unauthenticated):
        analysts.authenticate(db, token)


def test_what_is_stated_for_a_gap_covers_every_region(home):
    """Queries about other rows, lost with the run log, may have left `spent` unchanged."""
    home.add()
    price = home.ask(bin_query("x = 0", "ERROR 30")).answer.epsilon
    removed(home.folder / "reservations")
    home.restore(home.back_up())
    home.resume(t=0)
    assert home.ask(bin_query("x = 1", "ERROR 30")).budget.spent == pytest.approx(2 * price)


def test_a_restore_that_lacks_nothing_costs_nothing(home):
    home.add()
    price = home.ask(bin_query("x = 0", "ERROR 30")).answer.epsilon
    home.restore(home.back_up())
    assert home.resume()["t"].epsilon == 0
    assert home.ask(bin_query("x = 1", "ERROR 30")).budget.spent == price


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_a_dataset_that_only_the_owner_knows_of_is_charged_in_its_own_unit(home, delta):
    backup = home.back_up()
    home.add(delta=delta)
    removed(home.folder / "reservations")
    home.restore(backup)
    with pytest.raises(InvalidInput, match="datasets that the backup lacks: 1"):
        home.resume()
    assert "check the spelling" in home.resume(t=0.83)["t"].notes[0]
    for _ in range(2):
        home.add(epsilon="1", delta=delta)
        assert home.budget("t").spent == pytest.approx(0.83)


def test_an_older_copy_is_held_even_if_it_has_as_many_entries(home):
    home.add()
    first = home.back_up()
    for _ in range(3):
        home.ask(bin_query("x = 1", "ERROR 0.001 CONFIDENCE 0.9", "t"), "ann")
    second = home.back_up()
    home.restore(first)
    home.resume()
    home.spend()
    home.restore(second, silently=True)
    with pytest.raises(LedgerFault, match="apex ledger resume"):
        home.spend()


def test_a_line_that_a_crash_cut_short_is_no_gap_and_spoils_no_later_one(home):
    home.add()
    backup, path = home.back_up(), home.folder / "reservations"
    price = home.spend().epsilon
    line = path.read_bytes().splitlines()[-1]
    for torn in (line[:1], line[:40], line, bytes(4096)):
        path.write_bytes(path.read_bytes() + torn)
        home.restart()
        home.spend()
    home.restore(backup)
    assert home.resume()["t"].epsilon == pytest.approx(5 * price)


def test_a_run_is_synced_once_and_before_it_starts(tmp_path, monkeypatch):
    record, events = open_run_log(tmp_path), []
    monkeypatch.setattr(run_log, "sync_open", lambda file: events.append(os.fstat(file).st_size))
    with record.recorded(data_pb2.RunPlanRequest(dataset="t")):
        events.append("run")
    assert events == [(tmp_path / "reservations").stat().st_size, "run"]


def test_a_run_whose_line_could_not_be_synced_is_not_in_the_run_log(tmp_path, monkeypatch):
    def failing(_):
        raise OSError(errno.EIO, "Input/output error")

    record = open_run_log(tmp_path)
    bookmark = record.after("").bookmark
    monkeypatch.setattr(run_log, "sync_open", failing)
    with pytest.raises(PlanRefused, match="check its disk"):
        record.recorded(data_pb2.RunPlanRequest(dataset="t")).__enter__()
    page = record.after(bookmark)
    assert (page.whole, list(page.runs)) == (True, [])
