"""Logs as JSON lines. No field may depend on rows, so none holds a duration or a real charge."""

import json
import logging
import os
import threading
import time
import traceback
from collections import Counter
from contextvars import ContextVar
from datetime import UTC, datetime
from io import TextIOWrapper
from logging.handlers import RotatingFileHandler
from pathlib import Path

from apexdp._common.files import private_folder

# The request that this thread is serving. Calls to other services carry it on.
request_id: ContextVar[str] = ContextVar("request_id", default="")

_MOST_BYTES = 2**24

_logger = logging.getLogger("apexdp")
_logger.addHandler(logging.NullHandler())


class _PrivateFiles(RotatingFileHandler):
    def _open(self) -> TextIOWrapper:
        """Called again after each rotation."""
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        return os.fdopen(descriptor, "a", encoding="utf-8")


def start(service: str, path: Path | None) -> None:
    """Log to a file of bounded size, or else to standard error."""
    handler: logging.Handler = logging.StreamHandler()
    if path is not None:
        private_folder(path.parent)
        handler = _PrivateFiles(path, maxBytes=_MOST_BYTES, backupCount=3)
    handler.setFormatter(logging.Formatter(f'{{"service": "{service}", %(message)s'))
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = logging.raiseExceptions = False


def log(event: str, **fields: object) -> None:
    line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event}
    if request_id.get():
        line["request_id"] = request_id.get()
    _logger.info("%s", json.dumps(line | fields)[1:])


class Throttle:
    """Allows so many log lines of each kind in a minute."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._lines: Counter[str] = Counter()
        self._since = time.monotonic()
        self._lock = threading.Lock()

    def allows(self, kind: str) -> bool:
        with self._lock:
            if (now := time.monotonic()) - self._since >= 60:
                self._lines, self._since = Counter(), now
            self._lines[kind] += 1
            return self._lines[kind] <= self._most


def log_failure(error: BaseException) -> None:
    """Log an exception's type and place. Its text is left out, as it can quote a private cell."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    log("failure", kind=type(error).__name__, place=f"{Path(frame.filename).name}:{frame.lineno}")
