"""Parses query text into a syntax tree. Errors say where the mistake is, and how to fix it."""

import re
from dataclasses import fields
from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.parsing.building.bins import bin_query
from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.endings import accuracy
from analyzer_service.language.parsing.building.nodes import RULES
from analyzer_service.language.parsing.building.selects import select
from analyzer_service.language.parsing.lexing.roles import marked
from analyzer_service.language.parsing.lexing.tokens import BREAK
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_SELECT
from apexdp._errors import InvalidQuery, excerpt

_SPEND = re.compile(
    r"\s*+((?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?) ?(%?)\s*+"
)


def parse(text: str) -> syntax.Statement:
    """The syntax tree of a query. Raises `Fault` if the text is malformed or too large."""
    builder = Builder(marked(text), RULES)
    statement: syntax.Statement
    if builder.peek().key == "BIN":
        statement = bin_query(builder)
    else:
        body = select(builder, builder.parse_select())
        statement = body._replace(accuracy=accuracy(builder))
    if builder.repeats:
        _check_repeats(statement, most=len(text) + MAX_SELECT)
    return statement


def with_default_spend(text: str, spend: str) -> str:
    """The query with `SPEND <spend>` at its end, unless it has ERROR or SPEND or is malformed.

    Raises `InvalidQuery` unless `spend` is a positive amount such as "0.05" or "1%".
    """
    amount = _SPEND.fullmatch(spend)
    if not amount or not Decimal(amount[1]) or (amount[2] and Decimal(amount[1]) > 100):
        raise InvalidQuery(
            f"The default spend {excerpt(spend)} is not valid. Give an ε above 0, such as 0.05, or "
            "a share of your allowance up to 100%, such as 1%."
        )
    try:
        tokens = [token for token in marked(text) if token.kind != "end"]
    except Fault:
        return text
    # The last break is the first of the clauses that end the query, if it has any.
    last = max((at for at, token in enumerate(tokens) if token.role == BREAK), default=len(tokens))
    if any(token.key in ("ERROR", "SPEND") for token in tokens[last:]):
        return text
    end = tokens[-2 if tokens[-1].key == ";" else -1].end
    return f"{text[:end]} SPEND {amount[1]}{amount[2]}{text[end:]}"


def _check_repeats(statement: syntax.Statement, most: int) -> None:
    """Refuse a tree with over `most` nodes, counting a node as often as it occurs.

    `CASE x WHEN ...` repeats x in each branch. Nested, such forms grow exponentially.
    """
    waiting: list[object] = [statement]
    while waiting:
        part = waiting.pop()
        if isinstance(part, list | tuple):
            waiting += part
        elif isinstance(part, syntax.Node):
            most -= 1
            if most < 0:
                raise Fault(part.start, "The query repeats this too often. Simplify it.")
            waiting += [getattr(part, field.name) for field in fields(part)[2:]]
