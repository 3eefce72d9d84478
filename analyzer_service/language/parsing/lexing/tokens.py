"""The scanner, which splits query text into tokens and refuses a query that is too large."""

import re
from dataclasses import dataclass
from sys import intern
from typing import TypeAlias

from sqlglot.tokenizer_core import TokenType

from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_BINS, MAX_NESTING, MAX_SELECT, MAX_TERM_PARTS, MAX_TEXT

# What sqlglot is shown in place of a token. A token with an empty role is hidden from it.
Role: TypeAlias = tuple[TokenType, ...]
NAME: Role = (TokenType.IDENTIFIER,)
BREAK: Role = (TokenType.BREAK,)  # ends the tokens that sqlglot parses together

COMPARISONS = frozenset(["=", "==", "<>", "!=", "<", "<=", ">", ">="])
ARITHMETIC = frozenset(["+", "-", "*", "/", "%", "//", "||", "^", "**"])
_ENDS_ARITHMETIC = COMPARISONS | {",", "AND", "OR", "WHEN"}
TOO_DEEP = f"The query nests more than {MAX_NESTING} levels deep. Flatten it."

_TOKEN = re.compile(
    r"""(?:[\s\ufeff]++|--[^\n]*+|/\*(?!\+)(?:[^*/]++|\*(?!/)|/(?!\*))*+\*/)*+
    (?:(?P<word>[^\W\d]\w*+)
      |(?P<number>(?:[0-9]++(?:_[0-9]++)*+\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+(?![\w.]))
      |(?P<text>'(?:[^']++|'')*+')
      |(?P<quoted>"(?:[^"]++|"")*+")
      |(?P<broken>['"\d]|/\*)
      |(?P<sign><=>|<>|!=|<=|>=|==|=>|->|::|\|\||//|\*\*|<<|>>|.)
      |(?P<end>))""",
    re.VERBOSE | re.DOTALL,
)
# A run of simple bins, such as "x >= 1 AND y = 'a',", is read as one token, and so is a run of
# simple values after IN. This is only for speed: queries that programs write can list very many.
PLAIN_VALUE = r"-?[0-9]{1,20}+(?:\.[0-9]{1,20}+)?+|'[^']*+'"
_PLAIN_VALUES = re.compile(rf"\s*+((?:(?:{PLAIN_VALUE}),\s*+)++)")
_PLAIN_TEST = rf"(?!(?:not|null|true|false)\b)[^\W\d]\w*+ *+(?:<>|<=|>=|[=<>]) *+(?:{PLAIN_VALUE})"
_PLAIN_BINS = re.compile(
    rf"\s*+((?:{_PLAIN_TEST}(?: ++and ++{_PLAIN_TEST})*+,\s*+)++)", re.IGNORECASE
)
_TEXT = re.compile(r"'[^']*+'")
_PADDING = 5  # copies of the last token, so that looking ahead needs no check


@dataclass(slots=True)
class Token:
    """A word, a sign or a constant, which was written from `start` to `end`."""

    kind: str  # word, quoted, number, text, sign or end; or bins or values, for a run of them
    text: str
    key: str  # a sign, or a word in capitals. It is emptied if the word turns out to be a name
    start: int
    end: int
    role: Role = ()
    closed_at: int = 0  # for "(", the index of its ")", or else of the end

    @property
    def unquoted(self) -> str:
        """The name or the text that the token spells."""
        if self.kind == "word":
            return self.text
        return self.text[1:-1].replace(self.text[0] * 2, self.text[0])


def scan(text: str) -> list[Token]:
    """The tokens of a query, without its comments. The last few are of the kind "end".

    Sizes are checked on the way, so that a query that is too large is refused at once.
    """
    if len(text) > MAX_TEXT:
        raise Fault(
            MAX_TEXT,
            f"The query is longer than {MAX_TEXT:,} characters. Write many bins as HISTOGRAM, "
            "PREFIX or VALUES.",
        )
    tokens: list[Token] = []
    opened: list[Token] = []
    end = bins = nots = signs = 0
    listing = False  # inside the braces of a BIN query
    while (found := _TOKEN.match(text, end)) and (kind := found.lastgroup or "end") != "end":
        start, end = found.span(kind)
        spelt = found[kind]
        if kind == "broken":
            raise Fault(start, _broken_message(text, start))
        key = spelt if kind == "sign" else intern(spelt.upper()) if kind == "word" else ""
        if not tokens and key != "BIN" and len(text) > MAX_SELECT:
            raise Fault(
                MAX_SELECT, f"A SELECT may have {MAX_SELECT:,} characters. Shorten it, or use BIN."
            )
        tokens.append(Token(kind, spelt, key, start, end))
        nots = nots + 1 if key == "NOT" else 0
        signs = 0 if key in _ENDS_ARITHMETIC else signs + (key in ARITHMETIC)
        if signs > MAX_TERM_PARTS:
            raise Fault(start, f"This has more than {MAX_TERM_PARTS:,} parts. Use fewer.")
        if key == "(":
            opened.append(tokens[-1])
            if len(tokens) > 1 and tokens[-2].key == "IN":
                end = _scan_run(_PLAIN_VALUES, "values", text, tokens)
        elif opened:
            if key == ")":
                opened.pop().closed_at = len(tokens) - 1
        elif key in ("{", "}") or (listing and key == ","):
            listing = key != "}" and tokens[0].key == "BIN"
            if listing:
                end = _scan_run(_PLAIN_BINS, "bins", text, tokens)
                bins += _TEXT.sub("", text[start:end]).count(",")
            if bins >= MAX_BINS:
                raise Fault(start, f"The query has more than {MAX_BINS:,} bins. Use fewer.")
        if len(opened) > MAX_NESTING or nots >= MAX_NESTING:
            raise Fault(start, TOO_DEEP)
    for bracket in opened:
        bracket.closed_at = len(tokens)
    return tokens + [Token("end", "", "", end, end, BREAK)] * _PADDING


def _scan_run(pattern: re.Pattern[str], kind: str, text: str, tokens: list[Token]) -> int:
    """Add one token for any run of simple entries that comes next. Returns where the tokens end."""
    if run := pattern.match(text, tokens[-1].end):
        tokens.append(Token(kind, run[1], "", *run.span(1)))
    return tokens[-1].end


def _broken_message(text: str, start: int) -> str:
    """Why no token starts at a quote, a digit or the opening of a comment."""
    if text[start] in "'\"":
        return f"This {text[start]} is never closed."
    if text.startswith("/*+", start):
        return "A hint has no effect here, because apexdp plans the query itself. Remove it."
    if text[start] == "/":
        return "This comment is never closed, or has another /* inside it."
    return 'This is not a number. Put a name that starts with a digit in "double quotes".'
