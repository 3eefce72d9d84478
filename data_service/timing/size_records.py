"""Each table's sizes, kept in a file beside it so that no query has to measure them."""

import threading
import time
from contextlib import suppress
from dataclasses import replace

from apexdp._errors import PlanRefused
from apexdp._files import open_private
from apexdp._limits import MAX_LOAD_SECONDS, MAX_QUEUE_SECONDS, MAX_RUN_SECONDS
from apexdp._logs import log
from apexdp.v1 import source_pb2
from data_service.engines.remote import EngineFault
from data_service.tables import UNAVAILABLE, Tables
from data_service.timing.sizes import Sizes, measure
from data_service.timing.speed import DatabaseSpeed

_SPEED_LIFETIME = 3600  # seconds for which a database's measured speed serves its other tables too


class SizeRecords:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._known: dict[str, Sizes] = {}
        self._speeds: dict[str, tuple[DatabaseSpeed, float]] = {}  # by url, with when measured
        self._measuring: dict[str, threading.Lock] = {}

    def add(self, table_id: str, report: source_pb2.LoadReport) -> Sizes:
        """Measure a table that was just added. `report` is what adding it found."""
        outside = {column.name: column.outside for column in report.columns}
        return self._keep(table_id, self._measured(table_id, outside, MAX_LOAD_SECONDS))

    def current(self, table_id: str, lifetime: float) -> Sizes | None:
        """The sizes, or None if they are unknown, or a database's and over so many seconds old."""
        sizes = self._stored(table_id)
        stale = sizes and sizes.database and time.time() - sizes.measured_at > lifetime
        return None if stale else sizes

    def refresh(self, table_id: str, lifetime: float) -> Sizes:
        """As `current`, measuring the table if need be. If that fails, older sizes will do."""
        with self._measuring.setdefault(table_id, threading.Lock()):
            if sizes := self.current(table_id, lifetime):
                return sizes
            old = self._stored(table_id)
            seconds = MAX_RUN_SECONDS if old else MAX_QUEUE_SECONDS / 2
            try:
                sizes = self._measured(table_id, old.outside if old else {}, seconds)
            except (EngineFault, TimeoutError):
                log("engine_unavailable", table=table_id)
                if old is None:
                    raise PlanRefused(UNAVAILABLE) from None
                sizes = replace(old, measured_at=time.time())
            return self._keep(table_id, sizes)

    def _measured(self, table_id: str, outside: dict[str, int], seconds: float) -> Sizes:
        url = self._tables.described(table_id).url
        speed, at = self._speeds.get(url, (None, 0.0))
        recent = speed if time.time() - at < _SPEED_LIFETIME else None
        with self._tables.opened(table_id) as table:
            sizes = measure(table, time.monotonic() + seconds, recent)
        if sizes.database and not recent:
            self._speeds[url] = sizes.database, sizes.measured_at
        return replace(sizes, outside=outside)

    def _stored(self, table_id: str) -> Sizes | None:
        if table_id not in self._known:
            with suppress(OSError, ValueError, TypeError):  # a damaged file is written again
                text = self._tables.sizes_path(table_id).read_text(encoding="utf-8")
                self._known[table_id] = Sizes.from_json(text)
        return self._known.get(table_id)

    def _keep(self, table_id: str, sizes: Sizes) -> Sizes:
        self._known[table_id] = sizes
        # On a full disk, the next start measures them again.
        with suppress(OSError), open_private(self._tables.sizes_path(table_id)) as file:
            file.truncate()
            file.write(sizes.to_json())
        return sizes
