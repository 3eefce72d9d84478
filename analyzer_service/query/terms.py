"""What a predicate tests, and how a constant falls among its keys."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from analyzer_service.language.syntax import Fault, Interval, Literal, Node
from apexdp._common.schema import TYPES, Constant, parse_timestamp
from apexdp._common.spelling import constant_text
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp._services.values import DOMAINS, Domain, Key
from apexdp.v1 import workload_pb2

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}

_EPOCH = datetime(1970, 1, 1)
_TICK = {"date": timedelta(days=1), "timestamp": timedelta(microseconds=1)}
_EXAMPLES = {
    "integer": "a number, without quotes",
    "number": "a number, without quotes",
    "category": "a value in 'single quotes'",
    "text": "a text in 'single quotes'",
    "boolean": "TRUE or FALSE",
    "date": "a day such as DATE '2020-01-31'",
    "timestamp": "an instant such as TIMESTAMP '2020-01-31 14:30:00'",
}


class LookedUp(NamedTuple):
    """Where a look-up table's column comes from."""

    on: "Term"
    cells: list[tuple[Key, Key]]  # each cell that is not NULL with its row's key, sorted
    spend: Callable[[int], None]  # counts keys against the query's limit


@dataclass(frozen=True, eq=False)
class Term:
    """A column, or a function of columns. A scope makes each only once, so they compare by `is`."""

    name: str  # its axis
    text: str
    kind: str
    place: tuple[int, str]  # the schema's columns come first, in order
    values: dict[str, None] = field(default_factory=dict)
    bounds: tuple[Constant, Constant] | None = None
    expression: workload_pb2.Expression | None = None
    looked_up: LookedUp | None = None
    seconds: int | None = None  # in its unit, if it is a length of time

    @cached_property
    def domain(self) -> Domain:
        return DOMAINS[TYPES[self.kind]]

    def constant(self, node: Node, *, declared: bool = False) -> Constant:
        """A literal as a value of this type. If `declared`, a category must be a listed one."""
        if not isinstance(node, Literal):
            raise Fault(node.start, f"Compare {self.text} with {_EXAMPLES[self.kind]}.")
        value = node.value
        if value is None:
            raise Fault(node.start, "Nothing equals NULL. Write IS NULL or IS NOT NULL.")
        match value:
            case Decimal() if self.kind in ("integer", "number"):
                return value
            case Interval() if self.seconds and value.unit in SECONDS:
                return value.length * SECONDS[value.unit] / self.seconds
            case bool() if self.kind == "boolean":
                return value
            case date() if self.kind in _TICK:
                return value
            case str() if self.kind in _TICK:
                with suppress(InvalidInput):
                    return parse_timestamp(value)
            case Decimal() if declared and constant_text(value) in self.values:
                return constant_text(value)
            case str() if self.kind in ("category", "text"):
                if declared and self.values and value not in self.values:
                    unknown = f"{self.text} has no value {excerpt(value)}."
                    raise Fault(node.start, f"{unknown} {nearest(value, self.values)}")
                return value
        raise Fault(
            node.start, f"{self.text} is of type {self.kind}. Write {_EXAMPLES[self.kind]}."
        )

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


def as_instant(value: date) -> datetime:
    return value if isinstance(value, datetime) else datetime.combine(value, time())
