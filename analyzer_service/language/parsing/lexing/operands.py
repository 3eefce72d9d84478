"""Gives roles to the tokens where a query, a table or a value must start."""

from sqlglot.tokenizer_core import TokenType

from analyzer_service.language.parsing.lexing import lookahead
from analyzer_service.language.parsing.lexing.brackets import Level, Marker, Next
from analyzer_service.language.parsing.lexing.constants import TYPED_WORDS, read_typed
from analyzer_service.language.parsing.lexing.lookahead import ends_item, starts_value
from analyzer_service.language.parsing.lexing.mistakes import A_VALUE, left_out
from analyzer_service.language.parsing.lexing.tokens import ARITHMETIC, COMPARISONS
from analyzer_service.language.syntax import Fault

_CONSTANTS = {"NULL": TokenType.NULL, "TRUE": TokenType.TRUE, "FALSE": TokenType.FALSE}
_SPECIAL = frozenset({"NOT", "CASE", "FROM", "GROUPING", *_CONSTANTS, *TYPED_WORDS})
_BEFORE_OPERAND = ARITHMETIC | COMPARISONS | {"LIKE", "ILIKE", "BETWEEN", "FROM"}


def query(marker: Marker) -> Next:
    """Mark the first words of a SELECT, or of the WITH that comes before it."""
    if marker.peek().key == "WITH" and not marker.level.clause:
        marker.mark(TokenType.WITH)
        marker.level.clause = "WITH"
        if marker.peek().key == "RECURSIVE" and marker.peek(1).key not in ("AS", "("):
            raise marker.unexpected()
        return Next.CTE
    if marker.peek().key == "FROM":
        raise Fault(marker.peek().start, "Write SELECT and its items before FROM.")
    if marker.peek().key != "SELECT":
        raise marker.unexpected("SELECT" if marker.at else "BIN or SELECT")
    marker.mark(TokenType.SELECT)
    marker.level.clause = "SELECT"
    if [marker.peek(ahead).key for ahead in range(3)] == ["DISTINCT", "ON", "("]:
        raise marker.unexpected()
    _quantifier(marker)
    return Next.VALUE


def cte(marker: Marker) -> Next:
    """Mark the start of one named subquery in WITH."""
    marker.mark_name()
    if marker.peek().key == "(":
        marker.mark_names()
    marker.expect("AS").role = (TokenType.ALIAS,)
    marker.take("NOT")
    marker.take("MATERIALIZED")
    marker.open(Level("query"))
    return Next.QUERY


def table(marker: Marker) -> Next:
    """Mark a table's name, or the start of a subquery in its place."""
    token, after = marker.peek(), marker.peek(1)
    if token.key == "(" and after.key != "VALUES":
        marker.open(Level("query"))
        return Next.QUERY
    if token.key == "(" or token.kind == "text" or (token.kind == "word" and after.key == "("):
        raise left_out(marker.tokens, marker.at) or Fault(
            token.start,
            "A query reads only a dataset and its look-up tables, by name. `apex describe` lists "
            "them.",
        )
    if token.key == "LATERAL" and marker.peek(2).key == "(":
        raise marker.unexpected()
    if after.key == ".":
        raise Fault(token.start, "Tables are not in schemas. Write the table's name alone.")
    marker.mark_name()
    return Next.OPERATOR


def value(marker: Marker) -> Next:
    """Mark a column or a constant, or what starts a larger value: a sign, a bracket or a call."""
    token = marker.tokens[marker.at]
    if not marker.level.operations:
        marker.level.run_start = token.start
    if token.kind == "number":
        share = marker.level.shares and lookahead.starts_share(marker)
        marker.mark(TokenType.NUMBER)
        marker.at += share
    elif token.kind == "text":
        marker.mark(TokenType.STRING)
    elif token.kind == "sign":
        return _sign(marker)
    elif token.kind == "bins" or (token.kind == "values" and marker.level.kind == "list"):
        marker.mark()
        return Next.VALUE
    elif token.kind == "end":
        raise marker.unexpected(A_VALUE)
    elif token.key in _SPECIAL and (following := _keyword(marker)):
        return following
    elif token.kind == "word" and marker.tokens[marker.at + 1].key == "(":
        return _call(marker)
    else:
        _column(marker)
    return Next.OPERATOR


def bracket(marker: Marker, level: Level) -> Next:
    """Mark "(", which opens this level unless a subquery follows."""
    marker.open(level)
    if lookahead.starts_query(marker):
        marker.level = Level("query")
        return Next.QUERY
    return Next.VALUE


