"""How large a table is. These figures are private: only `bounds` may turn them into a time."""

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

_COLUMNS_AT_ONCE = 100  # a statement may select only so many things


@dataclass(frozen=True)
class Sizes:
    rows: int  # that a scan reads. In a database, that includes those past a person's limit
    values: dict[str, int]  # about how many different ones a loaded column has
    outside: dict[str, int]  # how many cells of a database's column are outside the schema
    texts: dict[str, TextSize]
    measured_at: float  # seconds since 1970. It must be a moment that analysts could know anyway
    # Only for a table in a database:
    database: DatabaseSpeed | None = None
    read_seconds: float = 0  # to count the kept rows, beyond what any statement takes

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Sizes":
        stored = Sizes(**json.loads(text))
        return replace(
            stored,
            texts={name: TextSize(*size) for name, size in stored.texts.items()},
            database=stored.database and DatabaseSpeed(*stored.database),
        )


def measure(
    table: LoadedTable | InPlaceTable, deadline: float, speed: DatabaseSpeed | None = None
) -> Sizes:
    """Read the table's sizes, but for `outside`. `speed` is its database's, if that is known."""
    now = time.time()  # the end would show how long this took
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
    # A view, a slow disk or the choice of each person's rows can take longer than all the rest.
    started = time.monotonic()
    table.scan([[]], None, deadline)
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
