"""A table that stays in its owner's database, which groups the rows and returns only the groups."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice
from typing import Any

import numpy as np
from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput
from apexdp._services.workload import Axis
from apexdp.v1 import data_pb2
from data_service.engines import points
from data_service.engines.in_place import cells
from data_service.engines.in_place.sessions import Session, column_named, table_named
from data_service.engines.points import Batch, Keys, Scan
from data_service.engines.sql import people
from data_service.engines.sql.dialect import select
from data_service.engines.sql.normal_form import composed, decisive_length
from data_service.engines.sql.statements import Key, grouped, rounded_down
from data_service.engines.table import Columns, RawColumn, Summand, columns_of

GROUPS_AT_ONCE = 2**16
_KEYS_AT_ONCE = 64  # the most that Spark takes in GROUPING SETS
_MOST_KEYS = 1_500  # in one grouping. PostgreSQL selects at most 1,664 expressions at once
_DTYPES = {"number": np.float64, "category": object, "text": object}


class InPlaceTable:
    """The `Table` for PostgreSQL or Spark.

    Each query gets a new one, because the owner may change the columns' types between queries.
    """

    in_place = True

    def __init__(self, session: Session, request: data_pb2.LoadTableRequest) -> None:
        self.session = session
        self.columns: Columns = {column.name: column.type for column in request.columns}
        self.max_rows = request.person.max_rows or 1
        self.source = table_named(request.source.table)
        wanted, self._id_at = list(request.columns), None
        if request.HasField("person"):
            wanted, self._id_at = people.with_id(wanted, request.person)
        found = session.names(self.source)
        names = [column_named(column.name, found) for column in wanted]
        families = session.families(self.source, names)
        if self._id_at is not None and families[self._id_at] == "binary":
            # Different bytes can be read as the same text. Two people would then share one id, and
            # one could displace the other's rows.
            raise InvalidInput(
                "The id under [person] holds bytes. Name a view that converts it with HEX."
            )
        described = zip(wanted, names, families, strict=True)
        self.readings = [cells.read(session, *each) for each in described]
        self._cells = {name: exp.column(f"c{at}") for at, name in enumerate(self.columns)}

    def scan(
        self, groupings: Sequence[Sequence[Axis]], summands: Sequence[Summand], deadline: float
    ) -> list[Scan]:
        """Return each grouping's points and totals, as `Table.scan` describes."""
        found: list[list[Scan]] = [[] for _ in groupings]
        for number, batch in self._batches(groupings, summands, deadline):
            found[number].append(
                points.merged(len(batch[0]), len(summands), [points.stacked(batch)])
            )
        return [
            points.merged(len(axes), len(summands), own)
            for axes, own in zip(groupings, found, strict=True)
        ]

    def distinct(
        self, keys: Sequence[Axis | RawColumn], summands: Sequence[Summand], deadline: float
    ) -> Iterator[Batch]:
        """Yield the groups in batches, as `Table.distinct` describes."""
        if len(keys) > _MOST_KEYS:
            return self._distinct_by_column(keys, summands, deadline)
        return (batch for _, batch in self._batches([keys], summands, deadline))

    def _distinct_by_column(
        self, keys: Sequence[Axis | RawColumn], summands: Sequence[Summand], deadline: float
    ) -> Iterator[Batch]:
        """As `distinct`, for more keys than one statement can select.

        A column that several keys use is fetched once, and those keys are computed from it here.
        """
        uses = Counter(key.column for key in keys)
        asked = {
            key.column: key if uses[key.column] == 1 else RawColumn(key.column) for key in keys
        }
        for _, (columns, totals) in self._batches([list(asked.values())], summands, deadline):
            found = dict(zip(asked, columns, strict=True))
            own = [
                found[key.column] if uses[key.column] == 1 else _derived(key, found[key.column])
                for key in keys
            ]
            yield own, totals

    def _batches(
        self,
        groupings: Sequence[Sequence[Axis | RawColumn]],
        summands: Sequence[Summand],
        deadline: float,
    ) -> Iterator[tuple[int, Batch]]:
        """Yield batches of groups, each with the index of the grouping that it belongs to."""
        sql = self.session.sql
        summed = {name for summand in summands for name in columns_of(summand)}
        # Each grouping set starts with a constant key. It is NULL in the other sets' groups, and so
        # tells which set a group belongs to.
        sets = [
            [Key(sql("n", n=number)), *(part for key in keys for part in self._keys(key))]
            for number, keys in enumerate(groupings)
        ]
        for numbers in _sets_by_statement(sets):
            read = summed | {key.column for number in numbers for key in groupings[number]}
            statement = grouped(
                sql,
                origin=self._origin(read),
                sets=[sets[n] for n in numbers],
                summands=summands,
                cells=self._cells,
            )
            starts = accumulate((len(sets[number]) for number in numbers), initial=0)
            places = list(zip(numbers, starts, strict=False))
            rows = self.session.rows(statement, deadline)
            while some := list(islice(rows, GROUPS_AT_ONCE)):
                for number, start in places:
                    if own := [row[start + 1 :] for row in some if row[start] is not None]:
                        columns = list(zip(*own, strict=True))
                        unread = iter(columns)
                        keys = [self._key_column(key, unread) for key in groupings[number]]
                        yield number, (keys, np.array(columns[-len(summands) :], np.int64))

    def _origin(self, read: set[str]) -> exp.Expr:
        """Return SQL for the rows to group, with the columns in `read` converted to keys.

        If each person's rows are limited, they are chosen by all their cells and not only by those
        in `read`. Every query therefore keeps the same rows.
        """
        used = [cell.name for name, cell in self._cells.items() if name in read]
        stage = {
            f"c{at}": reading.key.copy()
            for at, reading in enumerate(self.readings)
            if self._id_at is not None or f"c{at}" in used
        }
        typed = select(stage, self.source.copy()) if stage else self.source.copy()
        if self._id_at is None:
            return typed
        visible, id_ = [cell.name for cell in self._cells.values()], f"c{self._id_at}"
        wanted = used or visible[:1]  # a SELECT needs at least one column
        return people.kept(
            self.session.sql,
            origin=typed,
            visible=visible,
            id_=id_,
            most=self.max_rows,
            wanted=wanted,
        )

    def _dtype(self, key: Axis | RawColumn) -> Any:
        return _DTYPES.get(TYPE_NAMES[self.columns[key.column]], np.int64)

    def _needs_composing(self, key: Axis | RawColumn) -> bool:
        return self._dtype(key) is object and not self.session.composes

    def _keys(self, key: Axis | RawColumn) -> list[Key]:
        """Return what the database must group by to give this key.

        If it cannot normalize Unicode, it also returns each text that normalizing could change, and
        `_key_column` corrects the slots of those.
        """
        cell, sql = self._cells[key.column], self.session.sql
        if isinstance(key, RawColumn):
            return [Key(rounded_down(sql, cell, key.grain))]
        if self._needs_composing(key):
            return [Key(cell, key), Key(sql(self.session.templates["composable"], x=cell))]
        return [Key(cell, key)]

    def _key_column(self, key: Axis | RawColumn, columns: Iterator[Sequence[Any]]) -> Keys:
        """Take from `columns` the one or two that `_keys` asked for, and return the key's array."""
        if isinstance(key, RawColumn):
            return self._array(key, next(columns))
        slots = np.array(next(columns), np.int64)
        if self._needs_composing(key):
            texts = self._array(key, next(columns))
            placed = np.ma.getmaskarray(texts)
            slots = np.where(placed, slots, points.slots(key, texts.data, placed))
        return np.ma.MaskedArray(slots)

    def _array(self, key: Axis | RawColumn, column: Sequence[Any]) -> Keys:
        if self._needs_composing(key):
            needed = decisive_length(key) if isinstance(key, Axis) else None
            column = [cell and composed(cell[:needed]) for cell in column]
        keys = np.array([0 if cell is None else cell for cell in column], self._dtype(key))
        return np.ma.MaskedArray(keys, [cell is None for cell in column])


def _derived(key: Axis | RawColumn, column: Keys) -> Keys:
    """Compute, from a column's raw keys, what the database would have returned for `key`."""
    null = np.ma.getmaskarray(column)
    if isinstance(key, Axis):
        return np.ma.MaskedArray(points.slots(key, column.data, null))
    if key.grain == 1:
        return column
    return np.ma.MaskedArray(column.data // key.grain * key.grain, null)


def _sets_by_statement(sets: Sequence[Sequence[Key]]) -> Iterator[list[int]]:
    """Yield the indexes of the grouping sets that share a statement, and so a pass over the rows.

    Nearly always, they all fit in one statement.
    """
    numbers: list[int] = []
    for number in range(len(sets)):
        if numbers and sum(len(sets[at]) for at in (*numbers, number)) > _KEYS_AT_ONCE:
            yield numbers
            numbers = []
        numbers.append(number)
    if numbers:
        yield numbers
