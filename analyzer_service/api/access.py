"""Identifies the caller by token, decides which calls they may make, and limits their rate."""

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

# Who is making the current call: an analyst's key in the ledger, or OWNER. There is no default, so
# a call that did not pass through `Access.gate` fails.
caller: ContextVar[str] = ContextVar("caller")
_token: ContextVar[str] = ContextVar("token")

_ANALYSTS_SERVICE = "/apexdp.v1.AnalyzerService/"
_ASK = f"{_ANALYSTS_SERVICE}Ask"
_BURST_SECONDS = 10  # an idle analyst saves up at most this many seconds' worth of calls
_BODY_SECONDS = 20.0  # for a request's bytes to arrive, once it is first in its queue
_BEHIND_STALL_SECONDS = 0.25  # the same, if it was queued behind a request that never arrived


def require_token(db: Db) -> None:
    """Raise `Unauthenticated` if the caller's token has been revoked since the call began."""
    if caller.get() != OWNER:
        analysts.authenticate(db, _token.get())


@dataclass
class _Usage:
    """One analyst's current use of the service, which the rate limits are checked against."""

    credit: float  # calls that they may still make: a token bucket that refills at the allowed rate
    running: int = 0  # calls in progress, including queued ones
    held: int = 0  # bytes of the running requests
    since: float = field(default_factory=time.monotonic)  # when `credit` was last refilled
    stalled: float = -math.inf  # when a request last failed to arrive


class Access:
    """The analyzer's access check. `rate` is the calls per second that each analyst may make."""

    def __init__(self, ledger: Store, owner_token: str, rate: float) -> None:
        self._ledger = ledger
        self._owner_token = owner_token
        self._rate = rate
        # Limits and queues are keyed by `Holder`, not by name. So calls with a revoked token cannot
        # hold up a later analyst who has the same name.
        self._usages: dict[Holder, _Usage] = {}
        self._queues = KeyedLocks()
        self._lock = threading.Lock()

    @contextmanager
    def gate(self, method: str, token: str, receive: Receive) -> Iterator[str]:
        """Admit a call or raise, set `caller`, and yield the caller's name for the log.

        The call's handler runs inside this context. The owner may make any call, with no rate
        limit.
        """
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
        with self._admitted(holder) as usage, ExitStack() as queue:
            # An analyst's calls of one method run one at a time, so that many free calls from one
            # analyst cannot crowd out another analyst.
            queue.enter_context(self._queues.hold((holder, method)))
            with self._holding(usage, _received_size(receive, usage, arrived)):
                if method == _ASK:  # queries are received one at a time, but run concurrently
                    queue.close()
                # The token may be revoked while the call is queued, or while its handler runs. So
                # it is checked again after each.
                self._authenticate(token)
                try:
                    yield holder.analyst
                finally:
                    self._authenticate(token)

    def _authenticate(self, token: str) -> Holder:
        with self._ledger.reading() as db:
            return analysts.authenticate(db, token)

    @contextmanager
    def _admitted(self, holder: Holder) -> Iterator[_Usage]:
        """Count a call against the limits on rate and concurrency, or raise `RateLimited`."""
        burst = max(self._rate * _BURST_SECONDS, 1)
        with self._lock:
            usage = self._usages.setdefault(holder, _Usage(burst))
            now = time.monotonic()
            usage.credit = min(usage.credit + (now - usage.since) * self._rate, burst)
            usage.since = now
            if usage.credit < 1 or usage.running >= MAX_CALLS:
                raise RateLimited(
                    f"An analyst may make {self._rate:g} calls a second, and {MAX_CALLS} at once. "
                    "Slow down."
                )
            usage.credit -= 1
            usage.running += 1
        try:
            yield usage
        finally:
            with self._lock:
                usage.running -= 1

    @contextmanager
    def _holding(self, usage: _Usage, size: int) -> Iterator[None]:
        """Count a request's bytes against the analyst's limit for as long as it runs.

        This happens before decoding, because a decoded message can take 25 times as much memory.
        """
        with self._lock:
            if usage.held + size > MAX_REQUEST:
                raise RateLimited(
                    f"An analyst's running requests may add up to {MAX_REQUEST >> 20} MiB. Send "
                    "large ones one at a time."
                )
            usage.held += size
        try:
            yield
        finally:
            with self._lock:
                usage.held -= size


def _received_size(receive: Receive, usage: _Usage, arrived: float) -> int:
    """Wait for a request's bytes, and return how many there are.

    A request that was queued behind a stalled one has already had time to arrive, so it gets only a
    short wait. Otherwise a queue of stalled requests would take the full time for each.
    """
    behind_stall = arrived < usage.stalled
    try:
        return len(receive(_BEHIND_STALL_SECONDS if behind_stall else _BODY_SECONDS))
    except Unavailable:
        if not behind_stall:
            usage.stalled = time.monotonic()
        raise
