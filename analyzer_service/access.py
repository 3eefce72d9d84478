"""Who is calling, which calls they may make, and how many."""

import hmac
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from analyzer_service.ledger import analysts
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.store import Store
from analyzer_service.turns import Turns
from apexdp._errors import PermissionDenied, RateLimited, Unauthenticated
from apexdp._limits import MAX_CALLS, MAX_REQUEST

# The analyst's key, or OWNER. It has no default, so a call that skipped the gate fails.
caller: ContextVar[str] = ContextVar("caller")

_ANALYSTS_SERVICE = "/apexdp.v1.AnalyzerService/"
_ASK = f"{_ANALYSTS_SERVICE}Ask"
_BURST_SECONDS = 10


@dataclass
class _Load:
    credit: float
    running: int = 0
    held: int = 0  # bytes of the running requests
    since: float = field(default_factory=time.monotonic)


class Access:
    def __init__(self, ledger: Store, owner_token: str, rate: float) -> None:
        self._ledger = ledger
        self._owner_token = owner_token
        self._rate = rate
        self._loads: dict[str, _Load] = {}
        self._turns = Turns()
        self._lock = threading.Lock()

    @contextmanager
    def gate(self, method: str, token: str, receive: Callable[[], bytes]) -> Iterator[str]:
        if hmac.compare_digest(token.encode(), self._owner_token.encode()):
            caller.set(OWNER)
            yield "owner"
            return
        with self._ledger.reading() as db:
            analyst = analysts.holder(db, token)
        if analyst is None:
            raise Unauthenticated("The token is missing, wrong or revoked. Ask the owner for one.")
        if not method.startswith(_ANALYSTS_SERVICE):
            raise PermissionDenied("Only the owner may do this.")
        caller.set(analyst)
        with self._admitted(analyst) as load, ExitStack() as turn:
            # Free calls of one kind queue, so an analyst's many never crowd out another's one.
            turn.enter_context(self._turns.take((analyst, method)))
            with self._holding(load, len(receive())):
                if method == _ASK:  # questions arrive one by one, and then run side by side
                    turn.close()
                yield analyst

    @contextmanager
    def _admitted(self, analyst: str) -> Iterator[_Load]:
        burst = max(self._rate * _BURST_SECONDS, 1)
        with self._lock:
            load = self._loads.setdefault(analyst, _Load(burst))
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
