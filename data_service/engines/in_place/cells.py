"""How another engine's column is read as keys, just as the same cells in a file would be.

Whatever does not fit is NULL. Each cast stands behind a test of its range, so none can raise.
"""

from typing import NamedTuple

from sqlglot import exp

from apexdp._common.schema import TYPE_NAMES
from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import schema_pb2
from data_service.engines.in_place.sessions import Session

# For the engines' template "tidied". No-break spaces become plain ones, and blanks are trimmed.
NO_BREAK_SPACES = "\xa0\u202f"
BLANKS = "\t\n\f\r \u1680\u2028\u2029\u205f\u3000\ufeff" + "".join(map(chr, range(0x2000, 0x200C)))
# A longer text is unreadable. It could make an engine raise for lack of memory.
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

# What makes a cell of each family NULL if it is missing. The engine gives the other templates.
_PRESENT = {"single": "real", "double": "real", "decimal": "real decimal"}
_PRESENT_TEXT = f"CASE WHEN OCTET_LENGTH(x) > {MOST_TEXT_BYTES} THEN '' ELSE tidied END"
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
_HOLDS = {
    "whole": "whole numbers",
    "boolean": "booleans",
    "moment": "dates",
    "binary": "bytes",
    "other": "text",
}


class Reading(NamedTuple):
    key: exp.Expr
    present: exp.Expr  # NULL if the cell is missing, and not if it is only unreadable


def read(session: Session, column: schema_pb2.Column, name: str, family: str) -> Reading:
    """`family` is whole, decimal, single, double, boolean, moment, binary or other."""

    def through(cell: exp.Expr, *steps: str) -> exp.Expr:
        for step in steps:
            template = {**_TEMPLATES, **session.templates}[step]
            cell = session.sql(template, x=cell)
        return cell

    kind = TYPE_NAMES[column.type]
    present = through(exp.column(name, quoted=True), _PRESENT.get(family, "as is"))
    if kind in ("category", "text") and family != "moment":
        if family in _PRESENT:  # the code 7 is not "7.0"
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
