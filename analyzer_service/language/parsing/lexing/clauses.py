"""Gives roles to aliases, commas and the words that start a clause.

Each function looks at the token that follows a value or a table. It returns None, and passes no
token, if that token cannot have its meaning here.
"""

from collections.abc import Callable

from sqlglot.tokenizer_core import TokenType as T

from analyzer_service.language.parsing.lexing import lookahead, windows
from analyzer_service.language.parsing.lexing.brackets import Level, Marker, Next
from analyzer_service.language.parsing.lexing.constants import read_amount
from analyzer_service.language.parsing.lexing.mistakes import left_out
from analyzer_service.language.parsing.lexing.tokens import BREAK
from analyzer_service.language.syntax import OTHER_JOIN, Fault

_JOINS = (
    ["JOIN"],
    ["INNER", "JOIN"],
    ["CROSS", "JOIN"],
    ["LEFT", "JOIN"],
    ["LEFT", "OUTER", "JOIN"],
)
_CLAUSE_ROLES = {
    "WHERE": T.WHERE,
    "GROUP": T.GROUP_BY,
    "HAVING": T.HAVING,
    "QUALIFY": T.QUALIFY,
    "ORDER": T.ORDER_BY,
    "PARTITION": T.PARTITION_BY,
}


def alias(marker: Marker, *, certain: bool) -> bool:
    """Mark the alias of an item or a table, if one comes next.

    With `certain`, a word counts only if the token after it shows that it is not a keyword.
    """
    clause, token = marker.level.clause, marker.peek()
    if clause not in ("SELECT", "FROM") or token.kind not in ("word", "quoted"):
        return False
    if token.key == "AS":
        marker.mark(T.ALIAS)
    elif not (_names_item(marker) if clause == "SELECT" else _names_table(marker, certain)):
        return False
    marker.mark_name(or_text=clause == "SELECT")
    if clause == "SELECT":
        if not lookahead.ends_item(marker.peek()):
            raise marker.unexpected("',' or FROM")
        return True
    if marker.peek().key == "(":
        marker.mark_names()
    marker.level.clause = "ON"
    return True


def _names_item(marker: Marker) -> bool:
    key = marker.peek().key
    # No other test can follow IS NULL or IN (...), so there even LIKE is an alias.
    free = marker.level.tested and key not in ("AND", "OR", "FROM")
    return (free or key not in lookahead.CONNECTIVES) and lookahead.ends_item(marker.peek(1))


def _names_table(marker: Marker, certain: bool) -> bool:
    key = marker.peek().key
    if key in lookahead.CONNECTIVES or key in lookahead.CLAUSES or lookahead.starts_join(marker):
        return False
    if lookahead.ends_table(marker.peek(1)):
        return True
    return not certain and not left_out(marker.tokens, marker.at)


def comma(marker: Marker) -> Next | None:
    """Mark a comma, which is followed by another of whatever the current level lists."""
    level = marker.level
    if level.kind == "bin" and level.clause == "BINS":
        marker.mark(*BREAK)
        return Next.VALUE
    if level.kind in ("bin", "case") or (
        level.kind == "query" and level.clause in ("WHERE", "HAVING", "QUALIFY")
    ):
        return None
    marker.mark(T.COMMA)
    if level.kind != "query":
        return Next.VALUE
    marker.count_item()
    level.tested = False
    if level.clause in ("FROM", "ON"):
        level.clause, level.join = "FROM", None
        return Next.TABLE
    if level.clause == "WINDOW":
        return windows.definition(marker)
    return Next.CTE if level.clause == "WITH" else Next.VALUE


def _from(marker: Marker) -> Next | None:
    if marker.level.kind == "call":
        marker.mark(T.COMMA)
        return Next.VALUE
    if marker.peek().key != "FROM" or not marker.enter("FROM"):
        return None
    marker.mark(T.FROM)
    return Next.TABLE


