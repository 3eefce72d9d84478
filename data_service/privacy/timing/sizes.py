"""Measuring how large a table is.

The results are private. They may affect a reply's time only through the coarse bounds of `bounds`.
"""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.expressions import TEXTS
from data_service.engines.in_place.in_place_table import InPlaceTable
from data_service.engines.loaded.loaded_table import LoadedTable
from data_service.engines.sql.dialect import select
from data_service.engines.sql.text_sizes import TextSize, text_sizes
from data_service.privacy.timing.speed import DatabaseSpeed, database_speed

_COLUMNS_AT_ONCE = 100  # engines limit how many expressions one statement may select


@dataclass(frozen=True)
class Sizes:
    """The private sizes of one table that decide how long a run on it takes."""

    # The rows that a scan reads. In a database, that includes those beyond a person's limit.
    rows: int
    values: dict[str, int]  # for each column of a loaded table: about how many distinct values
    outside: dict[str, int]  # for each column in a database: the cells outside the schema
    texts: dict[str, TextSize]  # for each column of text
    # Seconds since 1970. It decides when the table is measured again, which analysts may notice, so
    # it must be a moment that they could know anyway.
    measured_at: float
    # Only for a table in a database:
    database: DatabaseSpeed | None = None
    read_seconds: float = 0  # the time to count the kept rows, less a statement's fixed cost

    def to_json(self) -> str:
        """The sizes as they are stored in the file beside the table."""
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Sizes":
        """The inverse of `to_json`."""
        stored = Sizes(**json.loads(text))
        return replace(
            stored,
            texts={name: TextSize(*size) for name, size in stored.texts.items()},
            database=stored.database and DatabaseSpeed(*stored.database),
        )


def measure(
    table: LoadedTable | InPlaceTable, deadline: float, speed: DatabaseSpeed | None = None
) -> Sizes:
    """Measure a table's sizes, except for `outside`, which comes from the load report.

    `speed` is the speed of the table's database. If it is None, that is measured too.
    """
    now = time.time()  # the start, because the time at the end would reveal how long this took
    names = [name for name, kind in table.columns.items() if TYPE_NAMES[kind] in TEXTS]
    texts: dict[str, TextSize] = {}
    for start in range(0, len(names), _COLUMNS_AT_ONCE):
        some = names[start : start + _COLUMNS_AT_ONCE]
        texts |= zip(some, _text_sizes(table, some, deadline), strict=True)
    if isinstance(table, LoadedTable):
        return Sizes(
            table.planner.rows,
            values=dict(table.planner.values),
            outside={},
            texts=texts,
            measured_at=now,
        )
    sql = table.session.sql
    counting = sql.text(select({"n": sql("COUNT(*)")}, table.source.copy()))
    ((rows,),) = table.session.rows(counting, deadline)
    speed = speed or database_speed(table.session, deadline)
    # Time a real scan. A view, a slow disk or choosing each person's rows can take longer than all
    # the rest of a run, and the speed on generated rows shows none of those.
    started = time.monotonic()
    table.scan([[]], [None], deadline)
    read_seconds = max(time.monotonic() - started - speed.statement, 0)
    return Sizes(
        rows,
        values={},
        outside={},
        texts=texts,
        measured_at=now,
        database=speed,
        read_seconds=read_seconds,
    )


def _text_sizes(
    table: LoadedTable | InPlaceTable, names: Sequence[str], deadline: float
) -> list[TextSize]:
    if isinstance(table, LoadedTable):
        return table.text_sizes(names, deadline)
    readings = dict(zip(table.columns, table.readings, strict=False))
    cells = [readings[name].key for name in names]
    (row,) = table.session.rows(text_sizes(table.session.sql, table.source.copy(), cells), deadline)
    return TextSize.from_row(row)
