"""Keeps the rows of an answer from making its reply too large for a client that reads bins.

An answer with bins says most things twice, once in its bins and once in its rows. A client that
would drop the whole reply for its size is better served by the bins alone.
"""

from google.protobuf.message import Message

from apexdp._common.limits import MAX_MESSAGE
from apexdp.v1 import analyzer_pb2

DEFAULT_LIMIT = 4 * 2**20  # the bytes of a reply that a gRPC client accepts by default

_TABLE = ("columns", "rows", "intervals", "aggregates")
_LEFT_OUT = "The reply was too large for the rows and intervals, so it has only the bins."
_HOW_TO_GET = " To get them, raise your client's limit on replies, and set large_reply."


def fit(reply: Message, answer: analyzer_pb2.Answer, *, large: bool) -> None:
    """Leave out an answer's rows, if only they take the reply that holds it over the limit.

    `large` says that the client accepts the largest replies.
    """
    size = reply.ByteSize()
    if not answer.bins or size <= (MAX_MESSAGE if large else DEFAULT_LIMIT):
        return
    whole = analyzer_pb2.Answer()
    whole.CopyFrom(answer)
    for name in _TABLE:
        answer.ClearField(name)  # type: ignore[arg-type]
    limit = MAX_MESSAGE if size > MAX_MESSAGE else DEFAULT_LIMIT
    answer.notes.append(_LEFT_OUT + _HOW_TO_GET * (limit == DEFAULT_LIMIT))
    if reply.ByteSize() > limit:
        answer.ClearField("notes")  # the bins come first, if there is no room for both
    if reply.ByteSize() > limit:  # only a client that has raised its limit can read it anyway
        answer.CopyFrom(whole)
