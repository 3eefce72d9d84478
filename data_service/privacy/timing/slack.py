"""Further time for an engine whose runs overrun, as they do on a busy machine.

Analysts see every overrun, so this tells them nothing new. It also makes each further overrun
harder to cause on purpose.
"""

import threading
import time

_STEP = 1.5  # times as long, for each overrun after the first
_MOST_STEPS = 6
# A step is taken back over so many runs on time, so about one run in this many overruns for long.
_RUNS_A_STEP = 2000
_SECONDS_A_STEP = 3600


class Slack:
    def __init__(self) -> None:
        self._overruns = 0.0  # that have not been taken back
        self._raised_at = self._lowered_at = time.monotonic()
        self._lock = threading.Lock()

    def factor(self) -> float:
        """How many times its usual time a run gets now."""
        with self._lock:
            now = time.monotonic()
            self._overruns = max(self._overruns - (now - self._lowered_at) / _SECONDS_A_STEP, 0)
            self._lowered_at = now
            return float(_STEP ** max(self._overruns - 1, 0))

    def record_run(self, started: float, *, overran: bool) -> None:
        """Count a run that started at this reading of `time.monotonic`."""
        with self._lock:
            if not overran:
                self._overruns = max(self._overruns - 1 / _RUNS_A_STEP, 0)
            elif started > self._raised_at:  # one stall that hits several runs counts once
                self._overruns = min(self._overruns + 1, _MOST_STEPS + 1)
                self._raised_at = time.monotonic()