def _clause(marker: Marker) -> Next | None:
    key, level = marker.peek().key, marker.level
    if (level.kind, level.clause, key) == ("bin", "BIN", "WHERE"):
        marker.mark(*BREAK)
        for word in ("W", "=", "{"):
            brace = marker.expect(word)
        if marker.peek().key == "}":
            raise Fault(brace.start, "W is empty. List at least one bin, such as {age < 30}.")
        level.clause = "BINS"
        return Next.VALUE
    if (level.kind, key, marker.peek(1).key) == ("call", "ORDER", "BY"):
        raise Fault(
            marker.peek().start,
            "The order of a function's rows is not answered, since it would pick out single rows. "
            "For a quantile, write PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY x).",
        )
    if not marker.enter(key):
        return None
    marker.mark(T.BREAK if level.kind == "bin" else _CLAUSE_ROLES[key])
    if key in ("GROUP", "ORDER", "PARTITION"):
        marker.expect("BY")
    return Next.VALUE


def _brace(marker: Marker) -> Next | None:
    if (marker.level.kind, marker.level.clause) != ("bin", "BINS"):
        return None
    marker.mark(*BREAK)
    marker.level.clause = ""
    return Next.OPERATOR


def _join(marker: Marker) -> Next | None:
    level, first = marker.level, marker.peek()
    if level.kind != "query" or level.clause not in ("FROM", "ON"):
        return None
    if not lookahead.starts_join(marker):
        return None
    for words in _JOINS:
        if [marker.peek(ahead).key for ahead in range(len(words))] == words:
            marker.at += len(words) - 1
            # sqlglot takes exponential time over joins that lack ON, unless they are CROSS.
            token = marker.mark(T.CROSS, T.JOIN)
            marker.count_item()
            level.clause, level.join = "FROM", None if first.key == "CROSS" else token
            return Next.TABLE
    raise Fault(first.start, OTHER_JOIN)


def _join_condition(marker: Marker) -> Next | None:
    level = marker.level
    if level.join is None or level.clause not in ("FROM", "ON"):
        return None
    level.join.role = (T.JOIN,)
    level.clause, level.join = "ON", None
    if marker.peek().key == "ON":
        marker.mark(T.ON)
        return Next.VALUE
    marker.mark(T.USING)
    marker.mark_names()
    return Next.OPERATOR


def _direction(marker: Marker) -> Next | None:
    if marker.level.clause != "ORDER" or marker.level.kind == "call":
        return None
    if marker.take("NULLS"):
        marker.expect("FIRST", "LAST")
    else:
        marker.mark(T.BREAK if marker.level.kind == "bin" else T[marker.peek().key])
    return Next.OPERATOR


def _within(marker: Marker) -> Next | None:
    if marker.peek(1).key == "GROUP" and marker.peek(-1).key == ")":
        marker.mark(T.VAR)
        marker.mark(T.VAR)
        marker.open(Level("window"))
        return Next.OPERATOR
    if marker.level.clause != "HAVING" or marker.level.kind == "call":
        return None
    marker.mark()
    read_amount(marker)
    return Next.OPERATOR


def _ending(marker: Marker) -> Next | None:
    """Hide LIMIT and the accuracy clauses, which have no expressions for sqlglot to parse."""
    level = marker.level
    if level.kind not in ("query", "bin") or level.clause in ("SELECT", "BIN", "BINS"):
        return None
    if not marker.outer:
        marker.mark(*BREAK)
        return Next.NOTHING
    marker.skip_level()
    return Next.OPERATOR


CLAUSE_WORDS: dict[str, Callable[[Marker], Next | None]] = {
    **dict.fromkeys(["FROM", "FOR"], _from),
    **dict.fromkeys(_CLAUSE_ROLES, _clause),
    **dict.fromkeys(["JOIN", *lookahead.JOIN_KINDS, *lookahead.OTHER_JOINS], _join),
    **dict.fromkeys(["ON", "USING"], _join_condition),
    **dict.fromkeys(["ASC", "DESC", "NULLS"], _direction),
    **dict.fromkeys(["ROWS", "RANGE", "GROUPS"], windows.frame),
    **dict.fromkeys(
        ["LIMIT", "OFFSET", "FETCH", "ERROR", "SPEND", "CONFIDENCE", "MIN", ";"], _ending
    ),
    "}": _brace,
    "WITHIN": _within,
    "OVER": windows.over,
    "WINDOW": windows.clause,
}
