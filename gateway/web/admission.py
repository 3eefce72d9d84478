"""Decides which of the console's calls may run: those with a valid token, up to a limit."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from typing import TypeVar
from weakref import WeakValueDictionary

from apexdp._common.channel import Link
from apexdp._errors import LedgerFault, PermissionDenied, RateLimited
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc, owner_pb2, owner_pb2_grpc
from gateway.connection.session import Session

_Result = TypeVar("_Result")

MAX_CALLS = 64
MAX_CALLS_OF_A_TOKEN = 8  # a browser makes up to six at once
MAX_CHECKS = 8
_CHECK_SECONDS = 30


class Admission:
    """Checks tokens, and limits how many calls run at once, in total and for each token.

    Tokens are checked on separate threads, so a flood of wrong ones delays no running call.
    """

    def __init__(self) -> None:
        self._checks = ThreadPoolExecutor(MAX_CHECKS)
        self._calls = ThreadPoolExecutor(MAX_CALLS)
        self._places = asyncio.Semaphore(MAX_CALLS)
        # The limit for each token. An entry is dropped once its token has no call.
        self._shares = WeakValueDictionary[str | None, asyncio.Semaphore]()

    @asynccontextmanager
    async def admitted(self, session: Session) -> AsyncIterator[None]:
        """Check the session's token, and hold a place for its call. Calls over a limit wait."""
        share = self._shares.setdefault(session.token, asyncio.Semaphore(MAX_CALLS_OF_A_TOKEN))
        async with share:
            with closing(session.link()) as link:
                await asyncio.wrap_future(self._checks.submit(_check_token, link))
            async with self._places:
                yield

    async def run(self, call: Callable[[], _Result]) -> _Result:
        """Run an admitted call on a thread."""
        return await asyncio.wrap_future(self._calls.submit(call))


def _check_token(link: Link) -> None:
    """Raise `Unauthenticated` unless the analyzer accepts the link's token. Only it knows them."""
    datasets = analyzer_pb2_grpc.AnalyzerServiceStub(link.channel).ListDatasets
    try:
        with suppress(RateLimited):  # only a valid token can be rate-limited
            link.call(datasets, analyzer_pb2.ListDatasetsRequest(page_size=1), _CHECK_SECONDS)
    except LedgerFault as error:
        # A restored ledger lists no datasets until it is resumed, but its owner can still revoke.
        analysts = owner_pb2_grpc.OwnerServiceStub(link.channel).ListAnalysts
        try:
            link.call(analysts, owner_pb2.ListAnalystsRequest(page_size=1), _CHECK_SECONDS)
        except PermissionDenied:
            raise error from None
