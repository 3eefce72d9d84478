"""Ask an apexdp server questions at a stated accuracy.

The names below and the stubs in `apexdp.v1` are public. Modules that start with an underscore
are shared with the services, and may change in any release.
"""

from apexdp._client import Client, connect
from apexdp._errors import (
    ApexError,
    InvalidInput,
    InvalidQuery,
    PermissionDenied,
    QueryForfeited,
    Unauthenticated,
    Unavailable,
)
from apexdp._results import (
    Answer,
    Bin,
    Budget,
    Column,
    Dataset,
    HistoryEntry,
    MechanismQuote,
    QueryDenied,
    Quote,
)

__all__ = [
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
    "MechanismQuote",
    "PermissionDenied",
    "QueryDenied",
    "QueryForfeited",
    "Quote",
    "Unauthenticated",
    "Unavailable",
    "connect",
]
