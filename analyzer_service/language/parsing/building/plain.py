"""The short cut for long runs of simple bins and values, which the scanner makes one token each.

It builds exactly the syntax that sqlglot's tree would have given, several times as fast.
"""

import re
from decimal import Decimal

from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.parsing.lexing.tokens import PLAIN_VALUE
from analyzer_service.language.syntax import Bin, Comparison, Junction, Literal, Name, Node

_TEST = re.compile(rf"(\w+) *([=<>]+) *({PLAIN_VALUE})(?:(,)\s*| +\w+ +)")
_VALUE = re.compile(PLAIN_VALUE)


def plain_bins(cursor: Cursor) -> list[Bin]:
    """Read a run of simple bins, each with its comma, if one comes next."""
    if cursor.peek().kind != "bins":
        return []
    run = cursor.advance()
    bins: list[Bin] = []
    tests: list[Node] = []
    for found in _TEST.finditer(run.text):
        name, sign, value, comma = found.groups()
        start, end = run.start + found.start(1), run.start + found.end(3)
        column = Name(start, start + len(name), name)
        tests.append(Comparison(start, end, column, sign, [_constant(value, end)]))
        if comma:
            every = Junction(tests[0].start, end, True, tests) if tests[1:] else tests[0]
            bins.append(Bin(every, None))
            tests = []
    return bins


def plain_values(cursor: Cursor) -> list[Node]:
    """Read a run of simple constants, each with its comma, if one comes next."""
    if cursor.peek().kind != "values":
        return []
    run = cursor.advance()
    return [_constant(found[0], run.start + found.end()) for found in _VALUE.finditer(run.text)]


def _constant(text: str, end: int) -> Literal:
    return Literal(end - len(text), end, text[1:-1] if text[0] == "'" else Decimal(text))
