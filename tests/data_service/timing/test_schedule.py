"""When padded blocks start and end. The clock here moves only when someone waits or works."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from apexdp._errors import PlanRefused
from data_service.privacy.timing import schedule as module
from data_service.privacy.timing import slack
from data_service.privacy.timing.schedule import PaddedTime, Schedule


class Clock:
    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(module, "time", clock := Clock())
    monkeypatch.setattr(slack, "time", clock)
    return clock


@pytest.fixture
def schedule(clock):
    made = Schedule()
    made._changed.wait = clock.sleep
    return made


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(
    ("work", "reply"), [(0, 1), (0.5, 1), (0.875, 1), (1.125, 2), (2, 2), (2.125, 4), (100, 128)]
)
def test_an_outcome_shows_at_its_time_or_at_a_doubling(clock, schedule, work, reply, fails):
    with suppress(KeyError), schedule.queued("ann", lambda: PaddedTime(0.75, 0.25)) as slot:
        clock.sleep(work)
        if fails:
            raise KeyError
    assert (clock.now, slot.overran) == (reply, reply > 1)


@pytest.mark.parametrize("work", [0, 1, 3])
def test_blocks_that_go_together_share_the_machine_however_soon_they_finish(clock, schedule, work):
    with schedule.queued("ann", lambda: PaddedTime(10)) as long:
        clock.sleep(1)
        with schedule.queued("bob", lambda: PaddedTime(0.5, 3)) as short:
            clock.sleep(work)
        assert (short.started, short.ended, clock.now) == (1, 2, 5)
    assert (clock.now, long.overran, short.overran) == (10.5, False, False)


def test_unpadded_work_gives_padded_runs_more_time(clock, schedule):
    with schedule.padded(PaddedTime(4)), schedule.unpadded():
        clock.sleep(2)
    assert clock.now == 5


@pytest.mark.parametrize("caller", ["ann", "third"])
def test_a_run_that_waits_too_long_is_refused(schedule, monkeypatch, caller):
    monkeypatch.setattr(module, "MAX_QUEUE_SECONDS", 0)
    with (
        schedule.queued("ann", lambda: PaddedTime(10)),
        schedule.queued("bob", lambda: PaddedTime(10)),
        pytest.raises(PlanRefused, match="busy"),
        schedule.queued(caller, lambda: PaddedTime(10)),
    ):
        pass


def test_short_runs_never_overlap_and_none_is_let_go_early():
    real = Schedule()

    def run(number):
        with real.queued(f"analyst{number % 3}", lambda: PaddedTime(0.01, 0.005)) as slot:
            slot.keep_busy = number % 2 == 0
        return slot.started, slot.ended, time.monotonic()

    with ThreadPoolExecutor(20) as pool:
        runs = sorted(pool.map(run, range(20)))
    assert all(
        ended - started >= 0.00999 and left >= ended + 0.00499 for started, ended, left in runs
    )
    assert all(runs[at][1] <= runs[at + 1][0] for at in range(19))


def test_one_callers_long_runs_leave_room_for_another(clock):
    real, started = Schedule(), []

    def run(caller):
        with real.queued(caller, lambda: PaddedTime(2)):
            started.append(caller)

    threads = [threading.Thread(target=run, args=[x], daemon=True) for x in ("ann", "ann", "bob")]
    for thread in threads:
        thread.start()
        thread.join(0.1)
    while len(started) < 2:
        time.sleep(0.01)
    assert sorted(started) == ["ann", "bob"]
    while any(thread.is_alive() for thread in threads):
        clock.sleep(1)
        with real.unpadded():  # which wakes those who wait
            time.sleep(0.01)
    assert started[2:] == ["ann"]


def test_slack_grows_with_overruns_and_shrinks_without(clock):
    given, factors = slack.Slack(), []
    for _ in range(9):
        clock.sleep(0.001)
        for _ in range(3):  # three runs in one stall
            given.record_run(clock.now, overran=True)
        factors.append(given.factor())
    assert factors == pytest.approx([1.5 ** min(step, 6) for step in range(9)], rel=1e-4)
    for _ in range(4000):
        given.record_run(clock.now, overran=False)
    assert given.factor() == pytest.approx(1.5**4, rel=1e-4)
    clock.sleep(4 * 3600)
    assert given.factor() == 1
