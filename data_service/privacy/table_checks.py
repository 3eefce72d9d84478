"""Checks that a request matches a table's columns and stays within limits. They read no row."""

import math
from collections.abc import Sequence
from dataclasses import replace

from apexdp._common.limits import MAX_SIMILARITIES, MAX_TERM_PARTS, MAX_UNITS
from apexdp._common.schema import TYPE_NAMES, TYPES
from apexdp._services.expressions import NUMBERS, TIMES, compares_texts, parts, type_of
from apexdp._services.expressions.sizes import MOST_HELD_GROWTH, held_size
from apexdp._services.values import DOMAINS
from apexdp._services.workload import Axis, expression_name
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.table import Description, Factor, Measure, Portion
from data_service.privacy.checks import require
from data_service.privacy.scans.readings import Reading

_SUMMED = (*NUMBERS, "boolean")
_MOST_ROUNDED = 2**53  # floats hold every integer up to this


def reading_of(
    groupings: Sequence[Sequence[Axis]],
    table: Description,
    *,
    measure: pb.Measure | None,
    values: pb.Measure | None,
) -> Reading:
    """Check what a plan needs from a table, and return it.

    `measure` is that of the request, and `values` is that of the mechanism's properties.
    """
    reading = Reading(groupings=groupings, summands=[None])
    allowed: Sequence[str] = _SUMMED
    if values is not None:
        require(measure is None and not values.paired, "it cannot take a measure")
        reading = replace(_sums(reading, values, _MOST_ROUNDED), by_value="rounded")
        allowed = (*_SUMMED, *TIMES)
    elif measure is not None and measure.moments:
        reading = _moments(reading, measure)
    elif measure is not None:
        reading = _sums(reading, measure, MAX_UNITS)
        if measure.distinct:
            reading = replace(reading, by_value="exact")
            allowed = list(TYPES) if measure.least == measure.greatest == 1 else _SUMMED
    _check_types(reading, allowed, table)
    plain = all(each.function == pb.FUNCTION_COLUMN for each in reading.expressions.values())
    return replace(reading, expressions={}) if plain and not reading.by_value else reading


def _sums(reading: Reading, message: pb.Measure, most_units: int) -> Reading:
    """A reading with a sum's one summand, or a paired measure's two: one offset by each bound."""
    least, greatest = message.least, message.greatest
    require(-most_units <= least <= greatest <= most_units, "the measure's bounds are out of range")
    require(abs(message.digits) <= 300, "the measure's grid is out of range")
    column = pb.Expression(function=pb.FUNCTION_COLUMN, text=message.column)
    value = message.expression if message.HasField("expression") else column
    name, scale = _name(value), float(f"1e{message.digits}")
    summands = [
        Measure(name, scale, least, greatest=greatest, offset=offset)
        for offset in ((least, greatest) if message.paired else (0,))
    ]
    return replace(reading, summands=summands, expressions={name: value})


def _moments(reading: Reading, message: pb.Measure) -> Reading:
    """A reading with the portions of the first cell, of the first two, and so on up to all."""
    moments, whole = message.moments, message.greatest
    require(message.paired and not message.distinct, "moments are paired, and never distinct")
    require(message.least == 0 < whole <= MAX_UNITS, "the measure's bounds are out of range")
    require(len(moments) <= 2 and all(x.degree in (1, 2) for x in moments), "too many moments")
    require(all(0 < x.high - x.low < math.inf for x in moments), "a moment has no finite range")
    factors = tuple(Factor(_name(x.value), x.low, x.high, degree=x.degree) for x in moments)
    cells = math.prod(factor.degree + 1 for factor in factors)
    summands = [Portion(factors, whole, first + 1) for first in range(cells)]
    return replace(
        reading, summands=summands, expressions={_name(x.value): x.value for x in moments}
    )


def _name(value: pb.Expression) -> str:
    """The name by which a summand refers to a column or an expression."""
    return value.text if value.function == pb.FUNCTION_COLUMN else expression_name(value)


def _check_types(reading: Reading, allowed: Sequence[str], table: Description) -> None:
    """Refuse unknown columns, wrong types, and expressions that are too much work.

    `allowed` are the types that the summands may read.
    """
    columns = {name: TYPE_NAMES[kind] for name, kind in table.columns.items()}
    axes = [axis for axes in reading.groupings for axis in axes]
    summed = reading.expressions.values()
    expressions = [*summed, *(axis.expression for axis in axes if axis.expression is not None)]
    inside = [part for each in expressions for part in parts(each)]
    require(len(inside) <= MAX_TERM_PARTS, "the expressions are too long")
    require(all(type_of(x, columns) in allowed for x in summed), "no such column of numbers")
    for axis in axes:
        if axis.expression is None:
            kind = columns.get(axis.column)
        else:
            kind = type_of(axis.expression, columns)
            reads = (part.function == pb.FUNCTION_COLUMN for part in parts(axis.expression))
            require(any(reads), "an expression reads no column")
        require(kind is not None, "no such column, or an expression of the wrong types")
        domain = DOMAINS[TYPES[kind or ""]]
        require(axis.edge_field in (None, domain.edge_field), "edges of the wrong type")
    require(
        all(held_size(each, columns).growth <= MOST_HELD_GROWTH for each in expressions),
        f"an expression could hold texts of over {MOST_HELD_GROWTH} times the length of the cells "
        "that it reads. Nest fewer functions that join or replace texts",
    )
    similarities = sum(compares_texts(part, columns) for part in inside)
    require(similarities <= (0 if table.in_place else MAX_SIMILARITIES), "too many similarities")
