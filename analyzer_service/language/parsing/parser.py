"""Parses query text into a syntax tree. Errors say where the mistake is, and how to fix it."""

import re
from importlib import resources
from typing import Any

from lark import Lark, UnexpectedCharacters, UnexpectedToken

from analyzer_service.language import syntax
from analyzer_service.language.parsing.syntax_builder import Builder
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import (
    MAX_BINS,
    MAX_ITEMS,
    MAX_NESTING,
    MAX_SELECT,
    MAX_TERM_PARTS,
    MAX_TEXT,
)
from apexdp._errors import excerpt

_QUOTED = re.compile(r"""'[^']*+'|"[^"]*+"|--[^\n]*+""")
_STRUCTURE = re.compile(r"[(),]")
_MANY_NOTS = re.compile(rf"(?:\bnot\b[\s(]*+){{{MAX_NESTING}}}", re.IGNORECASE)
_SELECT = re.compile(r"[\s\ufeff]*+select\b", re.IGNORECASE)
_ARITHMETIC = re.compile(r"(?:[-+*/%](?:[\s()]|[\w.]++(?!\s++\w))*+){8,}+")
# Patterns of SQL that the grammar leaves out on purpose, each with the message that explains why.
# They are tried only after parsing has failed, and no valid query matches one.
_NOT_ANSWERED = {
    r"\bCASE\s++(?:\w++\s++)?WHEN\b": (
        "CASE is not answered. GROUP BY a condition, or list one bin for each branch with BIN."
    ),
    r"\bFILTER\s*+\(": "FILTER is not answered. Put its condition in WHERE.",
    r"\bOFFSET\s++\d": "The order of the chosen groups is not released, so drop OFFSET.",
    r"\bOVER\s*+\(": "Window functions are not answered. For running totals, GROUP BY PREFIX(...).",
    r"\bUSING\s*+\(": "Write the join with ON, or leave the condition out: the owner declared it.",
    r"(?:[(;]|\b(?:UNION|ALL|INTERSECT|EXCEPT))\s*+SELECT\s++[\w*]": (
        "A query is one SELECT of one dataset, with no other inside or beside it. Ask each alone."
    ),
}
# Patterns that the text may match at an unexpected token, each with advice on how to fix it.
_COMMON_MISTAKES = {
    r"(?<=\d),\d{3}\b": "Write numbers without commas.",
    r"(?<=[^\W\d] )[^\W\d]\w*+\s*+[=<>)]": 'Put a name with spaces in "double quotes".',
}
_TOO_DEEP = f"The query nests more than {MAX_NESTING} levels deep. Flatten it."
# How error messages describe the grammar's terminals. Any other is shown as it is spelt.
_DESCRIPTIONS = {
    "$END": "the end of the query",
    "COMPARISON": "a comparison such as =",
    "JOIN_KIND": "JOIN",
    "NAME": "a name",
    "NUMBER": "a number",
    "QUOTED_NAME": "a name",
    "STRING": "a 'text'",
    "TYPED_STRING": "a DATE '2020-01-31'",
    "UNIT": "a unit of time",
}


_PARSER = Lark(
    resources.files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8"),
    parser="lalr",
    transformer=Builder(),
)


def parse(text: str) -> syntax.Statement:
    """The syntax tree of a query. Raises `Fault` if the text is malformed or too large."""
    _check_size(text)
    try:
        statement: Any = _PARSER.parse(text)
    except UnexpectedCharacters as error:
        raise Fault(error.pos_in_stream or 0, _stray_character_message(error.char)) from None
    except UnexpectedToken as error:
        bare = _without_quoted(text)
        for pattern, reason in _NOT_ANSWERED.items():
            if left_out := re.search(pattern, bare, re.IGNORECASE):
                raise Fault(left_out.start(), reason) from None
        ended = error.token.type == "$END"
        found = "The query ends too early." if ended else f"Unexpected {excerpt(error.token)}."
        place = len(text.rstrip()) if ended else error.token.start_pos or 0
        fixes = (
            fix
            for pattern, fix in _COMMON_MISTAKES.items()
            if re.compile(pattern).match(bare, place)
        )
        raise Fault(place, f"{found} {next(fixes, f'Expected {_expected(error)}.')}") from None
    assert isinstance(statement, syntax.Statement)
    return statement


def _without_quoted(text: str) -> str:
    """The text with strings, quoted names and comments blanked out. Offsets stay the same."""
    return _QUOTED.sub(lambda found: " " * len(found[0]), text)


def _check_size(text: str) -> None:
    """Refuse a query that exceeds a size limit, before the parser spends seconds on it."""
    if len(text) > MAX_TEXT:
        raise Fault(
            MAX_TEXT,
            f"The query is longer than {MAX_TEXT:,} characters. Write many bins as HISTOGRAM, "
            "PREFIX or VALUES.",
        )
    bare = _without_quoted(text)
    if (select := _SELECT.match(bare)) and len(text) > MAX_SELECT:
        raise Fault(
            MAX_SELECT, f"A SELECT may have {MAX_SELECT:,} characters. Shorten it, or use BIN."
        )
    if nots := _MANY_NOTS.search(bare):
        raise Fault(nots.start(), _TOO_DEEP)
    for run in _ARITHMETIC.finditer(bare):
        if sum(map(run[0].count, "+-*/%")) > MAX_TERM_PARTS:
            raise Fault(run.start(), f"This has more than {MAX_TERM_PARTS:,} parts. Use fewer.")
    most, listed = (MAX_ITEMS, "items") if select else (MAX_BINS, "bins")
    depth = commas = 0
    for mark in _STRUCTURE.finditer(bare):
        if mark[0] != ",":
            depth += 1 if mark[0] == "(" else -1
        elif depth == 0:
            commas += 1
        if depth > MAX_NESTING:
            raise Fault(mark.start(), _TOO_DEEP)
        if commas >= most:
            raise Fault(mark.start(), f"The query has more than {most:,} {listed}. Use fewer.")


def _stray_character_message(char: str) -> str:
    """The error message for a character that starts no token."""
    if char in "'\"":
        return f"This {char} is never closed."
    if char in "‘’“”`":  # noqa: RUF001
        return "Use straight quotes: 'text' for a value, and \"name\" for a column."
    if char.isdigit():
        return 'This is not a number. Put a name that starts with a digit in "double quotes".'
    return f'Unexpected {excerpt(char)}. Put a name with odd characters in "double quotes".'


def _expected(error: UnexpectedToken) -> str:
    """What the parser would have accepted in place of the unexpected token, in words."""
    names = set(error.accepts or error.expected)
    if "NAME" in names and "NUMBER" in names:
        return "a column or a value"
    if "PLUS" in names:  # a list of every operator would hide the likelier fix
        names -= {"PLUS", "MINUS", "STAR", "SLASH", "PERCENT", "DOT", "LPAR", "ILIKE"}
    words = sorted(
        {_DESCRIPTIONS.get(name) or _PARSER.get_terminal(name).pattern.value for name in names}
    )
    spelt = [word if word[0].isalpha() else f"'{word}'" for word in words]
    return " or ".join([", ".join(spelt[:-1]), spelt[-1]] if len(spelt) > 1 else spelt)
