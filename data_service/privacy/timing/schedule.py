"""The queue of padded runs, and the clock that decides when each run's reply may be sent.

A run keeps its place for its whole padded time, however soon its work ends. So how long anyone
waits depends only on when the runs arrived and on their padded times, and not on the rows.

There are two lanes, so that a long run never holds up a short one. Short runs go one at a time, and
long runs two at a time beside them. Runs that are in progress together share the machine: while
there are n of them, each one uses up its padded time at 1 / n of the real rate.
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
    """The limits of one lane of the queue."""

    at_once: int  # how many runs may be in progress
    per_caller: int  # how many runs one caller may have queued, running or waiting to reply


_SHORT, _LONG = _Lane(at_once=1, per_caller=4), _Lane(at_once=2, per_caller=1)


class PaddedTime(NamedTuple):
    """How long a run is made to take."""

    seconds: float  # how long it keeps its place, if it has the machine to itself
    # The reply is sent this many seconds later still. That absorbs brief stalls of the system,
    # without holding up the next run.
    grace: float = 0


@dataclass(eq=False)
class TimeSlot:
    """One run's period of time on the machine. It has nothing to do with the slots of an axis.

    `started` and `ended` are readings of `time.monotonic`.
    """

    lane: _Lane | None  # None if it did not queue
    started: float
    left: float  # what remains of `PaddedTime.seconds`
    grace: float
    # Keep the processor busy until the slot ends, so that other calls cannot tell from their own
    # speed when the real work ended.
    keep_busy: bool = False
    ended: float | None = None  # when its padded time ran out
    overran: bool = False  # its work outlasted the padded time and the grace


class Schedule:
    """Admits runs to the machine, and keeps each one from returning before its padded time."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._open: list[TimeSlot] = []
        self._updated = time.monotonic()
        # A lane's lock is held by the run at the front of its queue.
        self._fronts = {lane: threading.Lock() for lane in (_SHORT, _LONG)}
        self._callers: dict[tuple[_Lane, str], threading.Semaphore] = {}

    @contextmanager
    def queued(self, caller: str, padded_time: Callable[[], PaddedTime]) -> Iterator[TimeSlot]:
        """Wait for a place in a lane, and then run the block as `padded` does.

        Each caller may have only a few runs in a lane, so that none can crowd out the others. A run
        that waits too long is refused. `padded_time` is called again when the wait ends, because
        overruns in the meantime may have changed it.
        """
        lane = _SHORT if padded_time().seconds <= _LONGEST_SHORT_SECONDS else _LONG
        give_up = time.monotonic() + MAX_QUEUE_SECONDS
        caller_limit = self._callers.setdefault(
            (lane, caller), threading.Semaphore(lane.per_caller)
        )
        with _holding(caller_limit, give_up):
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
    def padded(self, padded_time: PaddedTime) -> Iterator[TimeSlot]:
        """Run a block at once, and return or raise only when its padded time is up.

        If the work takes longer, the time is doubled until it is enough. So an overrun reveals only
        the number of doublings.
        """
        with self._changed:
            slot = self._start(None, padded_time)
        try:
            yield slot
        finally:
            self._hold(slot)

    @contextmanager
    def unpadded(self) -> Iterator[None]:
        """Run a block whose duration need not be hidden.

        It takes a share of the machine like any run, so padded runs get more time while it lasts.
        """
        with self._changed:
            slot = self._start(None, PaddedTime(math.inf))
        try:
            yield
        finally:
            with self._changed:
                self._update().remove(slot)
                self._changed.notify_all()

    def _start(self, lane: _Lane | None, padded_time: PaddedTime) -> TimeSlot:
        self._update()
        self._open.append(slot := TimeSlot(lane, self._updated, *padded_time))
        return slot

    def _hold(self, slot: TimeSlot) -> None:
        """Wait until a slot's reply may be sent. It is called when the slot's work has finished."""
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

    def _update(self) -> list[TimeSlot]:
        """Advance the clock to the present, and return the slots that are still open.

        A slot is recorded as ending at the moment when its time ran out, even if this is called
        later. So the schedule does not depend on when any thread happens to wake.
        """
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
        """The real seconds until the next slot ends, if no other starts or stops before then."""
        return min(slot.left for slot in self._open) * len(self._open)


@contextmanager
def _holding(lock: "threading.Lock | threading.Semaphore", give_up: float) -> Iterator[None]:
    """Hold a lock for a block. The run is refused if the lock is not free by the time `give_up`."""
    if not lock.acquire(timeout=max(give_up - time.monotonic(), 0)):
        raise PlanRefused(_BUSY)
    try:
        yield
    finally:
        lock.release()
