"""Each table's sizes, kept in a file beside it so that no query has to measure them.

Measuring reads the rows, so how long it takes is private. It runs in a thread of its own, and
queries use the older sizes meanwhile.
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

_SPEED_LIFETIME = 3600  # seconds for which a database's measured speed serves its other tables too
_RETRY_SECONDS = 600  # between tries to measure a table again

# Gives the block in which a table is measured, from its older sizes if it has any.
Padding: TypeAlias = Callable[[Sizes | None], AbstractContextManager[object]]


class SizeRecords:
    def __init__(self, tables: Catalog) -> None:
        self._tables = tables
        self._known: dict[str, Sizes] = {}
        self._speeds: dict[str, tuple[DatabaseSpeed, float]] = {}  # by url, with when measured
        self._measuring: dict[str, Future[None]] = {}
        self._tried_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def add(self, table_id: str, report: source_pb2.LoadReport) -> Sizes:
        """Measure a table that was just added. `report` is what adding it found."""
        outside = {column.name: column.outside for column in report.columns}
        self._keep(table_id, sizes := self._measured(table_id, outside, new=True))
        return sizes

    def stored(self, table_id: str) -> Sizes | None:
        """The sizes as they were last measured. A table of an earlier release has none."""
        if table_id not in self._known:
            with suppress(OSError, ValueError, TypeError):  # a damaged file is written again
                text = self._tables.sizes_path(table_id).read_text(encoding="utf-8")
                self._known[table_id] = Sizes.from_json(text)
        return self._known.get(table_id)

    def latest(self, table_id: str, lifetime: float, padding: Padding) -> Sizes:
        """The table's sizes. A database's are measured again after `lifetime` seconds.

        This waits only if there are none yet, until the `padding` around the measuring has ended.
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
        """If that fails, the older sizes go on serving."""
        sizes = None
        try:
            with padding(old):
                sizes = self._measured(table_id, old.outside if old else {})
        except Exception as error:
            log("engine_unavailable", table=table_id)
            log_failure(error)
        with self._lock:
            self._tried_at[table_id] = time.time()  # when the padding ended, not the work
            try:
                if sizes and table_id in self._tables.ids():
                    self._keep(table_id, sizes)
            finally:
                self._measuring.pop(table_id).set_result(None)

    def _measured(self, table_id: str, outside: dict[str, int], *, new: bool = False) -> Sizes:
        url = self._tables.described(table_id).url
        speed, at = self._speeds.get(url, (None, 0.0))
        recent = speed if time.time() - at < _SPEED_LIFETIME else None
        with self._tables.opened(table_id) as table:
            sizes = measure(table, time.monotonic() + MAX_LOAD_SECONDS, recent)
        if new:  # analysts see the dataset appear now, so the start would show how long this took
            sizes = replace(sizes, measured_at=time.time())
        if sizes.database and not recent:
            self._speeds[url] = sizes.database, sizes.measured_at
        return replace(sizes, outside=outside)

    def _keep(self, table_id: str, sizes: Sizes) -> None:
        self._known[table_id] = sizes
        # On a full disk, the next start measures them again.
        with suppress(OSError), open_private(self._tables.sizes_path(table_id)) as file:
            file.truncate()
            file.write(sizes.to_json())
