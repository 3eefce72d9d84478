"""Gives every token of a query its role: what sqlglot is shown in its place.

One pass keeps track of whether a value or an operator must come next, which is what tells a name
from a keyword. The clauses that SQL lacks are hidden from sqlglot, and so are words that only
modify an operator, such as the NOT of NOT IN. `building` reads those from the tokens.
"""

from collections.abc import Callable

from sqlglot.tokenizer_core import TokenType as T

from analyzer_service.language.parsing.lexing import operands
from analyzer_service.language.parsing.lexing.brackets import Level, Marker, Next
from analyzer_service.language.parsing.lexing.clauses import CLAUSE_WORDS, alias, comma
from analyzer_service.language.parsing.lexing.constants import read_type
from analyzer_service.language.parsing.lexing.tokens import BREAK, Token, scan
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_TERM_NESTING

# sqlglot only has to group the operands, so signs of one precedence may share a role.
_ARITHMETIC = {
    "+": T.PLUS,
    "-": T.DASH,
    "||": T.DPIPE,
    "^": T.CARET,
    "**": T.CARET,
    "*": T.STAR,
    "/": T.SLASH,
    "%": T.SLASH,
    "//": T.SLASH,
}
_INFIX = {
    "=": T.EQ,
    "==": T.EQ,
    "<>": T.NEQ,
    "!=": T.NEQ,
    "<": T.LT,
    "<=": T.LTE,
    ">": T.GT,
    ">=": T.GTE,
    "AND": T.AND,
    "OR": T.OR,
    "LIKE": T.LIKE,
    "ILIKE": T.ILIKE,
    "BETWEEN": T.BETWEEN,
}
_BRANCHES = {"WHEN": T.WHEN, "THEN": T.THEN, "ELSE": T.ELSE}
_AFTER_BRANCH = {"": ["WHEN"], "WHEN": ["THEN"], "THEN": ["WHEN", "ELSE"], "ELSE": ["END"]}
_QUANTIFIERS = ("ANY", "SOME", "ALL")
# IS NULL and its like are shown as `= NULL`. Not every version of sqlglot gives IS its precedence.
_POSTFIX_TEST = (T.EQ, T.NULL)


def marked(text: str) -> list[Token]:
    """The tokens of a query, each with its role. Raises `Fault` at a token that can have none."""
    marker = Marker(scan(text))
    following = Next.QUERY
    if marker.take("BIN"):
        marker.level = Level("bin", "BIN")
        marker.name()
        marker.expect("ON")
        following = Next.VALUE
    value, operator, nothing = Next.VALUE, Next.OPERATOR, Next.NOTHING
    while following is not nothing:
        if following is value:
            following = operands.value(marker)
        elif following is operator:
            following = _operator(marker)
        else:
            following = _STARTS[following](marker)
    return marker.tokens


def _operator(marker: Marker) -> Next:
    """Mark a token that follows a value or a table."""
    token, level = marker.tokens[marker.at], marker.level
    key = token.key
    if key in _ARITHMETIC or key == "::":
        return _arithmetic(marker)
    level.operations = 0
    if level.kind == "query" and alias(marker, certain=True):
        return Next.OPERATOR
    if key in _INFIX:
        return _infix(marker)
    if (handler := _WORDS.get(key)) and (following := handler(marker)):
        return following
    if token.kind == "end" and not marker.outer:
        return Next.NOTHING
    if level.kind == "query" and alias(marker, certain=False):
        return Next.OPERATOR
    raise marker.misplaced()


def _arithmetic(marker: Marker) -> Next:
    level, key = marker.level, marker.peek().key
    level.operations += 1
    if level.operations > MAX_TERM_NESTING:
        raise Fault(
            level.run_start, f"This has more than {MAX_TERM_NESTING} operations. Use fewer."
        )
    if key == "::":
        marker.mark(T.DCOLON, T.TEXT)
        read_type(marker)
        return Next.OPERATOR
    marker.mark(_ARITHMETIC[key])
    return Next.VALUE


