"""Checks that a request matches a table's columns and stays within limits. They read no row."""

from collections.abc import Sequence

from apexdp._common.limits import MAX_SIMILARITIES, MAX_TERM_PARTS, MAX_UNITS
from apexdp._common.schema import TYPE_NAMES, TYPES
from apexdp._services.expressions import NUMBERS, compares_texts, parts, type_of
from apexdp._services.values import DOMAINS
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2
from data_service.engines.table import Description, Measure
from data_service.privacy.checks import require


def check_axes(axes: Sequence[Axis], table: Description) -> None:
    """Refuse axes with unknown columns or wrong types, or whose expressions are too much work."""
    columns = {name: TYPE_NAMES[kind] for name, kind in table.columns.items()}
    inside = [
        part for axis in axes if axis.expression is not None for part in parts(axis.expression)
    ]
    require(len(inside) <= MAX_TERM_PARTS, "the expressions are too long")
    for axis in axes:
        if axis.expression is None:
            kind = columns.get(axis.column)
        else:
            kind = type_of(axis.expression, columns)
            reads = (
                part.function == workload_pb2.FUNCTION_COLUMN for part in parts(axis.expression)
            )
            require(any(reads), "an expression reads no column")
        require(kind is not None, "no such column, or an expression of the wrong types")
        domain = DOMAINS[TYPES[kind or ""]]
        require(axis.edge_field in (None, domain.edge_field), "edges of the wrong type")
    similarities = sum(compares_texts(part, columns) for part in inside)
    require(similarities <= (0 if table.in_place else MAX_SIMILARITIES), "too many similarities")


def measures(message: workload_pb2.Measure, table: Description) -> list[Measure]:
    """Check the column and bounds of a sum, and return what a row adds in each run of the plan.

    There is one run, or two for a paired measure: one offset by each of the bounds.
    """
    kind = table.columns.get(message.column)
    require(kind is not None and TYPE_NAMES[kind] in NUMBERS, "no such column of numbers")
    least, greatest = message.least, message.greatest
    require(-MAX_UNITS <= least <= greatest <= MAX_UNITS, "the measure's bounds are out of range")
    require(abs(message.digits) <= 300, "the measure's grid is out of range")
    offsets = (least, greatest) if message.paired else (0,)
    scale = float(f"1e{message.digits}")
    return [
        Measure(message.column, scale, least, greatest=greatest, offset=offset)
        for offset in offsets
    ]
