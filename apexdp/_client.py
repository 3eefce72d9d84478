"""The client that analysts use to call the analyzer, the service that takes their queries."""

import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from google.protobuf.message import DecodeError

from apexdp._common.bin_rows import add_rows
from apexdp._common.channel import Link
from apexdp._common.query_text import spend_text, stated
from apexdp._datasets import Dataset
from apexdp._errors import InvalidQuery, Unavailable, Unreachable
from apexdp._prices import Advice, Budget, QueryDenied, Quote
from apexdp._results import Answer, HistoryEntry
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc, query_pb2


def _query_fields(query: str | query_pb2.Query) -> dict[str, Any]:
    """The request field that carries a query: `text` for SQL, or `query` for a message."""
    if isinstance(query, query_pb2.Query):
        try:  # parse it as the server will, which limits how deeply a message may nest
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


def _denied(reply: analyzer_pb2.AskResponse, request: analyzer_pb2.AskRequest) -> QueryDenied:
    denial = reply.denial
    denied = QueryDenied(
        needed=denial.needed,
        budget=Budget._read(reply.budget),
        request_id=reply.request_id,
        error=denial.error if denial.HasField("error") else None,
        cap=denial.cap if denial.HasField("cap") else None,
    )
    if request.text:
        clauses = stated(request.text)
        with_error = "ERROR by alias" if clauses.by_alias else "ERROR"
        denied._clause = with_error if clauses.error else "SPEND"
    return denied


class Client:
    """A connection to an analyzer, safe to share between threads. Make one with `connect`."""

    def __init__(self, link: Link, timeout: float, retry_for: float) -> None:
        self._link = link
        self._stub = analyzer_pb2_grpc.AnalyzerServiceStub(link.channel)
        self._timeout = timeout
        self._retry_for = retry_for
        self._reached = False
        self._spend: str | None = None

    @property
    def spend(self) -> str | None:
        """What a query spends if it has neither ERROR nor SPEND, such as "0.05" or "1%".

        It can be set, also to a number. While it is None, such a query is refused.
        """
        return self._spend

    @spend.setter
    def spend(self, amount: str | float | None) -> None:
        """Set the default. An amount that is not valid raises `InvalidInput`."""
        self._spend = None if amount is None else spend_text(amount, "spend")

    def ask(
        self,
        query: str | query_pb2.Query,
        *,
        mechanism: str | None = None,
        request_id: str | None = None,
        independent: bool = False,
    ) -> Answer:
        """Answer a query, and charge its privacy loss to the caller's budget.

        It raises `QueryDenied` if the budget is too small and `InvalidQuery` if the query is wrong.
        Neither is charged. `mechanism` names the one to run instead of the cheapest. Asking again
        with the same `request_id` returns the first outcome, and is not charged again. With
        `independent`, no stored answer is reused: the query gets new noise at the full price.
        """
        request = analyzer_pb2.AskRequest(
            **_query_fields(query),
            mechanism=mechanism or "",
            request_id=request_id or os.urandom(12).hex(),
            independent=independent,
            default_spend=self._spend or "",
            large_reply=True,
        )
        try:
            reply = self._call(self._stub.Ask, request)
        except Unavailable as error:
            if not self._reached:
                raise
            safe = f"Ask again with the request id {request.request_id} to pay at most once."
            raise type(error)(f"{error} {safe}") from None
        if reply.HasField("denial"):
            raise _denied(reply, request)
        add_rows(reply.answer, request.text or "BIN")  # a Query message stands for a BIN query
        return Answer._read(reply)

    def quote(self, query: str | query_pb2.Query, *, independent: bool = False) -> Quote:
        """The price of a query under every mechanism. Nothing is charged."""
        request = analyzer_pb2.QuoteRequest(
            **_query_fields(query), independent=independent, default_spend=self._spend or ""
        )
        return Quote._read(self._call(self._stub.Quote, request))

    def advise(
        self,
        query: str | query_pb2.Query,
        *,
        errors: Iterable[float] = (),
        spend: float | None = None,
        independent: bool = False,
    ) -> Advice:
        """The price of a query at several values of ERROR. Nothing is charged.

        It also finds the smallest ERROR that costs at most `spend`, or at most what is left.
        """
        request = analyzer_pb2.AdviseRequest(
            **_query_fields(query),
            errors=errors,
            spend=spend,
            independent=independent,
            default_spend=self._spend or "",
        )
        return Advice._read(self._call(self._stub.Advise, request))

    def budget(self, dataset: str) -> Budget:
        """The caller's privacy budget for a dataset: its total, what is spent and what is left."""
        request = analyzer_pb2.GetBudgetRequest(dataset=dataset)
        return Budget._read(self._call(self._stub.GetBudget, request).budget)

    def describe(self, dataset: str) -> Dataset:
        """A dataset's public schema."""
        request = analyzer_pb2.DescribeDatasetRequest(dataset=dataset)
        reply = self._call(self._stub.DescribeDataset, request)
        return Dataset._read(reply.dataset)

    def datasets(self) -> list[Dataset]:
        """The public schema of every dataset that the caller may query, in order of name."""
        pages = self._pages(self._stub.ListDatasets, analyzer_pb2.ListDatasetsRequest())
        return [Dataset._read(dataset) for page in pages for dataset in page.datasets]

    def history(self, dataset: str) -> list[HistoryEntry]:
        """The caller's queries on a dataset, oldest first. The owner gets everyone's."""
        request = analyzer_pb2.ListHistoryRequest(dataset=dataset, large_reply=True)
        pages = self._pages(self._stub.ListHistory, request)
        entries = [entry for page in pages for entry in page.entries]
        for entry in entries:
            if entry.HasField("answer"):
                add_rows(entry.answer, entry.query)
        return list(map(HistoryEntry._read, entries))

    def _call(self, method: Any, request: Any) -> Any:
        """Make a call, and send it again if the service is unavailable.

        That is safe: only `ask` is charged, and its request id prevents a second charge.
        """
        last_try = time.monotonic() + self._timeout + self._retry_for
        deadline, pause = None, 0.05
        while True:
            sent = time.monotonic()
            try:
                reply = self._link.call(method, request, self._timeout)
            except Unavailable as error:
                now = time.monotonic()
                # An attempt that lasted longer than `retry_for` had a working connection. Its
                # failure is a new outage, so the time for retries starts again.
                if deadline is None or now - sent > self._retry_for:
                    deadline = min(now + self._retry_for, last_try)
                # If the server was never reached, the address is probably wrong: do not wait.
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
        """Close the connection. Calls that are still running fail."""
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
    spend: str | float | None = None,
) -> Client:
    """Return a client for the analyzer at HOST:PORT.

    Another machine is reached over TLS unless `tls` is False. `ca` is a PEM certificate to trust,
    and turns TLS on for this machine too. `timeout` is each call's deadline, in seconds. If the
    connection breaks, the call is sent again with the same request id, for up to `retry_for`
    seconds after the break. No attempt starts later than `timeout` plus `retry_for` after the
    first. `spend` is what a query spends if it has neither ERROR nor SPEND: an ε such as 0.05, or a
    share of the allowance such as "1%".
    """
    default = None if spend is None else spend_text(spend, "spend")
    trusted = None if ca is None else Path(ca)
    link = Link(address, token, f"the server at {address}", ca=trusted, tls=tls)
    client = Client(link, timeout, retry_for)
    client.spend = default
    return client
