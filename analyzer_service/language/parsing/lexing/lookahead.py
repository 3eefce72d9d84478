"""Tells a keyword from a name of the same spelling, by the tokens that follow it.

Where both readings are possible, the word is a name. So adding a keyword to the language never
changes the meaning of a query that used it as a name.
"""

from collections.abc import Iterator

from analyzer_service.language.parsing.lexing.constants import starts_zone
from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.parsing.lexing.tokens import COMPARISONS, Token

# Words that continue an expression. They are never an alias without AS.
CONNECTIVES = frozenset(["AND", "OR", "NOT", "IS", "IN", "LIKE", "ILIKE", "BETWEEN", "AS", "FROM"])
# Words that start a clause after a table. They are never a table's alias without AS.
CLAUSES = frozenset(["JOIN", "ON", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "ERROR"])
JOIN_KINDS = frozenset(["INNER", "LEFT", "RIGHT", "FULL", "OUTER", "CROSS", "NATURAL"])
OTHER_JOINS = frozenset(["ASOF", "POSITIONAL", "SEMI", "ANTI"])
_AFTER_VALUE = CONNECTIVES | CLAUSES | {"ASC", "DESC"}
_AFTER_TABLE = CLAUSES | JOIN_KINDS | {",", ")", ";", "SPEND", "USING", "OFFSET", "FETCH"}
_AFTER_SHARE = frozenset(
    {")", ";", "AND", "OR", "WITHIN", "WINDOW", "QUALIFY", "ORDER", "LIMIT", "OFFSET", "FETCH"}
    | {"ERROR", "SPEND", "CONFIDENCE", "MIN"}
)


def starts_value(token: Token) -> bool:
    """Whether a token can start a value, and is not a word that could follow one."""
    if token.kind == "word":
        return token.key not in _AFTER_VALUE
    return token.kind in ("number", "text", "quoted") or token.key == "("


def ends_item(token: Token) -> bool:
    """Whether a token can follow an item of a SELECT list."""
    return token.key in (",", "FROM")


def ends_table(token: Token) -> bool:
    """Whether a token can follow a table's alias."""
    return token.kind == "end" or token.key in _AFTER_TABLE


def starts_query(cursor: Cursor) -> bool:
    """Whether the next token, which follows "(", starts a subquery."""
    word, after = cursor.peek(), cursor.peek(1)
    named = after.key != "(" and starts_value(after)
    if word.key == "WITH":
        return named
    return word.key == "SELECT" and (
        named
        or any(
            cursor.tokens[at].key == "FROM" and starts_value(cursor.tokens[at + 1])
            for at in _same_level(cursor, cursor.at + 1)
            if at > cursor.at + 1
        )
    )


def starts_case(cursor: Cursor) -> bool:
    """Whether the next token, the word CASE, starts a CASE expression."""
    tokens = cursor.tokens
    for at in _same_level(cursor, cursor.at + 1):
        key = tokens[at].key
        if key == "WHEN" and (tokens[at - 1].kind != "sign" or tokens[at - 1].key == ")"):
            return not ends_item(tokens[at + 1])
        if key == "CASE":
            return at == cursor.at + 1 and not ends_item(tokens[at + 1])
        if key in (",", "AS", "FROM", "AND", "OR", "THEN", "ELSE", "END") or key in CLAUSES:
            return False
        if key in CONNECTIVES and tokens[at + 1].key == "WHEN":
            return False
    return False


def starts_typed(cursor: Cursor) -> bool:
    """Whether the next token, the name of a type, starts a constant such as DATE '2020-01-31'."""
    word, after = cursor.peek(), cursor.peek(1)
    if after.kind == "text" or (word.key, after.kind) == ("INTERVAL", "number"):
        return True
    return word.key == "TIMESTAMP" and starts_zone(cursor, 1)


def starts_join(cursor: Cursor) -> bool:
    """Whether the next token is JOIN, or a word such as LEFT that belongs to a JOIN."""
    word, after = cursor.peek().key, cursor.peek(1).key
    if word in OTHER_JOINS and after in ("JOIN", "LEFT"):
        # As an alias, the word would silently turn this into an ordinary join.
        return word not in cursor.qualifiers
    return word == "JOIN" or (word in JOIN_KINDS and after in ("JOIN", "OUTER", "INNER", "LEFT"))


def starts_share(cursor: Cursor) -> bool:
    """Whether the next token, a number in HAVING, is a threshold such as 10%."""
    if cursor.peek(1).key != "%":
        return False
    before = cursor.peek(-2 if cursor.peek(-1).key == "-" else -1).key
    after = cursor.peek(2)
    compared = before in COMPARISONS or before in ("BETWEEN", "AND")
    return compared and (after.kind == "end" or after.key in _AFTER_SHARE)


def _same_level(cursor: Cursor, at: int) -> Iterator[int]:
    """The indexes of the tokens from `at` to the closing bracket, without those in brackets."""
    while (token := cursor.tokens[at]).kind != "end" and token.key != ")":
        yield at
        at = token.closed_at + 1 if token.key == "(" else at + 1
