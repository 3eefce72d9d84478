"""The message for a token that is out of place, or for SQL that is left out on purpose."""

import re

from analyzer_service.language.parsing.lexing.tokens import COMPARISONS, NAME, Token
from analyzer_service.language.syntax import OTHER_JOIN, Fault
from apexdp._errors import excerpt

A_VALUE = "a column or a value"
ARRAYS = (
    "No column holds an array. To test for one of several values, write x IN (1, 2). For several "
    "quantiles, select each one."
)
TIME_OF_DAY = "There is no type for a time of day. Compare EXTRACT(hour FROM x)."
_READ_ONLY = "A query cannot create or change anything."
# Each pattern is matched against the next few tokens, in capitals and with a space after each.
_LEFT_OUT = {
    r"(UNION|INTERSECT|EXCEPT) (ALL|DISTINCT|SELECT|BY|\()": (
        "A query is one SELECT, so UNION, INTERSECT and EXCEPT are not answered. Ask each part "
        "alone. For totals beside groups, use GROUP BY ROLLUP or GROUPING SETS."
    ),
    r"; \S": "A query is one SELECT or BIN statement. Ask each alone.",
    r"(RIGHT|FULL|NATURAL|ASOF|POSITIONAL|SEMI|ANTI|OUTER|CROSS|LEFT|INNER) "
    r"(\w+ ){0,2}(JOIN|APPLY)": OTHER_JOIN,
    r"LATERAL (\w+ )?\(|(LATERAL VIEW|UNNEST \()": (
        "UNNEST and LATERAL could turn one row into many, so they are not answered. Count each "
        "value with a condition, as in COUNT(*) FILTER (WHERE tags LIKE '%news%')."
    ),
    r"RECURSIVE \S": (
        "A recursive query could use one row any number of times, so it is not answered."
    ),
    r"DISTINCT ON \(": "DISTINCT ON would pick out single rows. Use GROUP BY with an aggregate.",
    r"TABLESAMPLE|USING SAMPLE": "Queries are not sampled. Leave this out, and every row is read.",
    r"FOR (UPDATE|SHARE|NO|KEY)": f"{_READ_ONLY} It needs no lock, so leave this out.",
    r"INTO \S": f"{_READ_ONLY} Leave INTO out.",
    r"(CREATE|DROP|ALTER|INSERT|UPDATE|DELETE|TRUNCATE|MERGE|GRANT|REVOKE) \w+": (
        f"{_READ_ONLY} Expected BIN or SELECT."
    ),
    r"EXPLAIN (ANALYZE|SELECT|WITH|BIN)": "To see how a query would be answered, use `apex quote`.",
    r"(DESCRIBE|SHOW) \S": "To list the datasets and their columns, use `apex describe`.",
    r"(UN)?PIVOT \S": (
        "PIVOT and UNPIVOT are not answered. Write a column for each value, as in "
        "COUNT(*) FILTER (WHERE x = 'a')."
    ),
    r"ESCAPE '": "LIKE has no escape character. To look for % or _, use CONTAINS(x, '%').",
    r"COLLATE \S": "Texts are always compared by code point. To ignore case, use LOWER or ILIKE.",
    r"AT TIME ZONE": "Times are always in UTC. To shift one, add an INTERVAL such as '2 hours'.",
    r"(NOT )?(SIMILAR TO|REGEXP|RLIKE|GLOB)|(! )?~": (
        "Regular expressions and globs are not answered, because their time could reveal a row. "
        "Use LIKE or ILIKE."
    ),
    r"A?SYMMETRIC \S": "Write BETWEEN with the lower bound first, and without this word.",
    r"OVERLAPS \(": "Write OVERLAPS as comparisons: start1 < end2 AND start2 < end1.",
    r"(IGNORE|RESPECT) NULLS": "Leave this out. Aggregates skip NULLs, and LAG and LEAD keep them.",
    r"WITH (ROLLUP|CUBE)": "Write GROUP BY ROLLUP (a, b) or GROUP BY CUBE (a, b).",
    r"WITH TIES": "Noisy values have no meaningful ties. Write FETCH FIRST n ROWS ONLY.",
    r"TOP \d+": "Write LIMIT n at the end of the query, in place of TOP n.",
    r"EXCLUDE (CURRENT|GROUP|TIES|NO)": "A window frame cannot leave rows out. Drop EXCLUDE.",
    r"(EXCLUDE|REPLACE|RENAME) \S": "* cannot be modified. List the columns that you want.",
    r"(ARRAY )?\[": ARRAYS,
    r"->|LAMBDA \w+ [:,]": "No column holds an array or JSON, so there are no lambdas or paths.",
    r"=>|: =": "Arguments have no names. Give them in order.",
    r":": 'Give an alias after its value, with AS, and put a name with a colon in "double quotes".',
    r"<=>": "Write IS NOT DISTINCT FROM.",
    r"& &": "Write AND.",
    r"[&|]|<<|>>": "Operators on bits are not answered. Use AND, OR, // and %.",
    r"\?|\$ \d+": "A query has no parameters. Write the value itself.",
    r"[‘’“”`]": "Use straight quotes: 'text' for a value, and \"name\" for a column.",  # noqa: RUF001
    r"[EXNB] '": "A text takes no prefix and has no escapes. Write it in 'single quotes' alone.",
    r"(TIME|TIMETZ) '": TIME_OF_DAY,
}
_CLAUSE_WORDS = frozenset(
    ["SELECT", "FROM", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "AND", "OR", "THEN", "ELSE"]
)
_UNITS = ("SECOND", "MINUTE", "HOUR", "DAY", "WEEK", "MONTH", "YEAR")
_SIGNS = COMPARISONS | {"(", ")", "{", "}", ",", ".", ";", "::", "||", "//", "**", *"+-*/%^"}


