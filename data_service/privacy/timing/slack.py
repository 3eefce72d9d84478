"""Slack: a factor that lengthens an engine's padded times after overruns, as on a busy machine.

Analysts can see every overrun, so the factor reveals nothing new to them. It also makes each
further overrun harder to cause on purpose.
"""

import threading
import time

_STEP = 1.5  # each overrun after the first multiplies the padded times by this
_MOST_STEPS = 6
# One overrun is forgotten after this many runs that finish on time. So in the long term, about one
# run in this many can overrun without raising the factor.
_RUNS_PER_STEP = 2000
_SECONDS_PER_STEP = 3600  # one overrun is also forgotten after this long


class Slack:
    """One engine's recent overruns, and the factor that follows from them."""

    def __init__(self) -> None:
        self._overruns = 0.0  # those not yet forgotten, which happens gradually
        self._raised_at = self._lowered_at = time.monotonic()
        self._lock = threading.Lock()

    def factor(self) -> float:
        """The number, at least 1, by which padded times are currently multiplied."""
        with self._lock:
            now = time.monotonic()
            self._overruns = max(self._overruns - (now - self._lowered_at) / _SECONDS_PER_STEP, 0)
            self._lowered_at = now
            return float(_STEP ** max(self._overruns - 1, 0))

    def record_run(self, started: float, *, overran: bool) -> None:
        """Record whether a run overran. `started` is its reading of `time.monotonic`."""
        with self._lock:
            if not overran:
                self._overruns = max(self._overruns - 1 / _RUNS_PER_STEP, 0)
            elif started > self._raised_at:  # one stall that hits several runs counts once
                self._overruns = min(self._overruns + 1, _MOST_STEPS + 1)
                self._raised_at = time.monotonic()
