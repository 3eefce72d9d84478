"""A position in a query's tokens, with the methods that read them."""

from functools import cached_property
from itertools import pairwise

from analyzer_service.language.parsing.lexing.mistakes import unexpected
from analyzer_service.language.parsing.lexing.tokens import Token
from analyzer_service.language.syntax import Fault, Name


class Cursor:
    """Reads tokens from left to right. `at` is the index of the next one."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.at = 0

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or one that is some places after or before it."""
        return self.tokens[self.at + ahead]

    def advance(self) -> Token:
        """Read the next token, whatever it is."""
        self.at += 1
        return self.tokens[self.at - 1]

    def take(self, *keys: str) -> Token | None:
        """Read the next token if it is one of these keywords or signs."""
        token = self.tokens[self.at]
        if token.key not in keys:
            return None
        self.at += 1
        return token

    def expect(self, *keys: str) -> Token:
        """Read the next token, which must be one of these keywords or signs."""
        if token := self.take(*keys):
            return token
        *others, last = (key if key.isalpha() else f"'{key}'" for key in keys)
        raise self.unexpected(f"{', '.join(others)} or {last}" if others else last)

    def name(self, *, or_text: bool = False) -> Name:
        """Read a name. An alias may also be written as a text."""
        token = self.tokens[self.at]
        if token.kind not in ("word", "quoted") and not (or_text and token.kind == "text"):
            raise self.unexpected("a name")
        self.at += 1
        return Name(token.start, token.end, token.unquoted)

    @property
    def end(self) -> int:
        """The offset in the text at which the last token that was read ends."""
        return self.tokens[self.at - 1].end

    @cached_property
    def qualifiers(self) -> set[str]:
        """The words of the whole query that come before a dot, in capitals."""
        return {word.text.upper() for word, dot in pairwise(self.tokens) if dot.key == "."}

    def unexpected(self, expected: str = "") -> Fault:
        """The error for the next token being out of place."""
        return unexpected(self.tokens, self.at, expected)
