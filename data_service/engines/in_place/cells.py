"""SQL that converts a database's cells to the keys that the same cells would have in a file.

A cell that does not fit its declared type becomes NULL. Each cast is guarded by a test of the
cell's range, so no cell can make a statement fail.

A database's column types are sorted into families: "whole" for integers, "decimal", "single" and
"double" for floats, "boolean", "moment" for dates and timestamps, "binary" and "other".
"""

from typing import NamedTuple

from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2
from data_service.engines.in_place.sessions import Session

# Each database's "tidied" template turns no-break spaces into plain ones, and trims these blanks.
NO_BREAK_SPACES = "\xa0\u202f"
BLANKS = "\t\n\f\r \u1680\u2028\u2029\u205f\u3000\ufeff" + "".join(map(chr, range(0x2000, 0x200C)))
# A longer text counts as unreadable, because it could make the database run out of memory.
MOST_TEXT_BYTES = 2**24

_TEMPLATES = {
    "as is": "x",
    "real": "CASE WHEN x <> CAST('NaN' AS DOUBLE) THEN x END",
    "bigint": "CAST(x AS BIGINT)",
    "double": "CAST(x AS DOUBLE)",
    "whole": f"""
        CASE WHEN x >= {-(2**63)} AND x < {2**63} THEN
            CASE WHEN x = FLOOR(x) THEN CAST(x AS BIGINT) END
        END""",
    "whole decimal": f"""
        CASE WHEN x >= {-(2**63)} AND x < {2**63} AND x % 1 = 0 THEN CAST(x AS BIGINT) END""",
    "bit": "CASE WHEN x THEN 1 WHEN NOT x THEN 0 END",
    "zero or one": "CASE WHEN x IN (0, 1) THEN CAST(x AS BIGINT) END",
    "in calendar": "CASE WHEN x >= DATE '0001-01-01' AND x < DATE '10000-01-01' THEN x END",
}

# For the families that can hold NaN: the template that turns it into NULL, like a missing value. A
# template that is not in `_TEMPLATES` comes from `Session.templates`.
_PRESENT = {"single": "real", "double": "real", "decimal": "real decimal"}
_PRESENT_TEXT = f"CASE WHEN OCTET_LENGTH(x) > {MOST_TEXT_BYTES} THEN '' ELSE tidied END"
# For each declared type, and each family that can be read as it: the templates to apply, in order.
_READINGS = {
    "integer": {
        "whole": ["bigint"],
        "decimal": ["whole decimal"],
        "double": ["whole"],
        "single": ["double", "whole"],
    },
    "number": {
        "whole": ["double"],
        "decimal": ["nearest double"],
        "double": ["as is"],
        "single": ["shortest spelling"],  # so that a float32 0.1 stays 0.1
    },
    "boolean": {"boolean": ["bit"], "whole": ["zero or one"]},
    "date": {"moment": ["in calendar", "days"]},
    "timestamp": {"moment": ["in calendar", "microseconds"]},
}
# How error messages describe each family.
_HOLDS = {
    "whole": "whole numbers",
    "boolean": "booleans",
    "moment": "dates",
    "binary": "bytes",
    "other": "text",
}


class Reading(NamedTuple):
    """The SQL expressions that read one column. `key` is NULL for a missing or unreadable cell."""

    key: exp.Expr
    present: exp.Expr  # NULL only for a missing cell, so that unreadable ones can be counted


def read(session: Session, column: schema_pb2.Column, name: str, family: str) -> Reading:
    """Return the SQL that reads the database's column `name` as the declared `column`.

    It raises `InvalidInput` if the column's type family cannot be read as the declared type.
    """

    def through(cell: exp.Expr, *steps: str) -> exp.Expr:
        for step in steps:
            template = {**_TEMPLATES, **session.templates}[step]
            cell = session.sql(template, x=cell)
        return cell

    kind = TYPE_NAMES[column.type]
    present = through(exp.column(name, quoted=True), _PRESENT.get(family, "as is"))
    if kind in ("category", "text") and family != "moment":
        if family in _PRESENT:  # a code stored as 7.0 must match the category "7"
            whole = through(present, *_READINGS["integer"][family])
            present = session.sql("COALESCE(CAST(a AS TEXT), CAST(b AS TEXT))", a=whole, b=present)
        text = through(present, "text")
        key = through(text, "tidied")
        return Reading(key, session.sql(_PRESENT_TEXT, x=text, tidied=key))
    if family not in _READINGS.get(kind, ()):
        raise InvalidInput(
            f"The column {excerpt(column.name)} holds {_HOLDS.get(family, 'numbers')}, which "
            f"cannot be read in place as type {kind}. Change its type, or name a view that "
            "converts it."
        )
    return Reading(through(present, *_READINGS[kind][family]), present)
