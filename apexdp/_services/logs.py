"""The services' logs, with one JSON object on each line.

No field may depend on private rows. So none holds a duration, or the amount actually charged.
"""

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

# The id of the request that this thread is serving. It is passed on in calls to other services.
request_id: ContextVar[str] = ContextVar("request_id", default="")

_MOST_BYTES = 2**24

_logger = logging.getLogger("apexdp")
_logger.addHandler(logging.NullHandler())


class _PrivateFiles(RotatingFileHandler):
    """A rotating log whose files only their owner can read."""

    def _open(self) -> TextIOWrapper:
        """Open the log file. The base class calls this again after each rotation."""
        descriptor = os.open(self.baseFilename, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        return os.fdopen(descriptor, "a", encoding="utf-8")


def start(service: str, path: Path | None) -> None:
    """Start logging to rotating files at `path`, or to standard error if it is None."""
    handler: logging.Handler = logging.StreamHandler()
    if path is not None:
        private_folder(path.parent)
        handler = _PrivateFiles(path, maxBytes=_MOST_BYTES, backupCount=3)
    handler.setFormatter(logging.Formatter(f'{{"service": "{service}", %(message)s'))
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = logging.raiseExceptions = False


def log(event: str, **fields: object) -> None:
    """Log one event with the time, the current request id and these fields."""
    line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event}
    if request_id.get():
        line["request_id"] = request_id.get()
    _logger.info("%s", json.dumps(line | fields)[1:])


class Throttle:
    """Limits the log to `most` lines of each kind in a minute."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._lines: Counter[str] = Counter()
        self._since = time.monotonic()
        self._lock = threading.Lock()

    def allows(self, kind: str) -> bool:
        """Count one line of this kind, and return whether it is within the limit."""
        with self._lock:
            if (now := time.monotonic()) - self._since >= 60:
                self._lines, self._since = Counter(), now
            self._lines[kind] += 1
            return self._lines[kind] <= self._most


def log_failure(error: BaseException) -> None:
    """Log an exception's type and source line, but not its text, which can quote private data."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    log("failure", kind=type(error).__name__, place=f"{Path(frame.filename).name}:{frame.lineno}")
