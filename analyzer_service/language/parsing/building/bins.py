"""Builds the syntax of a BIN query. sqlglot parses each of its expressions alone."""

import re
from collections.abc import Iterator
from decimal import Decimal

from sqlglot import exp

from analyzer_service.language import syntax
from analyzer_service.language.parsing.building import endings
from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.selects import resolve_windows
from analyzer_service.language.parsing.lexing.constants import read_amount
from analyzer_service.language.parsing.lexing.tokens import Token
from analyzer_service.language.syntax import Fault, Literal, Name, Node

_PLAIN_TEST = re.compile(r"(\w+) *([=<>]+) *('[^']*'|[-0-9.]+)(?:(,)\s*| +\w+ +)")


def bin_query(builder: Builder) -> syntax.BinQuery:
    """A whole BIN query."""
    builder.expect("BIN")
    dataset = builder.name()
    builder.expect("ON")
    aggregate = _expression(builder)
    for word in ("WHERE", "W", "=", "{"):
        builder.expect(word)
    bins: list[syntax.Bin] = []
    while not bins or builder.expect(",", "}").key == ",":
        if builder.peek().kind == "bins":
            bins += _plain_bins(builder.advance())
        condition = _expression(builder)
        label = builder.name(or_text=True).name if builder.take("AS") else None
        bins.append(syntax.Bin(condition, label))
    having, ordering, limit = None, [], None
    if builder.take("HAVING"):
        having = syntax.Having(_expression(builder), endings.within(builder))
    if builder.take("ORDER"):
        builder.expect("BY")
        by, direction = _expression(builder), builder.take("ASC", "DESC")
        # Unlike in SQL, the default direction is descending.
        ordering = [syntax.SortKey(by, direction is None or direction.key == "DESC")]
        builder.expect("LIMIT")
        limit = syntax.Limit(read_amount(builder), endings.within(builder))
    elif word := builder.take("LIMIT"):
        raise Fault(word.start, "LIMIT needs ORDER BY, as in ORDER BY COUNT(*) DESC LIMIT 3.")
    resolve_windows(builder, {})
    if (accuracy := endings.accuracy(builder)) is None:
        raise Fault(builder.end, endings.NO_ACCURACY)
    return syntax.BinQuery(
        dataset, aggregate, bins, having=having, ordering=ordering, limit=limit, accuracy=accuracy
    )


def _expression(builder: Builder) -> Node:
    return builder.value(builder.parsed(exp.Condition))


def _plain_bins(run: Token) -> Iterator[syntax.Bin]:
    """The bins in a token that holds a run of simple ones, as `_expression` would build them."""
    at, tests = run.start, []
    for found in _PLAIN_TEST.finditer(run.text):
        name, sign, value, comma = found.groups()
        start, end = at + found.start(1), at + found.end(3)
        constant = Literal(
            end - len(value), end, value[1:-1] if value[0] == "'" else Decimal(value)
        )
        column = Name(start, start + len(name), name)
        tests.append(syntax.Comparison(start, end, column, sign, [constant]))
        if comma:
            every = (
                syntax.Junction(tests[0].start, end, True, list(tests)) if tests[1:] else tests[0]
            )
            yield syntax.Bin(every, None)
            tests.clear()
