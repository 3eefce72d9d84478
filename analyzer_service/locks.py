"""A lock for each key, so that calls with the same key run one at a time."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

from apexdp._common.limits import MAX_QUEUE_SECONDS
from apexdp._errors import RateLimited


class KeyedLocks:
    """A key's lock exists only while some thread holds it or waits for it."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()
        self._guard = threading.Lock()

    @contextmanager
    def hold(self, key: Hashable) -> Iterator[None]:
        """Hold a key's lock for a block. Waiting too long for it raises `RateLimited`."""
        with self._guard:
            lock = self._locks.setdefault(key, threading.Semaphore())
        if not lock.acquire(timeout=MAX_QUEUE_SECONDS):
            raise RateLimited("Your earlier requests are still running. Wait for them.")
        try:
            yield
        finally:
            lock.release()
