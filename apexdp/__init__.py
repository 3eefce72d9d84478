"""The Python client of apexdp: send SQL queries to a server, and get private, noisy answers.

Start with `connect`. The names below and the gRPC stubs in `apexdp.v1` are public. Modules that
start with an underscore are shared with the services, and may change in any release.
"""

from apexdp._client import Client, connect
from apexdp._datasets import Column, Dataset, Join
from apexdp._errors import (
    ApexError,
    InvalidInput,
    InvalidQuery,
    PermissionDenied,
    QueryForfeited,
    Unauthenticated,
    Unavailable,
)
from apexdp._prices import Advice, Aggregate, Budget, MechanismQuote, Price, QueryDenied, Quote
from apexdp._results import Answer, Bin, HistoryEntry

__all__ = [
    "Advice",
    "Aggregate",
    "Answer",
    "ApexError",
    "Bin",
    "Budget",
    "Client",
    "Column",
    "Dataset",
    "HistoryEntry",
    "InvalidInput",
    "InvalidQuery",
    "Join",
    "MechanismQuote",
    "PermissionDenied",
    "Price",
    "QueryDenied",
    "QueryForfeited",
    "Quote",
    "Unauthenticated",
    "Unavailable",
    "connect",
]