def _infix(marker: Marker) -> Next:
    level, tokens = marker.level, marker.tokens
    key = tokens[marker.at].key
    sign = marker.mark(_INFIX[key])
    level.tested = False
    level.upper_bound, level.between = level.between and key == "AND", key == "BETWEEN"
    if key in ("AND", "OR") or tokens[marker.at].key not in _QUANTIFIERS:
        return Next.VALUE
    if marker.peek(1).key != "(":
        return Next.VALUE
    # x = ANY (...) is IN, and x <> ALL (...) is NOT IN.
    word = marker.advance()
    if key not in (("<>", "!=") if word.key == "ALL" else ("=", "==")):
        raise Fault(
            word.start, "Only = ANY and <> ALL are answered. Join the tests with OR or AND."
        )
    sign.role = (T.IN,)
    if operands.bracket(marker, Level("list", "ARRAY")) is Next.QUERY:
        return Next.QUERY
    marker.take("ARRAY")
    if not marker.take("["):
        raise Fault(word.start, "List the values, as in x IN (1, 2) or x = ANY (ARRAY[1, 2]).")
    return Next.VALUE


def _not(marker: Marker) -> Next | None:
    if marker.peek(1).key not in ("IN", "LIKE", "ILIKE", "BETWEEN"):
        return None
    marker.mark()
    return _in(marker) if marker.peek().key == "IN" else _infix(marker)


def _in(marker: Marker) -> Next:
    if (marker.level.kind, marker.level.clause) == ("call", "POSITION"):
        marker.mark(T.COMMA)
        return Next.VALUE
    marker.mark(T.IN)
    marker.level.tested = True
    return operands.bracket(marker, Level("list"))


def _is(marker: Marker) -> Next:
    word = marker.mark(*_POSTFIX_TEST)
    marker.level.tested = True
    if word.key != "IS":
        return Next.OPERATOR
    marker.take("NOT")
    if marker.expect("NULL", "TRUE", "FALSE", "UNKNOWN", "DISTINCT").key != "DISTINCT":
        return Next.OPERATOR
    marker.expect("FROM")
    word.role = (T.NEQ,)
    return Next.VALUE


def _branch(marker: Marker) -> Next | None:
    if marker.level.kind != "case":
        return None
    word = marker.expect(*_AFTER_BRANCH[marker.level.clause])
    word.role, marker.level.clause = (_BRANCHES[word.key],), word.key
    return Next.VALUE


def _closing(marker: Marker) -> Next | None:
    key, level = marker.peek().key, marker.level
    if key == "]" and (level.kind, level.clause) == ("list", "ARRAY"):
        marker.mark()
    elif not marker.outer or key != ("END" if level.kind == "case" else ")"):
        return None
    marker.close()
    if marker.level.clause == "WITH" and marker.level.kind == "query" and marker.peek().key != ",":
        return Next.QUERY
    return Next.OPERATOR


def _as(marker: Marker) -> Next | None:
    level = marker.level
    if level.kind == "call" and level.clause in ("CAST", "TRY_CAST"):
        marker.mark(T.ALIAS, T.TEXT)
        read_type(marker)
        marker.close()
    elif (level.kind, level.clause) == ("bin", "BINS"):
        marker.mark(*BREAK)
        marker.name(or_text=True)
    else:
        return None
    return Next.OPERATOR


def _filter(marker: Marker) -> Next | None:
    if marker.peek(-1).key != ")" or marker.peek(1).key != "(":
        return None
    marker.mark(T.FILTER)
    marker.open(Level("brackets"))
    if marker.peek().key == "WHERE":
        marker.mark(T.WHERE)
    return Next.VALUE


_STARTS = {Next.QUERY: operands.query, Next.CTE: operands.cte, Next.TABLE: operands.table}
_WORDS: dict[str, Callable[[Marker], Next | None]] = {
    **CLAUSE_WORDS,
    **dict.fromkeys(["IS", "ISNULL", "NOTNULL"], _is),
    **dict.fromkeys([")", "]", "END"], _closing),
    **dict.fromkeys(_BRANCHES, _branch),
    ",": comma,
    "NOT": _not,
    "IN": _in,
    "AS": _as,
    "FILTER": _filter,
}
