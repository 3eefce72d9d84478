"""Splits the lists that the analyzer returns into pages."""

from analyzer_service.api import reply_sizes
from analyzer_service.ledger import datasets, entries
from analyzer_service.ledger.storage.store import Db
from analyzer_service.results import older_answers
from apexdp._errors import InvalidInput
from apexdp.v1 import analyzer_pb2

_MOST_ITEMS = 100
_MOST_BYTES = 2**20  # in a page of history, as the ledger stores it
_MOST_UNPACKED = reply_sizes.DEFAULT_LIMIT * 3 // 4


def page_size(wanted: int) -> int:
    """The number of items in a page. Asking for 0, or for too many, gives the maximum."""
    return min(wanted or _MOST_ITEMS, _MOST_ITEMS)


def of_datasets(
    db: Db, analyst: str, request: analyzer_pb2.ListDatasetsRequest
) -> analyzer_pb2.ListDatasetsResponse:
    """A page of the datasets that an analyst may query. A page's token is its last key."""
    size = page_size(request.page_size)
    found = datasets.visible(db, analyst, after=request.page_token, most=size + 1)
    return analyzer_pb2.ListDatasetsResponse(
        datasets=[each.description for each in found[:size]],
        next_page_token=found[size - 1].key if len(found) > size else "",
    )


def of_history(
    db: Db, analyst: str, request: analyzer_pb2.ListHistoryRequest
) -> tuple[list[entries.Entry], str]:
    """A page of ledger entries, and the token for the next page, which is empty at the end."""
    token = request.page_token or "0"
    if not (token.isascii() and token.isdecimal() and len(token) < 18):
        raise InvalidInput("The page token is not one that this server gave. Start again.")
    key = datasets.find(db, request.dataset, analyst).key
    page: list[entries.Entry] = []
    held = 0
    for entry in entries.history(db, dataset=key, analyst=analyst, after=int(token)):
        held += entry.size
        if page and (len(page) == page_size(request.page_size) or held > _MOST_BYTES):
            return page, str(page[-1].number)
        page.append(entry)
    return page, ""


def history_reply(
    page: list[entries.Entry], token: str, *, large: bool
) -> analyzer_pb2.ListHistoryResponse:
    """The reply for a page of entries. It ends early if their answers are larger than as stored.

    Unpacking answers is slow, so unlock the ledger first.
    """
    reply, held = analyzer_pb2.ListHistoryResponse(next_page_token=token), 0
    for place, entry in enumerate(page):
        message = entry.message
        if message.HasField("answer"):
            older_answers.complete(message.answer, message.query)
        held += message.ByteSize()
        if place and held > _MOST_UNPACKED:
            reply.next_page_token = str(page[place - 1].number)
            break
        reply.entries.append(message)
    if len(reply.entries) == 1:
        reply_sizes.fit(reply, reply.entries[0].answer, large=large)
    return reply
