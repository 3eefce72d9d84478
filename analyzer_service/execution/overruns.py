"""Counts overruns, and pauses an analyst who causes too many.

The data service pads each run: it holds the reply until a time that was fixed in advance. An
overrun is a run that takes longer than that. The analyst can see it, and whether it happens can
depend on the rows. Honest queries overrun rarely, so someone whose queries overrun often is
probably looking for that signal.

The counts are kept in memory, so a restart of the analyzer resets them.
"""

import math
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field

from analyzer_service.ledger.accounts import OWNER
from apexdp._errors import PermissionDenied
from apexdp._services.logs import log
from apexdp._services.metrics import counter

PAUSE_AFTER = 10  # overruns that have not been forgiven
_PAUSE_SECONDS = 3600
# One overrun is forgiven for every 200 runs that finish on time, and one for every hour.
_FORGIVING_RUNS = 200
_FORGIVING_SECONDS = 3600

_OVERRUNS = counter("overruns", "Runs that took longer than their padded time.", "dataset")
_PAUSES = counter("pauses", "Times that an analyst was paused for overruns.", "dataset")


@dataclass
class _Record:
    """One analyst's overruns. `unforgiven` falls as time passes and as runs finish on time."""

    total: int = 0
    unforgiven: float = 0
    updated: float = field(default_factory=time.monotonic)
    paused_until: float = -math.inf


class Overruns:
    """Each analyst's recent overruns. Analysts are named by their keys in the ledger."""

    def __init__(self) -> None:
        self._records: defaultdict[str, _Record] = defaultdict(_Record)
        self._lock = threading.Lock()

    def record_run(self, analyst: str, dataset: str, *, overran: bool) -> None:
        """Count a finished run. An overrun alerts the owner, in the log and the metrics."""
        now = time.monotonic()
        with self._lock:
            record = self._records[analyst]
            forgiven = (now - record.updated) / _FORGIVING_SECONDS + (not overran) / _FORGIVING_RUNS
            record.unforgiven = max(record.unforgiven - forgiven, 0) + overran
            record.total, record.updated = record.total + overran, now
            pauses = overran and analyst != OWNER and math.ceil(record.unforgiven) >= PAUSE_AFTER
            if pauses:
                record.paused_until = now + _PAUSE_SECONDS
        if overran:
            _OVERRUNS.labels(dataset).inc()
            log("overrun", dataset=dataset, caller=analyst or "owner")
        if pauses:
            _PAUSES.labels(dataset).inc()
            log("analyst_paused", dataset=dataset, caller=analyst)

    def total(self, analyst: str) -> int:
        """How many of the analyst's runs have overrun."""
        with self._lock:
            return self._records[analyst].total

    def seconds_paused(self, analyst: str) -> float:
        """How much longer the analyst is paused, or 0."""
        with self._lock:
            return max(self._records[analyst].paused_until - time.monotonic(), 0)

    def require_not_paused(self, analyst: str) -> None:
        """Raise `PermissionDenied` if no new run may start for the analyst."""
        if seconds := self.seconds_paused(analyst):
            raise PermissionDenied(
                "Too many of your queries ran longer than planned, which could reveal something "
                f"about the rows. Queries that read rows are paused for {math.ceil(seconds / 60)} "
                "more minutes, and nothing was charged. The owner can end the pause sooner, by "
                "running `apex analyst add` for you again."
            )

    def forgive(self, analyst: str) -> None:
        """End the analyst's pause, and forgive all their overruns."""
        with self._lock:
            self._records[analyst] = _Record(self._records[analyst].total)