def _column(marker: Marker) -> None:
    marker.mark_name()
    if marker.tokens[marker.at].key != ".":
        return
    marker.mark(TokenType.DOT)
    if marker.peek().key == "*":
        marker.mark(TokenType.STAR)
    else:
        marker.mark_name()
    if marker.peek().key in (".", "("):
        raise Fault(
            marker.peek(-3).start,
            "A name has at most two parts, as in table.column, and a function has only one.",
        )


def _sign(marker: Marker) -> Next:
    key, level = marker.peek().key, marker.level
    if key == "(" and marker.peek(1).key == ")":
        marker.mark(TokenType.L_PAREN)
        marker.mark(TokenType.R_PAREN)
        return Next.OPERATOR
    if key == "(":
        return bracket(marker, Level("brackets", shares=level.shares))
    if key in ("-", "+"):
        # sqlglot recurses for each sign or NOT in a run, so it is shown only the first.
        marker.mark(TokenType.DASH)
        while marker.take("-", "+"):
            pass
        return Next.VALUE
    listed = marker.peek(-1).key in ("SELECT", "DISTINCT", ",")
    if key == "*" and listed and (level.kind, level.clause) == ("query", "SELECT"):
        marker.mark(TokenType.STAR)
        return Next.OPERATOR
    raise marker.unexpected(A_VALUE)


def _keyword(marker: Marker) -> Next | None:
    """Mark a word that starts a value, or return None if it is a name here."""
    token, after = marker.peek(), marker.peek(1)
    if token.key in _CONSTANTS:
        marker.mark(_CONSTANTS[token.key])
        return Next.OPERATOR
    if token.key in TYPED_WORDS and lookahead.starts_typed(marker):
        token.role = (TokenType.STRING,)
        read_typed(marker)
        return Next.OPERATOR
    if token.key == "NOT":
        return _negation(marker)
    if token.key == "CASE" and lookahead.starts_case(marker):
        marker.open(Level("case"))
        return Next.OPERATOR if after.key == "WHEN" else Next.VALUE
    if (token.key, after.key, marker.peek(2).key) == ("GROUPING", "SETS", "("):
        marker.mark()
        return _call(marker)
    if (marker.level.clause, marker.peek(-1).key, token.key) == ("SELECT", ",", "FROM"):
        # DuckDB allows a comma after the last item.
        if after.key == "(":
            return Next.OPERATOR
        return Next.OPERATOR if starts_value(after) and not ends_item(marker.peek(2)) else None
    return None


def _negation(marker: Marker) -> Next | None:
    level, before, after = marker.level, marker.peek(-1), marker.peek(1)
    negates = starts_value(after) or after.key == "NOT"
    if before.key in _BEFORE_OPERAND or (before.key == "AND" and level.upper_bound):
        if starts_value(after) and not ends_item(marker.peek(2)):
            raise Fault(marker.peek().start, "Put NOT and its condition in parentheses.")
        return None
    listed = level.kind in ("call", "list") or level.clause in ("ORDER", "HAVING", "BIN")
    if listed and before.key not in ("AND", "OR") and not negates:
        return None
    marker.mark(TokenType.NOT)
    while marker.take("NOT"):
        pass
    return Next.VALUE


def _call(marker: Marker) -> Next:
    """Mark the name of a function, and the words that may come before its first argument."""
    token = marker.mark(TokenType.VAR)
    name = token.key
    # With no key, sqlglot keeps the call as it is written, and does not rewrite its arguments.
    # CAST is shown as TRY_CAST, whose node differs from that of x::type.
    token.key = "TRY_CAST" if name in ("CAST", "TRY_CAST") else ""
    if name == "EXISTS":
        return bracket(marker, Level("call", name))
    marker.open(Level("call", name))
    if marker.peek().key == "*" and marker.peek(1).key == ")":
        marker.mark()
    if marker.peek().key == ")":
        return Next.OPERATOR
    _quantifier(marker)
    if name == "TRIM":
        after = marker.peek(1)
        if starts_value(after) or after.key == "FROM":
            marker.take("LEADING", "TRAILING", "BOTH")
        if starts_value(marker.peek(1)):
            marker.take("FROM")
    return Next.VALUE


def _quantifier(marker: Marker) -> None:
    """Pass DISTINCT or ALL, at the start of a SELECT list or of a call's arguments."""
    after = marker.peek(1)
    if not marker.take("DISTINCT") and starts_value(after) and not ends_item(marker.peek(2)):
        marker.take("ALL")
