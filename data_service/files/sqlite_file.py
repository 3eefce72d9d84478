"""The tables of a SQLite file, which is only ever opened for reading."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from sqlglot import exp

from apexdp._errors import InvalidInput, excerpt, nearest
from data_service.files.grids import Grid, Row, Tell


def grids(path: Path, wanted: str) -> list[Grid]:
    """The table or view that is wanted, or else each table."""
    with closing(_open(path)) as database:
        listed = database.execute(
            "SELECT name, type FROM sqlite_master "
            "WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
        ).fetchall()
        names = [name for name, kind in listed if kind == "table"]
        if wanted:
            names = [name for name, _ in listed if name.casefold() == wanted.casefold()]
            if not names:
                others = nearest(wanted, [name for name, _ in listed])
                raise InvalidInput(f"It has no table {excerpt(wanted)}. {others}")
        found = []
        for name in names:
            # Some other table may need an extension that is not here.
            with suppress(*(() if wanted else (sqlite3.OperationalError,))):
                described = database.execute(_all_of(name).limit(0).sql("sqlite")).description
                header = [column[0] for column in described]
                found.append(Grid("table", name, [(0, header)], partial(_rows, path, name)))
        return found


def _open(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
    database.execute("PRAGMA trusted_schema = OFF")
    return database


def _all_of(table: str) -> exp.Select:
    return exp.select(exp.Star()).from_(exp.Table(this=exp.to_identifier(table, quoted=True)))


def _rows(path: Path, table: str, after: int, width: int, tell: Tell) -> Iterator[Row]:
    tell(None)
    with closing(_open(path)) as database:
        yield from enumerate(database.execute(_all_of(table).sql("sqlite")), 1)
