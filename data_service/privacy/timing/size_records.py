"""Each table's sizes, kept in a file beside the table so that queries need not measure them.

Measuring reads the rows, so the time that it takes is private. When a table must be measured again,
a background thread does it, and queries use the older sizes meanwhile.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import TypeAlias

from apexdp._common.files import open_private
from apexdp._common.limits import MAX_LOAD_SECONDS, MAX_QUEUE_SECONDS
from apexdp._errors import PlanRefused
from apexdp._services.logs import log, log_failure
from apexdp.v1 import source_pb2
from data_service.engines.catalog import UNAVAILABLE, Catalog
from data_service.privacy.timing.sizes import Sizes, measure
from data_service.privacy.timing.speed import DatabaseSpeed

_SPEED_LIFETIME = 3600  # seconds for which a database's measured speed is reused for its tables
_RETRY_SECONDS = 600  # the least time between attempts to measure a table again

# Given a table's older sizes, if any, returns the context that pads the time of measuring it.
Padding: TypeAlias = Callable[[Sizes | None], AbstractContextManager[object]]


class SizeRecords:
    """The sizes of all tables, cached in memory and on disk, and measured again when stale."""

    def __init__(self, tables: Catalog) -> None:
        self._tables = tables
        self._known: dict[str, Sizes] = {}
        self._speeds: dict[str, tuple[DatabaseSpeed, float]] = {}  # by url, with when measured
        self._measuring: dict[str, Future[None]] = {}
        self._tried_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def add(self, table_id: str, report: source_pb2.LoadReport) -> Sizes:
        """Measure a table that was just added, and store its sizes. `report` is from loading it."""
        outside = {column.name: column.outside for column in report.columns}
        self._keep(table_id, sizes := self._measured(table_id, outside, new=True))
        return sizes

    def stored(self, table_id: str) -> Sizes | None:
        """A table's last measured sizes, or None, as for a table that an earlier release added."""
        if table_id not in self._known:
            with suppress(OSError, ValueError, TypeError):  # a damaged file is written again
                text = self._tables.sizes_path(table_id).read_text(encoding="utf-8")
                self._known[table_id] = Sizes.from_json(text)
        return self._known.get(table_id)

    def latest(self, table_id: str, lifetime: float, padding: Padding) -> Sizes:
        """A table's sizes. For a table in a database, they go stale after `lifetime` seconds.

        Stale sizes are returned at once, while new ones are measured in the background. Only if
        there are none does this wait, until the `padding` around the measuring has ended.
        """
        with self._lock:
            old = self.stored(table_id)
            stale = old and old.database and time.time() - old.measured_at > lifetime
            may_retry = time.time() - self._tried_at.get(table_id, 0) > _RETRY_SECONDS
            if (old is None or (stale and may_retry)) and table_id not in self._measuring:
                self._measuring[table_id] = Future()
                threading.Thread(
                    target=self._measure_again, args=(table_id, old, padding), daemon=True
                ).start()
            if old:
                return old
            measuring = self._measuring[table_id]
        if wait([measuring], MAX_QUEUE_SECONDS / 2).not_done:
            raise PlanRefused("The dataset's table is still being measured. Try later.")
        if (sizes := self.stored(table_id)) is None:
            raise PlanRefused(UNAVAILABLE)
        return sizes

    def _measure_again(self, table_id: str, old: Sizes | None, padding: Padding) -> None:
        """Measure a table and store its sizes. If that fails, the older sizes stay in use."""
        sizes = None
        try:
            with padding(old):
                sizes = self._measured(table_id, old.outside if old else {})
        except Exception as error:
            log("engine_unavailable", table=table_id)
            log_failure(error)
        with self._lock:
            # This is when the padding ended. When the work ended is private.
            self._tried_at[table_id] = time.time()
            try:
                if sizes and table_id in self._tables.ids():
                    self._keep(table_id, sizes)
            finally:
                self._measuring.pop(table_id).set_result(None)

    def _measured(self, table_id: str, outside: dict[str, int], *, new: bool = False) -> Sizes:
        """Measure a table, reusing its database's speed if that was measured recently."""
        url = self._tables.described(table_id).url
        speed, at = self._speeds.get(url, (None, 0.0))
        recent = speed if time.time() - at < _SPEED_LIFETIME else None
        with self._tables.opened(table_id) as table:
            sizes = measure(table, time.monotonic() + MAX_LOAD_SECONDS, recent)
        # Analysts see a new dataset appear when measuring ends. They can also tell when its sizes
        # go stale, so counting that from the start would reveal how long measuring took.
        if new:
            sizes = replace(sizes, measured_at=time.time())
        if sizes.database and not recent:
            self._speeds[url] = sizes.database, sizes.measured_at
        return replace(sizes, outside=outside)

    def _keep(self, table_id: str, sizes: Sizes) -> None:
        self._known[table_id] = sizes
        # If the file cannot be written, the sizes are measured again after the next start.
        with suppress(OSError), open_private(self._tables.sizes_path(table_id)) as file:
            file.truncate()
            file.write(sizes.to_json())
