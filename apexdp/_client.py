"""The analyst's client."""

import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from google.protobuf.message import DecodeError

from apexdp._common.channel import Link
from apexdp._datasets import Dataset
from apexdp._errors import InvalidQuery, Unavailable, Unreachable
from apexdp._prices import Advice, Budget, Quote
from apexdp._results import Answer, HistoryEntry, QueryDenied
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc, query_pb2


def _question(query: str | query_pb2.Query) -> dict[str, Any]:
    if isinstance(query, query_pb2.Query):
        try:  # as the server will read it
            return {"query": query_pb2.Query.FromString(query.SerializeToString())}
        except DecodeError:
            raise InvalidQuery("The query nests too deeply. Flatten it.") from None
    if not isinstance(query, str):
        raise InvalidQuery(f"A query is text or a Query message, not {type(query).__name__}.")
    try:
        query.encode()
    except UnicodeError:
        raise InvalidQuery("The query is not valid Unicode. Save it as UTF-8.") from None
    return {"text": query}


class Client:
    """A connection to an analyzer, safe to share between threads. Make one with `connect`."""

    def __init__(self, link: Link, timeout: float, retry_for: float) -> None:
        self._link = link
        self._stub = analyzer_pb2_grpc.AnalyzerServiceStub(link.channel)
        self._timeout = timeout
        self._retry_for = retry_for
        self._reached = False

    def ask(
        self,
        query: str | query_pb2.Query,
        *,
        mechanism: str | None = None,
        request_id: str | None = None,
        independent: bool = False,
    ) -> Answer:
        """Answer a query and pay for it. Raises `QueryDenied` or `InvalidQuery`, both free.

        With `independent`, it gets new noise at the full price, and so is a second opinion.
        """
        request = analyzer_pb2.AskRequest(
            **_question(query),
            mechanism=mechanism or "",
            request_id=request_id or os.urandom(12).hex(),
            independent=independent,
        )
        try:
            reply = self._call(self._stub.Ask, request)
        except Unavailable as error:
            if not self._reached:
                raise
            safe = f"Ask again with the request id {request.request_id} to pay at most once."
            raise type(error)(f"{error} {safe}") from None
        if reply.HasField("denial"):
            denial, budget = reply.denial, Budget._read(reply.budget)
            advised = denial.error if denial.HasField("error") else None
            raise QueryDenied(denial.needed, budget, reply.request_id, advised)
        return Answer._read(reply)

    def quote(self, query: str | query_pb2.Query, *, independent: bool = False) -> Quote:
        """Price a query under every mechanism, for nothing."""
        request = analyzer_pb2.QuoteRequest(**_question(query), independent=independent)
        return Quote._read(self._call(self._stub.Quote, request))

    def advise(
        self,
        query: str | query_pb2.Query,
        *,
        errors: Iterable[float] = (),
        spend: float | None = None,
        independent: bool = False,
    ) -> Advice:
        """Price a query at several errors, and find the least that `spend` buys, for nothing."""
        request = analyzer_pb2.AdviseRequest(
            **_question(query), errors=errors, spend=spend, independent=independent
        )
        return Advice._read(self._call(self._stub.Advise, request))

    def budget(self, dataset: str) -> Budget:
        """What is left to spend on a dataset."""
        request = analyzer_pb2.GetBudgetRequest(dataset=dataset)
        return Budget._read(self._call(self._stub.GetBudget, request).budget)

    def describe(self, dataset: str) -> Dataset:
        """A dataset's public schema."""
        request = analyzer_pb2.DescribeDatasetRequest(dataset=dataset)
        reply = self._call(self._stub.DescribeDataset, request)
        return Dataset._read(reply.dataset)

    def datasets(self) -> list[Dataset]:
        """The public schema of every dataset, by name."""
        pages = self._pages(self._stub.ListDatasets, analyzer_pb2.ListDatasetsRequest())
        return [Dataset._read(dataset) for page in pages for dataset in page.datasets]

    def history(self, dataset: str) -> list[HistoryEntry]:
        """Every question about a dataset with its outcome, oldest first."""
        request = analyzer_pb2.ListHistoryRequest(dataset=dataset)
        pages = self._pages(self._stub.ListHistory, request)
        return [HistoryEntry._read(entry) for page in pages for entry in page.entries]

    def _call(self, method: Any, request: Any) -> Any:
        """Make a call, and resend it if it breaks. Only `ask` spends, and it has a request id."""
        last_try = time.monotonic() + self._timeout + self._retry_for
        deadline, pause = None, 0.05
        while True:
            sent = time.monotonic()
            try:
                reply = self._link.call(method, request, self._timeout)
            except Unavailable as error:
                now = time.monotonic()
                # A try that outlasted the whole period had a connection, so this is a new break.
                if deadline is None or now - sent > self._retry_for:
                    deadline = min(now + self._retry_for, last_try)
                # A server that was never there is a wrong address, which waiting will not fix.
                self._reached |= not isinstance(error, Unreachable)
                if not self._reached or now + pause > deadline:
                    raise
                time.sleep(pause)
                pause = min(2 * pause, 1)
            else:
                self._reached = True
                return reply

    def _pages(self, method: Any, request: Any) -> Iterator[Any]:
        while True:
            page = self._call(method, request)
            yield page
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    address: str,
    *,
    token: str | None = None,
    ca: str | os.PathLike[str] | None = None,
    tls: bool | None = None,
    timeout: float = 330.0,
    retry_for: float = 15.0,
) -> Client:
    """Connect to the analyzer at HOST:PORT.

    Another machine is reached over TLS unless `tls` is False. `ca` is a PEM certificate to trust,
    and turns TLS on for this machine too. `timeout` is each call's deadline. A call that breaks
    is sent again, with the same request id, for `retry_for` seconds after the break. No try starts
    later than `timeout` plus `retry_for` after the first.
    """
    trusted = None if ca is None else Path(ca)
    link = Link(address, token, f"the server at {address}", ca=trusted, tls=tls)
    return Client(link, timeout, retry_for)
