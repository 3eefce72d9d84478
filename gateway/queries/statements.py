"""Where a statement ends. The analyzer does the parsing."""

import re
from collections.abc import Iterator

# An unclosed quote runs to the end.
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


def bare(text: str) -> str:
    """The same length, with comments blanked and the inside of quotes hidden."""
    return _OPAQUE.sub(lambda found: (" " if found[0][0] == "-" else "'") * len(found[0]), text)


def finished(text: str) -> bool:
    """Whether Enter should run what was typed, or start another line."""
    code = bare(text).strip()
    return not _QUERY.match(code) or bool(_FINISHED.search(code))


def without_accuracy(text: str) -> str | None:
    """A query that states no ERROR, without the semicolon and comments that end it."""
    code = bare(text).rstrip().removesuffix(";").rstrip()
    is_open = _QUERY.match(code.lstrip()) and not re.search(r"\bERROR\b", code, re.IGNORECASE)
    return text[: len(code)] if is_open else None


def split(text: str) -> Iterator[str]:
    """A command ends with its line. A query ends at a semicolon, or where another starts."""
    code, at = bare(text), 0
    while first := _START.search(code, at):
        start = first.start()
        if line := _COMMAND.match(code, start):
            at = line.end()
        else:
            end = _END.search(code, start + 1)
            at = end.end() if end else len(code)
        yield text[start : start + len(code[start:at].rstrip().rstrip(";").rstrip())]
