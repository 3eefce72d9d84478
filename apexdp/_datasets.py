"""Public schemas, as the client returns them."""

from dataclasses import dataclass
from typing import Any, Self

from apexdp._common.schema import TYPE_NAMES, pads_replies
from apexdp._fields import Plain, Result, plain
from apexdp.v1 import schema_pb2


@dataclass(frozen=True)
class Column(Result):
    """One column of a public schema, with the bounds or the values that the owner declared."""

    name: str
    type: str
    min: Plain | None
    max: Plain | None
    values: list[str] | None

    @classmethod
    def _read(cls, column: schema_pb2.Column) -> Self:
        kind, values = TYPE_NAMES[column.type], list(column.values) or None
        return cls(column.name, kind, plain(column.min), plain(column.max), values)


@dataclass(frozen=True)
class Join(Result):
    """A public look-up table. Its first column is the key, which matches the column `on`."""

    name: str
    on: str
    columns: list[Column]


@dataclass(frozen=True)
class Dataset(Result):
    """A dataset's public schema and settings. `rows` is None unless the owner declared it."""

    name: str
    rows: int | None
    mode: str  # "optimistic" compares mechanisms by their least cost, "pessimistic" by their most
    response_seconds: float | None  # the least time that a query takes if it reads rows
    max_rows: int | None  # if set, ε protects a person, and at most this many rows of each are kept
    columns: list[Column]
    joins: list[Join]
    reuse: bool  # whether stored answers are used again for later queries
    regions: bool  # whether spending is counted separately for disjoint parts of the data
    delta: float | None  # if set, the guarantee is (ε, δ)
    rows_at_most: int | None = None  # a public bound on the size, if the exact size is private
    pad_replies: bool = True  # whether replies are delayed, so that their timing reveals nothing

    @classmethod
    def _read(cls, dataset: schema_pb2.Dataset) -> Self:
        return cls(
            dataset.name,
            dataset.rows if dataset.HasField("rows") else None,
            "pessimistic" if dataset.mode == schema_pb2.MODE_PESSIMISTIC else "optimistic",
            dataset.response_seconds or None,
            dataset.person.max_rows or None,
            [Column._read(column) for column in dataset.columns],
            [Join(x.name, x.on, list(map(Column._read, x.columns))) for x in dataset.lookups],
            dataset.reuse,
            dataset.regions,
            dataset.delta or None,
            dataset.rows_at_most or None,
            pads_replies(dataset),
        )

    def to_dict(self) -> dict[str, Any]:
        """The schema as JSON. Its own fields are all present, even those that are None."""
        return dict.fromkeys(vars(self)) | super().to_dict()
