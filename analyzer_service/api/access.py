"""Who is calling, which calls they may make, and how many."""

import hmac
import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from analyzer_service.ledger import analysts
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.analysts import Holder
from analyzer_service.ledger.storage.store import Db, Store
from analyzer_service.locks import KeyedLocks
from apexdp._common.limits import MAX_CALLS, MAX_REQUEST
from apexdp._errors import PermissionDenied, RateLimited, Unavailable
from apexdp._services.guard import Receive

# The analyst's key, or OWNER. It has no default, so a call that skipped the gate fails.
caller: ContextVar[str] = ContextVar("caller")
_token: ContextVar[str] = ContextVar("token")

_ANALYSTS_SERVICE = "/apexdp.v1.AnalyzerService/"
_ASK = f"{_ANALYSTS_SERVICE}Ask"
_BURST_SECONDS = 10
_BODY_SECONDS = 20.0  # for a request's bytes to arrive, once it has its turn
_BEHIND_STALL_SECONDS = 0.25


def require_token(db: Db) -> None:
    """Raise `Unauthenticated` if the caller's token has been revoked since the call began."""
    if caller.get() != OWNER:
        analysts.authenticate(db, _token.get())


@dataclass
class _Load:
    credit: float
    running: int = 0
    held: int = 0  # bytes of the running requests
    since: float = field(default_factory=time.monotonic)
    stalled: float = -math.inf  # when a request last failed to arrive


class Access:
    def __init__(self, ledger: Store, owner_token: str, rate: float) -> None:
        self._ledger = ledger
        self._owner_token = owner_token
        self._rate = rate
        # Limits and turns are by holder, so a revoked token's calls are in nobody's way.
        self._loads: dict[Holder, _Load] = {}
        self._queues = KeyedLocks()
        self._lock = threading.Lock()

    @contextmanager
    def gate(self, method: str, token: str, receive: Receive) -> Iterator[str]:
        if hmac.compare_digest(token.encode(), self._owner_token.encode()):
            caller.set(OWNER)
            receive(_BODY_SECONDS)
            yield "owner"
            return
        arrived, holder = time.monotonic(), self._authenticate(token)
        if not method.startswith(_ANALYSTS_SERVICE):
            raise PermissionDenied("Only the owner may do this.")
        caller.set(holder.analyst)
        _token.set(token)
        with self._admitted(holder) as load, ExitStack() as turn:
            # Free calls of one kind queue, so an analyst's many never crowd out another's one.
            turn.enter_context(self._queues.hold((holder, method)))
            with self._holding(load, _received_size(receive, load, arrived)):
                if method == _ASK:  # questions arrive one by one, and then run side by side
                    turn.close()
                # A call can wait long, both for its turn and in its handler.
                self._authenticate(token)
                try:
                    yield holder.analyst
                finally:
                    self._authenticate(token)

    def _authenticate(self, token: str) -> Holder:
        with self._ledger.reading() as db:
            return analysts.authenticate(db, token)

    @contextmanager
    def _admitted(self, holder: Holder) -> Iterator[_Load]:
        burst = max(self._rate * _BURST_SECONDS, 1)
        with self._lock:
            load = self._loads.setdefault(holder, _Load(burst))
            now = time.monotonic()
            load.credit, load.since = min(load.credit + (now - load.since) * self._rate, burst), now
            if load.credit < 1 or load.running >= MAX_CALLS:
                raise RateLimited(
                    f"An analyst may make {self._rate:g} calls a second, and {MAX_CALLS} at once. "
                    "Slow down."
                )
            load.credit -= 1
            load.running += 1
        try:
            yield load
        finally:
            with self._lock:
                load.running -= 1

    @contextmanager
    def _holding(self, load: _Load, size: int) -> Iterator[None]:
        """A decoded message can take 25 times its size, so the bytes are counted first."""
        with self._lock:
            if load.held + size > MAX_REQUEST:
                raise RateLimited(
                    f"An analyst's running requests may add up to {MAX_REQUEST >> 20} MiB. Send "
                    "large ones one at a time."
                )
            load.held += size
        try:
            yield
        finally:
            with self._lock:
                load.held -= size


def _received_size(receive: Receive, load: _Load, arrived: float) -> int:
    """Wait for a request, and return its size.

    One that was queued behind a stalled request has had its time, or stalls would add up.
    """
    behind_stall = arrived < load.stalled
    try:
        return len(receive(_BEHIND_STALL_SECONDS if behind_stall else _BODY_SECONDS))
    except Unavailable:
        if not behind_stall:
            load.stalled = time.monotonic()
        raise
