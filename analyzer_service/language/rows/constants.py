"""Constants in a query, checked against the type of what they are compared with."""

from collections.abc import Collection
from contextlib import suppress
from datetime import date
from decimal import Decimal

from analyzer_service.language.syntax import Fault, Interval, Literal, Node
from analyzer_service.query.terms import SECONDS, Term
from apexdp._common.schema import Constant, parse_timestamp
from apexdp._common.spelling import constant_text
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp._services.expressions import TIMES

_EXAMPLES = {
    "integer": "a number, without quotes",
    "number": "a number, without quotes",
    "category": "a value in 'single quotes'",
    "text": "a text in 'single quotes'",
    "boolean": "TRUE or FALSE",
    "date": "a day such as DATE '2020-01-31'",
    "timestamp": "an instant such as TIMESTAMP '2020-01-31 14:30:00'",
}
_OTHER_NAMES = {
    other: name
    for name, others in {
        "millennium": "millennia",
        "century": "centuries",
        "year": "y yr",
        "quarter": "qtr",
        "month": "mon",
        "week": "w weekofyear",
        "day": "d dayofmonth",
        "doy": "dayofyear",
        "dow": "dayofweek weekday",
        "hour": "h hr",
        "minute": "m min",
        "second": "s sec",
        "millisecond": "ms msec",
        "microsecond": "us usec",
    }.items()
    for other in others.split()
}


def constant_for(term: Term, node: Node, *, declared: bool = False) -> Constant:
    """A literal's value, converted to the type of the term that it is compared with.

    With `declared`, a category can be compared only with a value that the schema lists.
    """
    if not isinstance(node, Literal):
        raise Fault(node.start, f"Compare {term.text} with {_EXAMPLES[term.kind]}.")
    value = node.value
    if value is None:
        raise Fault(node.start, "Nothing equals NULL. Write IS NULL or IS NOT NULL.")
    match value:
        case Decimal() if term.kind in ("integer", "number"):
            return value
        case Interval() if term.seconds and value.unit in SECONDS:
            return value.length * SECONDS[value.unit] / term.seconds
        case bool() if term.kind == "boolean":
            return value
        case date() if term.kind in TIMES:
            return value
        case str() if term.kind in TIMES:
            with suppress(InvalidInput):
                return parse_timestamp(value)
        case Decimal() if declared and constant_text(value) in term.values:
            return constant_text(value)
        case str() if term.kind in ("category", "text"):
            if declared and term.values and value not in term.values:
                unknown = f"{term.text} has no value {excerpt(value)}."
                raise Fault(node.start, f"{unknown} {nearest(value, term.values)}")
            return value
    raise Fault(node.start, f"{term.text} is of type {term.kind}. Write {_EXAMPLES[term.kind]}.")


def choice_in(spelt: str, choices: Collection[str], node: Node) -> str:
    """The one of `choices` that a word names, in any case, or by another name such as 'mins'."""
    word = spelt.lower()
    for name in (word, word.removesuffix("s")):
        if (found := _OTHER_NAMES.get(name, name)) in choices:
            return found
    raise Fault(node.start, f"{excerpt(spelt)} is not known here. Use {', '.join(choices)}.")
