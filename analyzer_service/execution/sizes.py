"""What a dataset's public description says about the size of its table."""

from datetime import timedelta
from typing import Any

from apexdp._common.schema import TYPE_NAMES, constant, declared_rows
from apexdp.v1 import data_pb2, schema_pb2


def declared_size(dataset: schema_pb2.Dataset) -> data_pb2.DeclaredSize:
    """The declared rows, and each column's declared values. Padded times follow from these."""
    counts = {column.name: _declared_values(column) for column in dataset.columns}
    values = {name: min(count, 2**63) for name, count in counts.items() if count}
    return data_pb2.DeclaredSize(rows=declared_rows(dataset), values=values)


def _declared_values(column: schema_pb2.Column) -> int:
    """How many different values the column's description allows, or 0 if it sets no limit."""
    kind = TYPE_NAMES[column.type]
    if kind == "boolean":
        return 2
    if kind == "number" or not column.HasField("min"):
        return len(column.values)
    bounds: list[Any] = [constant(column.min), constant(column.max)]
    step = {"date": timedelta(days=1), "timestamp": timedelta(microseconds=1)}.get(kind, 1)
    return int((bounds[1] - bounds[0]) // step) + 1