def left_out(tokens: list[Token], at: int) -> Fault | None:
    """The refusal of the SQL that starts at a token, if it is left out on purpose."""
    words = "".join(
        "' " if each.kind == "text" else f"{each.text[:20].upper()} "
        for each in tokens[at : at + 4]
    )
    for pattern, reason in _LEFT_OUT.items():
        # A pattern that ends in \S needs only some token to follow.
        if re.match(rf"(?:{pattern})" + ("" if pattern.endswith(r"\S") else " "), words):
            return Fault(tokens[at].start, reason)
    return None


def unexpected(tokens: list[Token], at: int, expected: str = "") -> Fault:
    """The error for a token that is out of place, with the likeliest cause."""
    token, before = tokens[at], tokens[at - 1]
    # Any word can be a name, so a keyword that is out of place shows only at the next token.
    named = before.role == NAME and before.kind == "word"
    if refusal := (named and left_out(tokens, at - 1)) or left_out(tokens, at):
        return refusal
    word = before.text.upper()
    if named and (word in _CLAUSE_WORDS or (word in ("ERROR", "SPEND") and token.kind == "number")):
        return Fault(
            before.start, f"Unexpected {excerpt(before.text)}. Expected a name or a value."
        )
    found = (
        "The query ends too early." if token.kind == "end" else f"Unexpected {excerpt(token.text)}."
    )
    advice = _advice(before, token, tokens[at + 1]) or (expected and f"Expected {expected}.")
    return Fault(token.start, f"{found} {advice}".rstrip())


def _advice(before: Token, token: Token, after: Token) -> str:
    """How to fix a common slip, or "" if this does not look like one."""
    digits = after.text.isdigit() and len(after.text) == 3 and after.start == before.end + 1
    if token.key == "," and before.kind == "number" and digits:
        return "Write numbers without commas."
    if before.role == NAME and token.kind == "word" and after.key in COMPARISONS | {")"}:
        return 'Put a name with spaces in "double quotes".'
    if before.key == ")" and token.key.removesuffix("S") in _UNITS:
        return "An interval is a constant, as in INTERVAL 7 DAY. To add n days, write date + n."
    if token.kind == "sign" and token.key not in _SIGNS:
        return 'Put a name with odd characters in "double quotes".'
    return ""
