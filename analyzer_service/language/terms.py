"""What a predicate tests, and how a constant falls among its keys."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from analyzer_service.language.printer import constant_text, name_text
from analyzer_service.language.syntax import Fault, Literal, Name, Node
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp._schema import TYPE_NAMES, Constant, constant, parse_timestamp
from apexdp._values import DOMAINS, Domain, Key
from apexdp.v1 import schema_pb2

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


@dataclass(frozen=True, eq=False)
class Term:
    """A column of the schema."""

    column: schema_pb2.Column
    place: int

    @cached_property
    def kind(self) -> str:
        return TYPE_NAMES[self.column.type]

    @cached_property
    def text(self) -> str:
        return name_text(self.column.name)

    @cached_property
    def domain(self) -> Domain:
        return DOMAINS[self.column.type]

    @cached_property
    def values(self) -> dict[str, None]:
        return dict.fromkeys(self.column.values)

    @property
    def bounds(self) -> tuple[Constant, Constant] | None:
        column = self.column
        return (constant(column.min), constant(column.max)) if column.HasField("min") else None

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


class Scope:
    """The names that a query about one dataset may use."""

    def __init__(self, dataset: schema_pb2.Dataset) -> None:
        self.dataset = dataset
        self._terms = {
            column.name.casefold(): Term(column, place)
            for place, column in enumerate(dataset.columns)
        }

    def term(self, node: Node) -> Term:
        if not isinstance(node, Name):
            raise Fault(node.start, "Expected a column here.")
        term = self._terms.get(node.name.casefold())
        if term is None:
            names = nearest(node.name, (column.name for column in self.dataset.columns))
            raise Fault(
                node.start, f"{self.dataset.name} has no column {excerpt(node.name)}. {names}"
            )
        return term
