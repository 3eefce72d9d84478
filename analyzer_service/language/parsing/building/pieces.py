"""Chooses the tokens that sqlglot parses at one time.

sqlglot's tree takes about a kilobyte for each token, and a BIN query can have a million tokens. So
it is parsed in pieces: one for each operand of AND and OR, and one for each entry of a long list.
"""

from sqlglot.tokenizer_core import Token as SqlToken
from sqlglot.tokenizer_core import TokenType as T

from analyzer_service.language.parsing.lexing.tokens import BREAK, Token
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_SELECT

LONG = 5_000  # tokens in brackets, above which they are left for later pieces
_DEPTHS = {T.L_PAREN: 1, T.CASE: 1, T.R_PAREN: -1, T.END: -1}
_AFTER = frozenset([T.AND, T.OR, T.NOT, T.IN, T.L_PAREN, T.COMMA])


def statement(tokens: list[Token]) -> list[SqlToken]:
    """What sqlglot is shown of a whole SELECT."""
    end = next(at for at, token in enumerate(tokens) if token.role == BREAK)
    return [_shown(role, tokens[at].key, at) for at in range(end) for role in tokens[at].role]


def piece(tokens: list[Token], first: int, *, operand: bool) -> list[SqlToken]:
    """What sqlglot is shown of one expression, or with `operand`, of it up to an AND or an OR.

    A placeholder stands for whatever is inside a long pair of brackets.
    """
    shown: list[SqlToken] = []
    at, depth, between = first, 0, False
    while (token := tokens[at]).role != BREAK:
        for role in token.role:
            if depth == 0:
                if role is T.COMMA or role is T.R_PAREN:
                    return shown
                if operand and (role is T.OR or (role is T.AND and not between)):
                    return shown
                between = role is T.BETWEEN or (between and role is not T.AND)
            shown.append(_shown(role, token.key, at))
        if token.key in ("(", ")", "CASE", "END") and token.role:
            depth += _DEPTHS[token.role[0]]
            plain = len(shown) == 1 or shown[-2].token_type in _AFTER
            if (
                token.closed_at - at > LONG
                and plain
                and tokens[at + 1].key not in ("SELECT", "WITH")
            ):
                shown.append(_shown(T.PLACEHOLDER, "?", at))
                at = token.closed_at - 1
        if len(shown) > MAX_SELECT:
            raise Fault(tokens[first].start, f"This has more than {MAX_SELECT:,} parts. Use fewer.")
        at += 1
    return shown


def _shown(role: T, key: str, at: int) -> SqlToken:
    """A token that spells no name or constant. Its column, which errors report, is its index."""
    return SqlToken(role, key or "0", 1, at)
