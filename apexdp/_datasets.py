"""Public schemas, as the client returns them."""

from dataclasses import dataclass
from typing import Any, Self

from apexdp._common.schema import TYPE_NAMES, pads_replies
from apexdp._fields import Plain, Result, plain
from apexdp.v1 import schema_pb2


@dataclass(frozen=True)
class Column(Result):
    """One column of a public schema."""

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
    """A public look-up table. Its first column is the key, which the dataset holds in `on`."""

    name: str
    on: str
    columns: list[Column]


@dataclass(frozen=True)
class Dataset(Result):
    """A public schema. `rows` is None unless the owner declared it."""

    name: str
    rows: int | None
    mode: str
    response_seconds: float | None
    max_rows: int | None  # if set, ε covers a person, of whom so many rows are kept
    columns: list[Column]
    joins: list[Join]
    reuse: bool
    regions: bool
    delta: float | None  # if set, the guarantee is (ε, δ)
    rows_at_most: int | None = None  # a public bound, where the exact size is private
    pad_replies: bool = True  # replies are held, so that their time says nothing of the rows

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
        return dict.fromkeys(vars(self)) | super().to_dict()
