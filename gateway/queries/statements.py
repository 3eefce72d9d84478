"""Finds where each statement ends in the shell's input. Only the analyzer parses a query."""

import re
from collections.abc import Iterator

# A quoted text, a quoted name or a comment. An unclosed quote runs to the end of the input.
_OPAQUE = re.compile(r"""'[^']*+'?|"[^"]*+"?|--[^\n]*+""")
_AMOUNT = r"\s++[\d.][\d.eE+-]*+\s*+%?"
_ACCURACY = rf"\bERROR{_AMOUNT}(?:\s*+(?:CONFIDENCE|MIN\s++COUNT){_AMOUNT})*+"
_FINISHED = re.compile(rf"(?:;|{_ACCURACY})\s*+\Z", re.IGNORECASE)
_END = re.compile(rf";|{_ACCURACY}(?=\s*+(?:SELECT\b|BIN\b))|(?=^[ \t]*+\\)", re.I | re.M)
_COMMAND = re.compile(
    r"\\(?!(?:quote|advise|independent)\b)[^\n]*|(?:help|quit|exit)\b[^\n]*", re.IGNORECASE
)
_QUERY = re.compile(r"(?:SELECT|BIN|\\quote|\\advise|\\independent)\b", re.IGNORECASE)
_START = re.compile(r"[^\s;]")


def masked(text: str) -> str:
    """The text with comments and quoted parts masked, so that a search finds only SQL syntax.

    Its length is unchanged, so positions in it apply to the original.
    """
    return _OPAQUE.sub(lambda found: (" " if found[0][0] == "-" else "'") * len(found[0]), text)


def finished(text: str) -> bool:
    """Whether the input is complete, so that Enter should run it and not start another line."""
    code = masked(text).strip()
    return not _QUERY.match(code) or bool(_FINISHED.search(code))


def without_accuracy(text: str) -> str | None:
    """The query without its final semicolon and comments if it has no ERROR, and otherwise None."""
    code = masked(text).rstrip().removesuffix(";").rstrip()
    is_open = _QUERY.match(code.lstrip()) and not re.search(r"\bERROR\b", code, re.IGNORECASE)
    return text[: len(code)] if is_open else None


def split(text: str) -> Iterator[str]:
    """The statements in a text.

    A shell command ends with its line. A query ends at a semicolon, or where another statement
    starts.
    """
    code, at = masked(text), 0
    while first := _START.search(code, at):
        start = first.start()
        if line := _COMMAND.match(code, start):
            at = line.end()
        else:
            end = _END.search(code, start + 1)
            at = end.end() if end else len(code)
        yield text[start : start + len(code[start:at].rstrip().rstrip(";").rstrip())]
