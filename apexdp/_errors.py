"""The errors that apexdp reports, and helpers for writing their messages.

A message is safe to show to anyone, because it never depends on private rows. It names the cause
and the fix. Each class has a `reason`, which is sent over gRPC so that the client raises the same
class, and a gRPC status code.
"""

import difflib
from collections.abc import Iterable

import grpc


class ApexError(Exception):
    """Any failure that apexdp reports. `reason` is stable and safe to branch on."""

    reason = "INTERNAL"
    _code = grpc.StatusCode.INTERNAL


class InvalidInput(ApexError):
    """The request is wrong. Nothing was charged or changed."""

    reason = "INVALID_INPUT"
    _code = grpc.StatusCode.INVALID_ARGUMENT


class InvalidQuery(InvalidInput):
    """The query is wrong. Nothing was charged."""

    reason = "INVALID_QUERY"


class UnknownDataset(InvalidQuery):
    """The caller has no dataset of that name."""

    reason = "UNKNOWN_DATASET"
    _code = grpc.StatusCode.NOT_FOUND


class RequestIdReused(InvalidQuery):
    """The request id already belongs to another query."""

    reason = "REQUEST_ID_REUSED"
    _code = grpc.StatusCode.ALREADY_EXISTS


class Unauthenticated(ApexError):
    """The token is missing or wrong."""

    reason = "UNAUTHENTICATED"
    _code = grpc.StatusCode.UNAUTHENTICATED


class PermissionDenied(ApexError):
    """The token is valid, but may not make this call."""

    reason = "PERMISSION_DENIED"
    _code = grpc.StatusCode.PERMISSION_DENIED


class LedgerFault(ApexError):
    """The ledger, the record of all charges, cannot be trusted or written.

    No query is answered until the owner fixes it.
    """

    reason = "LEDGER_FAULT"
    _code = grpc.StatusCode.FAILED_PRECONDITION


class Unavailable(ApexError):
    """A service cannot be reached. Asking again with the same request id is safe."""

    reason = "UNAVAILABLE"
    _code = grpc.StatusCode.UNAVAILABLE


class RateLimited(Unavailable):
    """The caller is sending too much at once."""

    reason = "RATE_LIMITED"
    _code = grpc.StatusCode.RESOURCE_EXHAUSTED


class Unreachable(Unavailable):
    """No connection could be made, so the request was never sent."""

    reason = "UNREACHABLE"


class QueryForfeited(ApexError):
    """The query failed after rows may have been read, so its worst case was charged."""

    reason = "QUERY_FORFEITED"
    _code = grpc.StatusCode.ABORTED


class PlanRefused(ApexError):
    """The data service would not run a plan, and read no row."""

    reason = "PLAN_REFUSED"
    _code = grpc.StatusCode.FAILED_PRECONDITION


def error_for(reason: str) -> type[ApexError]:
    """The error class that has this `reason`, or `ApexError` if none does."""
    classes = [ApexError]
    for known in classes:
        if known.reason == reason:
            return known
        classes += known.__subclasses__()
    return ApexError


def excerpt(text: str, most: int = 60) -> str:
    """A user's text, quoted, escaped and short enough for a message."""
    return repr(text[:most] if len(text) <= most else text[: most - 1] + "…")


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the choices closest to a misspelt word, or else lists them."""
    real = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], real, n=3)
    if close:
        return f"Did you mean {' or '.join(excerpt(real[name]) for name in close)}?"
    if not real:
        return "There are none."
    listed = ", ".join(excerpt(choice) for choice in list(real.values())[:20])
    return f"Choose from {listed}{', …' if len(real) > 20 else '.'}"
