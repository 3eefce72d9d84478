"""Finds where each statement ends in the shell's input. Only the analyzer parses a query."""

import re
from collections.abc import Iterator

from apexdp._common.query_text import masked, stated

_AMOUNT = r"\s++[\d.][\d.eE+-]*+\s*+%?"
_PRICED = rf"(?:ERROR|SPEND){_AMOUNT}|ERROR\s*+\([^()=]*+=[^()]*+\)"
_ACCURACY = rf"\b(?:{_PRICED})(?:\s*+(?:{_PRICED}|(?:CONFIDENCE|MIN\s++COUNT){_AMOUNT})){{0,3}}+"
_FINISHED = re.compile(rf"(?:;|{_ACCURACY})\s*+\Z", re.IGNORECASE)
_FIRST_WORD = r"(?:SELECT|BIN|WITH|FROM|SET|RESET|SHOW)\b"
_END = re.compile(rf";|{_ACCURACY}(?=\s*+{_FIRST_WORD})|(?=^[ \t]*+\\)", re.I | re.M)
_COMMAND = re.compile(
    r"\\(?!(?:quote|advise|independent)\b)[^\n]*|(?:help|quit|exit)\b[^\n]*"
    r"|(?:SET|RESET|SHOW)\b(?:(?:=|\bTO\b)\s*+|[^\n;])*+",
    re.IGNORECASE,
)
_QUERY = re.compile(r"(?:SELECT|BIN|WITH|FROM|\\quote|\\advise|\\independent)\b|\(", re.IGNORECASE)
_START = re.compile(r"[^\s;]")


def finished(text: str) -> bool:
    """Whether the input is complete, so that Enter should run it and not start another line."""
    code = masked(text).strip()
    return not _QUERY.match(code) or bool(_FINISHED.search(code))


def without_accuracy(text: str) -> str | None:
    """The query without its final semicolon and comments, or None if it has ERROR or SPEND."""
    code, clauses = masked(text).rstrip().removesuffix(";").rstrip(), stated(text)
    is_open = _QUERY.match(code.lstrip()) and not (clauses.error or clauses.spend)
    return text[: len(code)] if is_open else None


def split(text: str) -> Iterator[str]:
    """The statements in a text.

    A shell command ends with its line, and a setting with its line or a semicolon. A query ends at
    a semicolon, or where another statement starts.
    """
    return (text[place] for place in places(text))


def places(text: str) -> Iterator[slice]:
    """Where each of the statements in a text is."""
    code, at = masked(text), 0
    while first := _START.search(code, at):
        start = first.start()
        if line := _COMMAND.match(code, start):
            at = line.end()
        else:
            end = _END.search(code, start + 1)
            at = end.end() if end else len(code)
        yield slice(start, start + len(code[start:at].rstrip().rstrip(";").rstrip()))
