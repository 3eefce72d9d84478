"""The queue of padded runs, and the clock that says when each one's reply may leave.

A run holds its place for its padded time, however soon its work ends. So who waits for how long
follows only from when the runs came and from their padded times, and not from the rows.

Short runs go one at a time, and long ones two at a time beside them, so that no long run holds up
a short one. Runs that go together share the machine: with n of them, each one's time passes at
1 / n of the real rate.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from apexdp._common.limits import MAX_QUEUE_SECONDS
from apexdp._errors import PlanRefused

_LONGEST_SHORT_SECONDS = 1.0
_BUSY = "The data service is busy with other queries. Try later."


class _Lane(NamedTuple):
    at_once: int
    of_one_caller: int  # that are waiting in it, running, or waiting to reply


_SHORT, _LONG = _Lane(at_once=1, of_one_caller=4), _Lane(at_once=2, of_one_caller=1)


class PaddedTime(NamedTuple):
    """A run's padded time."""

    seconds: float  # for which it holds its place, if it has the machine to itself
    # The reply leaves so many seconds later. That allows for the system's hiccups, without holding
    # up the next run.
    grace: float = 0


@dataclass(eq=False)
class Slot:
    """One run's share of the machine. Times are readings of `time.monotonic`."""

    lane: _Lane | None
    started: float
    left: float  # of `PaddedTime.seconds`
    grace: float
    keep_busy: bool = False  # compute until the slot ends, as the work might have
    ended: float | None = None
    overran: bool = False


class Schedule:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._open: list[Slot] = []
        self._updated = time.monotonic()
        self._fronts = {lane: threading.Lock() for lane in (_SHORT, _LONG)}
        self._callers: dict[tuple[_Lane, str], threading.Semaphore] = {}

    @contextmanager
    def queued(self, caller: str, padded_time: Callable[[], PaddedTime]) -> Iterator[Slot]:
        """Wait for a turn, and then as `padded`. Callers take turns.

        `padded_time` is asked again when the turn comes, as earlier runs may have changed it.
        """
        lane = _SHORT if padded_time().seconds <= _LONGEST_SHORT_SECONDS else _LONG
        give_up = time.monotonic() + MAX_QUEUE_SECONDS
        own_turn = self._callers.setdefault((lane, caller), threading.Semaphore(lane.of_one_caller))
        with _holding(own_turn, give_up):
            with _holding(self._fronts[lane], give_up), self._changed:
                while sum(each.lane is lane for each in self._update()) >= lane.at_once:
                    if (left := give_up - time.monotonic()) <= 0:
                        raise PlanRefused(_BUSY)
                    self._changed.wait(min(self._until_next_end(), left))
                slot = self._start(lane, padded_time())
            try:
                yield slot
            finally:
                self._hold(slot)

    @contextmanager
    def padded(self, padded_time: PaddedTime) -> Iterator[Slot]:
        """A block that starts at once, and is left, even by an error, only when its time is up.

        If its work takes longer, it is left at the next doubling of that time.
        """
        with self._changed:
            slot = self._start(None, padded_time)
        try:
            yield slot
        finally:
            self._hold(slot)

    @contextmanager
    def unpadded(self) -> Iterator[None]:
        """A block whose time need not be hidden. Padded runs get more time while it lasts."""
        with self._changed:
            slot = self._start(None, PaddedTime(math.inf))
        try:
            yield
        finally:
            with self._changed:
                self._update().remove(slot)
                self._changed.notify_all()

    def _start(self, lane: _Lane | None, padded_time: PaddedTime) -> Slot:
        self._update()
        self._open.append(slot := Slot(lane, self._updated, *padded_time))
        return slot

    def _hold(self, slot: Slot) -> None:
        finished = time.monotonic()
        while slot.ended is None:
            with self._changed:
                if slot in self._update() and not slot.keep_busy:
                    self._changed.wait(self._until_next_end())
            if slot.keep_busy:
                sum(number * number for number in range(2000))
        allowed = slot.ended + slot.grace - slot.started
        while slot.started + allowed < finished:
            allowed, slot.overran = 2 * allowed, True
        time.sleep(max(slot.started + allowed - time.monotonic(), 0))

    def _update(self) -> list[Slot]:
        """The slots that are open now. The others ended when they were due, seen or not."""
        now = time.monotonic()
        while self._open:
            first = min(self._open, key=lambda slot: slot.left)
            passed = min(first.left, (now - self._updated) / len(self._open))
            self._updated += passed * len(self._open)
            for slot in self._open:
                slot.left -= passed
            if first.left > 0:
                break
            first.ended = self._updated
            self._open.remove(first)
        self._updated = now
        return self._open

    def _until_next_end(self) -> float:
        return min(slot.left for slot in self._open) * len(self._open)


@contextmanager
def _holding(lock: "threading.Lock | threading.Semaphore", give_up: float) -> Iterator[None]:
    if not lock.acquire(timeout=max(give_up - time.monotonic(), 0)):
        raise PlanRefused(_BUSY)
    try:
        yield
    finally:
        lock.release()
