"""SQL that keeps at most `max_rows` rows of each person, to limit what one person can change.

A person's n rows are sorted by their cells and numbered i = 0 … n − 1. Let m be `max_rows` and h a
hash of the person's id. Row i is kept if (i m + h) mod n < m. That holds exactly when the m
consecutive integers that end at i m + h include a multiple of n. These n intervals are adjacent and
cover n m integers, so they contain exactly m multiples. Hence no more than m rows are kept, and all
are kept if n ≤ m.

The choice depends only on that person's rows, and not on the order in which they are stored: rows
that tie in the sort are equal in every visible cell. Over a random h, each row is kept with
probability m / n, so no value is favoured.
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
    """Return the columns to read, including the person's id, and the index of the id among them.

    If the id is not one of the declared columns, it is added as a text column.
    """
    for at, column in enumerate(columns):
        if column.name.casefold() == person.id.casefold():
            if TYPE_NAMES[column.type] not in ("integer", "category", "text"):
                # Long ids could round to the same number, and two people would share one limit.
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
    """Return a SELECT of at most `most` rows for each person. Rows with a NULL id are dropped.

    `visible` names all the declared columns, by which a person's rows are sorted. The result has
    the `wanted` columns, or by default all the visible ones.
    """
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
