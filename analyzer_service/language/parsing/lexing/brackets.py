"""The stack of open brackets and clauses, which is kept while tokens are given their roles."""

from dataclasses import dataclass
from enum import Enum, auto

from sqlglot.tokenizer_core import TokenType

from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.parsing.lexing.tokens import NAME, TOO_DEEP, Token
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_ITEMS, MAX_NESTING

# The clauses that each kind of level may have, in their order.
_ORDER = {
    "query": ["SELECT", "FROM", "ON", "WHERE", "GROUP", "HAVING", "WINDOW", "QUALIFY", "ORDER"],
    "bin": ["", "HAVING", "ORDER"],
    "window": ["", "PARTITION", "ORDER"],
}
_EXPECTED = {
    ("query", "SELECT"): "',', AS, FROM or an operator",
    ("bin", "BIN"): "WHERE W = {...}",
    ("bin", "BINS"): "',', '}', AS or an operator",
    ("bin", ""): "HAVING, ORDER BY, ERROR or SPEND",
}


class Next(Enum):
    """What must come next in a query."""

    QUERY = auto()
    CTE = auto()
    TABLE = auto()
    VALUE = auto()
    OPERATOR = auto()  # or anything else that can follow a value or a table
    NOTHING = auto()


@dataclass(slots=True)
class Level:
    """The whole query, an open bracket, or an open CASE."""

    kind: str  # query, bin, brackets, list, call, case or window
    clause: str = ""  # the current clause or branch, or the name of a call
    shares: bool = False  # a threshold such as 10% may be written here
    between: bool = False  # a BETWEEN is waiting for its AND
    upper_bound: bool = False  # the last operator was the AND of a BETWEEN
    tested: bool = False  # the last operator was IS or IN
    join: Token | None = None  # the last JOIN, until its ON is found
    operations: int = 0  # in the current run of arithmetic
    run_start: int = 0


class Marker(Cursor):
    """A cursor that gives roles to the tokens that it passes, and knows which brackets are open."""

    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens)
        self.level = Level("query")
        self.outer: list[Level] = []
        self.items = 0  # commas and joins, in the clauses of every SELECT

    def mark(self, *role: TokenType) -> Token:
        """Pass the next token, and give it a role. With none, it is hidden from sqlglot."""
        token = self.tokens[self.at]
        token.role = role
        self.at += 1
        return token

    def mark_name(self, *, or_text: bool = False) -> None:
        """Pass the next token, which must be a name."""
        token = self.tokens[self.at]
        self.name(or_text=or_text)
        token.role, token.key = NAME, ""

    def mark_names(self) -> None:
        """Pass a list of names in parentheses."""
        self.expect("(").role = (TokenType.L_PAREN,)
        self.mark_name()
        while self.peek().key == ",":
            self.mark(TokenType.COMMA)
            self.mark_name()
        self.expect(")").role = (TokenType.R_PAREN,)

    def open(self, level: Level) -> None:
        """Pass the next token, which must be "(" or CASE, and enter the level that it opens."""
        token = self.expect("CASE" if level.kind == "case" else "(")
        token.role = (TokenType.CASE if level.kind == "case" else TokenType.L_PAREN,)
        if len(self.outer) >= MAX_NESTING:
            raise Fault(token.start, TOO_DEEP)
        self.outer.append(self.level)
        self.level = level

    def close(self) -> None:
        """Pass the next token, which must close the current level."""
        token = self.expect("END" if self.level.kind == "case" else ")")
        token.role = (TokenType.END if self.level.kind == "case" else TokenType.R_PAREN,)
        self.level = self.outer.pop()

    def enter(self, clause: str) -> bool:
        """Start a clause, if the current level has it and has not got past it."""
        level = self.level
        order = _ORDER.get(level.kind, [])
        if clause not in order or level.clause not in order:
            return False
        if level.clause == "SELECT" and clause != "FROM":
            return False
        if order.index(clause) <= order.index(level.clause):
            raise Fault(
                self.peek().start,
                f"{clause} is repeated or out of place. The order of the clauses is FROM, WHERE, "
                "GROUP BY, HAVING, WINDOW, QUALIFY, ORDER BY and LIMIT.",
            )
        level.clause, level.shares = clause, clause == "HAVING"
        return True

    def count_item(self) -> None:
        """Count the comma or the JOIN that was just passed, against the limit on items."""
        self.items += 1
        if self.items >= MAX_ITEMS:
            place = self.peek(-1).start
            raise Fault(place, f"The query has more than {MAX_ITEMS:,} items. Use fewer.")

    def skip_level(self) -> None:
        """Hide every token up to the end of the current level."""
        while (token := self.peek()).kind != "end" and token.key != ")":
            self.at = token.closed_at if token.key == "(" else self.at
            self.at += self.peek().kind != "end"

    def misplaced(self) -> Fault:
        """The error for a next token that cannot follow a value here."""
        if self.level.kind == "case":
            return self.unexpected("WHEN, THEN, ELSE, END or an operator")
        if expected := _EXPECTED.get((self.level.kind, self.level.clause)):
            return self.unexpected(expected)
        if self.outer:
            return self.unexpected("')' or an operator")
        return self.unexpected("an operator, or a clause such as WHERE, GROUP BY or ERROR")
