"""The run log: a durable list of what was reserved for every run of a plan.

A ledger that is restored from a backup uses it to charge the runs that the backup lacks.

The log is an append-only file. Each line is a checksum and a `RecordedRun` as JSON, except for the
first line, which says when the log began, and for lines that mark a gap, where runs may be missing.
The log holds no answer and no real charge. A bookmark is a position in it: the offset and the
random id of a line that has been synced to disk.

It lists runs and not totals, because totals cannot tell which runs a backup has paid for already.
Some were in progress when the backup was made, and a ledger that is restored twice has two
different histories.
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

_PAGE = 5000  # the most runs that `RunLog.after` returns at once


class RunLog:
    """The run log's file: appends each run before it starts, and reads the runs back in pages."""

    def __init__(self, path: Path, rollback_check: RollbackCheck) -> None:
        self._path = path
        self._rollback_check = rollback_check
        self._lock = threading.RLock()
        self._open()

    def _open(self) -> None:
        """Open the file and find its end. Mark a gap if it was cut short or is a different copy."""
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        # A crash can leave half a line. Its run never started, so it is dropped.
        with self._path.open("rb") as lines:
            self._end = sum(len(line) for line in lines if line.endswith(b"\n"))
        os.ftruncate(self._file, self._end)
        if not self._end:
            began = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
            self._append({"id": secrets.token_hex(8), "began": began}, synced=True)
        elif not self._holds(self._rollback_check.bookmark):
            self._append({"id": secrets.token_hex(8), "gap": True}, synced=True)
        sync_open(self._file)
        sync(self._path.parent)

    def _reopen_if_replaced(self) -> None:
        """Open the file again if something else has changed it, such as an owner restoring it."""
        with self._lock:
            with suppress(FileNotFoundError):
                opened = os.fstat(self._file)
                same = os.path.samestat(opened, self._path.stat()) and opened.st_size == self._end
                if same and self._holds(self._rollback_check.bookmark):
                    return
            replaced = self._file
            try:
                self._open()
            finally:
                if self._file != replaced:
                    os.close(replaced)

    @contextmanager
    def recorded(self, request: data_pb2.RunPlanRequest) -> Iterator[None]:
        """Write a run's reservation to disk, and then let the block run it.

        If it cannot be written, the run is refused. If the block raises `PlanRefused`, no row was
        read, so a second line cancels the first.
        """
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
            with suppress(OSError):  # if this line is lost, a restore only charges too much
                self._append({"id": run["id"], "refused": True}, synced=False)
            raise

    def after(self, bookmark: str) -> data_pb2.RunRecord:
        """A page of the runs after a bookmark.

        If the bookmark is not in this log, the page starts at the log's beginning. Its `whole` is
        false in that case, and also if the page has a gap or a damaged line.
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
        """Whether the line that a bookmark names is undamaged and at its offset."""
        offset, _, line_id = bookmark.partition(":")
        if not (offset.isdecimal() and int(offset) < self._end):
            return False
        with self._path.open("rb") as file:
            file.seek(int(offset))
            return _parsed(file.readline()).get("id") == line_id

    def _append(self, fields: dict[str, Any], *, synced: bool) -> None:
        """Append one line. If the write fails, what was written of it is removed."""
        text = json.dumps(fields).encode()
        line = b"%08x %b\n" % (zlib.crc32(text), text)
        with self._lock:
            # in case removing an earlier failed write failed too
            os.ftruncate(self._file, self._end)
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
                self._rollback_check.record_line(f"{self._end}:{fields['id']}")
            self._end += len(line)


def _parsed(line: bytes) -> dict[str, Any]:
    """A line's fields, or an empty dict if the line is damaged."""
    checksum, _, text = line.removesuffix(b"\n").partition(b" ")
    return dict(json.loads(text)) if text and checksum == b"%08x" % zlib.crc32(text) else {}
