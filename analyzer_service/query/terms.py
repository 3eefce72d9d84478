"""Terms: the columns, and functions of columns, that a query's conditions test.

A key is a value in the form in which the services compare it, such as a date's number of days.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from apexdp._common.schema import TYPES, Constant
from apexdp._services.values import DOMAINS, Domain, Key
from apexdp.v1 import workload_pb2

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}

_EPOCH = datetime(1970, 1, 1)
_TICK = {"date": timedelta(days=1), "timestamp": timedelta(microseconds=1)}


class LookedUp(NamedTuple):
    """Where a look-up table's column, or a function of such columns, comes from."""

    on: "Term"  # the dataset's column that the table is joined on
    cells: list[tuple[Key, Key]]  # each cell that is not NULL, with its row's key. Sorted
    spend: Callable[[int], None]  # counts keys against the query's limit
    # The value at every other key, and at a NULL key. Only a function such as COALESCE has one.
    missing: Key | None = None
    nulls: Sequence[Key] = ()  # the keys that are not in `cells`, but do not get `missing` either

    def cells_at(self, keys: Iterable[Key]) -> list[Key | None]:
        """The value at each of these keys, with None for NULL."""
        listed = dict.fromkeys(self.nulls) | {key: cell for cell, key in self.cells}
        return [listed.get(key, self.missing) for key in keys]


@dataclass(frozen=True, eq=False)
class Term:
    """A column, or a function of columns. A scope makes each only once, so they compare by `is`."""

    name: str  # of its axis in a workload
    text: str  # how messages to the analyst write it
    kind: str  # its type, such as "integer"
    place: tuple[int, str]  # sorts terms: the schema's columns come first, in order
    values: dict[str, None] = field(default_factory=dict)  # a category's, in order
    bounds: tuple[Constant, Constant] | None = None
    expression: workload_pb2.Expression | None = None
    looked_up: LookedUp | None = None
    seconds: int | None = None  # in its unit, if it is a length of time
    whole: bool = False  # it is of type number, but no value of it has a fraction
    day_of: "Term | None" = None  # the column of timestamps whose date it is

    @cached_property
    def domain(self) -> Domain:
        """All the keys that a value of this type can have."""
        return DOMAINS[TYPES[self.kind]]

    def keys(self, value: Constant) -> tuple[Key, Key]:
        """The least key that is at least a value, and the least that is above it."""
        exact: Fraction | Decimal
        if isinstance(value, date):
            tick = timedelta(microseconds=1)
            exact = Fraction((as_instant(value) - _EPOCH) // tick, _TICK[self.kind] // tick)
        elif isinstance(value, Decimal) and self.kind == "integer":
            exact = value
        else:
            key = float(value) if isinstance(value, Decimal) else value
            key = int(key) if isinstance(key, bool) else key
            return key, self.domain.after(key)
        return math.ceil(exact), math.floor(exact) + 1


def constant_at(kind: str, key: Key) -> Constant:
    """The value that a key of this type stands for."""
    if kind in _TICK:
        moment: datetime = _EPOCH + key * _TICK[kind]
        return moment.date() if kind == "date" else moment
    if isinstance(key, str):
        return key
    return bool(key) if kind == "boolean" else Decimal(repr(key))


def as_instant(value: date) -> datetime:
    """A timestamp as it is, or a date as its midnight."""
    return value if isinstance(value, datetime) else datetime.combine(value, time())
