"""The rows that are kept of each person.

A person's n rows are put in the order of their cells and numbered i = 0 … n − 1. With m for
`max_rows` and h for a hash of the id, row i is kept if (i m + h) mod n < m. That holds just when
the m whole numbers that end at i m + h include a multiple of n. These stretches adjoin and cover
n m numbers, so they hold exactly m multiples: no more than m rows are kept, and all if n ≤ m.

The choice depends on that person's rows alone, and not on their order: rows that tie are alike in
every visible cell. Over h, each row is kept with chance m / n, so no value is favoured.
"""

from collections.abc import Sequence

from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput
from apexdp.v1 import schema_pb2
from data_service.engines.sql.dialect import Dialect, select

_KEPT = "CASE WHEN n <= m THEN TRUE ELSE (CAST(i - 1 AS BIGINT) * m + h) % n < m END"


def with_id(
    columns: Sequence[schema_pb2.Column], person: schema_pb2.Person
) -> tuple[list[schema_pb2.Column], int]:
    """The columns to read, and which is the id. One that is not declared is read as text."""
    for at, column in enumerate(columns):
        if column.name.casefold() == person.id.casefold():
            if TYPE_NAMES[column.type] not in ("integer", "category", "text"):
                # Long ids would round to one number, and two people would share their rows' limit.
                raise InvalidInput(
                    "The id under [person] must be of type integer, category or text. Change its "
                    "type, or take it out of [columns]."
                )
            return list(columns), at
    hidden = schema_pb2.Column(name=person.id, type=schema_pb2.COLUMN_TYPE_TEXT)
    return [*columns, hidden], len(columns)


def kept(
    sql: Dialect,
    origin: exp.Expr,
    visible: Sequence[str],
    id_: str,
    most: int,
    wanted: Sequence[str] = (),
) -> exp.Select:
    """The rows that are kept, with the `wanted` columns or else all that are `visible`."""
    wanted = wanted or visible
    order = [exp.Ordered(this=exp.column(name), nulls_first=True) for name in visible]
    person = exp.column(id_)
    place = sql("ROW_NUMBER() OVER (PARTITION BY x)", x=person)
    place.set("order", exp.Order(expressions=order))
    numbers = {"place": place, "held": sql("COUNT(*) OVER (PARTITION BY x)", x=person)}
    numbered = select({name: exp.column(name) for name in (*wanted, id_)} | numbers, origin)
    numbered.where(sql("x IS NOT NULL", x=person), copy=False)
    digest = sql(sql.digest, x=sql("CAST(x AS TEXT)", x=person))
    is_kept = sql(_KEPT, i=exp.column("place"), n=exp.column("held"), m=most, h=digest)
    return select({name: exp.column(name) for name in wanted}, numbered).where(is_kept, copy=False)
