"""The interface to an owner's database, and the checks of the settings that say where it is."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any, Protocol
from urllib.parse import unquote

from sqlglot import exp

from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp.v1 import source_pb2
from data_service.engines.sql.dialect import Dialect

_ENGINES = {"postgresql": "postgres", "postgres": "postgres", "sc": "spark"}
_SECRET = re.compile(r"^\w+://[^/:]*:[^?;]*@|[?&;]\s*(\w*password|token)\s*=", re.IGNORECASE)

CONNECT_SECONDS = 10
# How long a database gets to confirm that it has stopped, before its connection is abandoned.
GRACE_SECONDS = 0.25


class EngineFault(Exception):
    """An error from a database. Its message may quote a cell, so only owners may see it."""


class TableChanged(EngineFault):
    """A scan may have seen a different state of the table than its session's other scans.

    Retrying in a new session can succeed. The error depends only on the owner's changes to the
    table's definition, and not on any cell.
    """


class Session(Protocol):
    """A read-only connection to a database, which serves one query."""

    sql: Dialect
    # The SQL templates that `cells.read` needs and that differ between databases, by name.
    templates: Mapping[str, str]
    # Whether the database converts texts to Unicode's composed form. If not, `InPlaceTable` does.
    composes: bool

    def names(self, table: exp.Table) -> list[str]:
        """Return the names of the table's columns."""

    def families(self, table: exp.Table, names: Sequence[str]) -> list[str]:
        """Return the type family of each named column, as `cells` defines it. No row is read."""

    def rows(self, statement: str, deadline: float) -> Iterator[Sequence[Any]]:
        """Yield a statement's rows. Raise `TimeoutError` at the deadline, even if no reply came.

        The rows are valid only once the iterator has ended without an error. After an error, or if
        a long result is left unread, the session can only be closed.
        """


def connected(
    source: source_pb2.Source, deadline: float = math.inf
) -> AbstractContextManager[Session]:
    """Check a source's settings, and return a context manager that opens a session for it.

    Any error from the database is raised as `EngineFault`. Connecting, and reading the table's
    definition, have time limits of their own, which `deadline` can shorten.
    """
    extra = _ENGINES.get(source.url.partition("://")[0])
    if extra is None:
        raise InvalidInput("The url under [source] must start with postgresql:// or sc://.")
    if _SECRET.search(unquote(source.url)):
        raise InvalidInput(
            "The url under [source] holds a password. Put it in the data service's environment, "
            'and name the variable there: password_env = "MY_PASSWORD".'
        )
    if "\0" in source.url + source.password_env + source.table:
        raise InvalidInput("A setting under [source] holds a zero byte. Remove it.")
    if source.password_env and source.password_env not in os.environ:
        raise InvalidInput(
            f"The data service's environment has no variable {excerpt(source.password_env)}. Set "
            "it where `apex serve` runs, and start that again."
        )
    try:
        module = import_module(f"data_service.engines.in_place.{extra}")
    except ImportError:
        raise InvalidInput(
            f"The data service lacks the {extra} extra. In apexdp's folder, run "
            f"pip install '.[{extra}]', and start the service again."
        ) from None
    connect: Callable[[str, str | None, float], AbstractContextManager[Session]] = module.connected
    return connect(source.url, os.environ.get(source.password_env), deadline)


def composes_texts(url: str) -> bool:
    """Return `Session.composes` for the database at a url, without connecting to it."""
    return _ENGINES.get(url.partition("://")[0]) != "spark"


def table_named(text: str) -> exp.Table:
    """Parse a table's name, which has up to three case-sensitive parts with dots between them.

    A part in double quotes may contain a dot.
    """
    try:
        (parts,) = csv.reader([text], delimiter=".", strict=True)
    except csv.Error:
        parts = []
    if not (0 < len(parts) <= 3 and all(parts)):
        raise InvalidInput(
            f'{excerpt(text)} is not a table\'s name. Under [source], write table = "visits" or '
            'table = "clinic.visits".'
        )
    names = (exp.to_identifier(part, quoted=True) for part in reversed(parts))
    return exp.Table(**dict(zip(("this", "db", "catalog"), names, strict=False)))


def column_named(name: str, found: Sequence[str]) -> str:
    """Return the name in `found` that matches `name`. Case is ignored unless several match."""
    alike = [other for other in found if other.casefold() == name.casefold()]
    if name in alike:
        return name
    if len(alike) != 1:
        raise InvalidInput(f"The table has no column {excerpt(name)}. {nearest(name, found)}")
    return alike[0]
