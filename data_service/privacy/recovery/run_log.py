"""A durable record of what was reserved for every run, from which a restored ledger catches up.

It is a file that only grows. Each line is a checksum and a `RecordedRun` as JSON, except for the
first, which says when the record began, and any that marks a gap. It holds no answer and no real
charge.

It lists runs and not totals, because totals cannot tell which runs a backup has paid for already:
some were in flight when it was made, and a ledger that is restored twice has two histories.
"""

import json
import os
import secrets
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from apexdp._common.files import sync, sync_open
from apexdp._errors import PlanRefused
from apexdp._services.logs import log
from apexdp.v1 import data_pb2
from data_service.privacy.recovery.rollback_check import RollbackCheck

_PAGE = 5000  # runs


class RunLog:
    def __init__(self, path: Path, witness: RollbackCheck) -> None:
        self._path = path
        self._witness = witness
        self._lock = threading.RLock()
        self._open()

    def _open(self) -> None:
        """Find the record's end. Mark a gap if it was cut short, or is another copy."""
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        # A crash can leave half a line. Its run never started, so it is dropped.
        with self._path.open("rb") as lines:
            self._end = sum(len(line) for line in lines if line.endswith(b"\n"))
        os.ftruncate(self._file, self._end)
        if not self._end:
            began = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
            self._append({"id": secrets.token_hex(8), "began": began}, synced=True)
        elif not self._holds(self._witness.bookmark):
            self._append({"id": secrets.token_hex(8), "gap": True}, synced=True)
        sync_open(self._file)
        sync(self._path.parent)

    def _reopen_if_replaced(self) -> None:
        """The file can also be changed while the service runs, as by an owner who restores it."""
        with self._lock:
            with suppress(FileNotFoundError):
                opened = os.fstat(self._file)
                same = os.path.samestat(opened, self._path.stat()) and opened.st_size == self._end
                if same and self._holds(self._witness.bookmark):
                    return
            replaced = self._file
            try:
                self._open()
            finally:
                if self._file != replaced:
                    os.close(replaced)

    @contextmanager
    def recorded(self, request: data_pb2.RunPlanRequest) -> Iterator[None]:
        """Put a run's reservation on disk, and take it back if the run is refused."""
        run = {
            "id": secrets.token_hex(8),
            "entry": request.entry,
            "asked_at": request.asked_at,
            "dataset": request.dataset,
            "caller": request.caller,
            "reserved": request.reserved.decimal,
            "delta": request.delta,
            "person": request.person,
        }
        try:
            self._reopen_if_replaced()
            self._append(run, synced=True)
        except OSError as error:
            log("record_fault", cause=error.strerror)
            raise PlanRefused(
                f"The data service cannot record the query ({error.strerror}). Its owner must "
                "check its disk."
            ) from None
        try:
            yield
        except PlanRefused:
            with suppress(OSError):  # without this line, a restore only books too much
                self._append({"id": run["id"], "refused": True}, synced=False)
            raise

    def after(self, bookmark: str) -> data_pb2.RunRecord:
        """A page of the runs after a bookmark, or from the start if it is not this record's.

        A bookmark is the offset and the random id of a line that has been synced.
        """
        self._reopen_if_replaced()
        end, (offset, _, line_id) = self._end, bookmark.partition(":")
        with self._path.open("rb") as file:
            page = data_pb2.RunRecord(began=_parsed(file.readline()).get("began", ""))
            file.seek(int(offset or 0))
            if _parsed(file.readline()).get("id") == line_id:
                page.bookmark, page.whole = bookmark, True
            else:
                file.seek(0)
            while (start := file.tell()) < end and (line := file.readline()):
                if not (fields := _parsed(line)):
                    page.whole = False
                    continue
                if "gap" in fields:
                    page.whole = False
                elif "began" not in fields:
                    page.runs.add(**fields)
                if "refused" not in fields:
                    page.bookmark = f"{start}:{fields['id']}"
                    if len(page.runs) >= _PAGE:
                        page.more = True
                        break
        return page

    def _holds(self, bookmark: str) -> bool:
        """Whether the line that a bookmark names is whole, and in its place."""
        offset, _, line_id = bookmark.partition(":")
        if not (offset.isdecimal() and int(offset) < self._end):
            return False
        with self._path.open("rb") as file:
            file.seek(int(offset))
            return _parsed(file.readline()).get("id") == line_id

    def _append(self, fields: dict[str, Any], *, synced: bool) -> None:
        text = json.dumps(fields).encode()
        line = b"%08x %b\n" % (zlib.crc32(text), text)
        with self._lock:
            os.ftruncate(self._file, self._end)  # in case taking back a failed write failed too
            try:
                written = 0
                while written < len(line):
                    written += os.pwrite(self._file, line[written:], self._end + written)
                if synced:
                    sync_open(self._file)
            except OSError:
                os.ftruncate(self._file, self._end)
                raise
            if synced:
                self._witness.saw_line(f"{self._end}:{fields['id']}")
            self._end += len(line)


def _parsed(line: bytes) -> dict[str, Any]:
    """A line's fields, or none if it is damaged."""
    checksum, _, text = line.removesuffix(b"\n").partition(b" ")
    return dict(json.loads(text)) if text and checksum == b"%08x" % zlib.crc32(text) else {}
