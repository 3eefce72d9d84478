"""Calls sqlglot, and passes each node of its tree to the handler that builds the syntax for it."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sqlglot import exp
from sqlglot.dialects.postgres import Postgres
from sqlglot.errors import ParseError
from sqlglot.tokenizer_core import Token as SqlToken

from analyzer_service.language import syntax
from analyzer_service.language.parsing.building import pieces
from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.parsing.lexing.tokens import TOO_DEEP, Token
from analyzer_service.language.syntax import Fault, Node
from apexdp._common.limits import MAX_NESTING

# sqlglot takes up to 45 stack frames for each level of brackets, and so cannot reach MAX_NESTING
# within Python's default limit.
sys.setrecursionlimit(max(sys.getrecursionlimit(), 1000 + 50 * MAX_NESTING))

# The later stages recurse on the syntax tree. Each level of brackets can add an OR, an AND, a NOT
# and a comparison to its depth.
_MAX_DEPTH = 5 * MAX_NESTING
# The dialect is not subclassed, because the compiled build of sqlglot does not allow that.
_DIALECT = Postgres()


class Rule(NamedTuple):
    """What is implemented of one class of sqlglot's nodes.

    `build` is None for a part of a larger node, such as a WHERE clause, which is not a value.
    """

    arguments: frozenset[str]
    build: Callable[["Builder", Any], Node] | None


class Builder(Cursor):
    """A cursor that moves through the tokens in step with a walk of sqlglot's tree."""

    def __init__(self, tokens: list[Token], rules: Mapping[type[exp.Expr], Rule]) -> None:
        super().__init__(tokens)
        self._rules = rules
        self._parser = _DIALECT.parser()
        self._depth = 0
        self.repeats = False  # some node is in the syntax tree more than once
        # The calls of the current SELECT that name a window, which its WINDOW clause defines.
        self.named_windows: list[tuple[syntax.Call, syntax.Name]] = []

    def parse_select(self) -> exp.Expr:
        """sqlglot's tree for the whole query, which is a SELECT. It reads no token."""
        return self._parsed(exp.Select, pieces.statement(self.tokens))

    def parse_piece(self, *, operand: bool) -> exp.Expr:
        """sqlglot's tree for the next piece of a BIN query. It reads no token."""
        return self._parsed(exp.Condition, pieces.piece(self.tokens, self.at, operand=operand))

    def _parsed(self, kind: type[exp.Expr], shown: list[SqlToken]) -> exp.Expr:
        try:
            [tree] = self._parser.parse_into(kind, shown, " ")
        except ParseError as error:
            self.at = error.errors[0]["col"]
            raise self.unexpected() from None
        except RecursionError:
            raise Fault(self.peek().start, TOO_DEEP) from None
        if tree is None:
            raise self.unexpected()
        return tree

    def checked(self, tree: object, *kinds: type[exp.Expr]) -> Any:
        """A node that is implemented with all of its arguments, and is of one of any `kinds`."""
        if not isinstance(tree, exp.Expr):
            raise self.unexpected()
        rule = self._rules.get(type(tree))
        if rule is None or (kinds and type(tree) not in kinds):
            raise self._not_implemented(tree.key)
        if not rule.arguments.issuperset(tree.args):
            for name, given in tree.args.items():
                if given and name not in rule.arguments:
                    raise self._not_implemented(f"{tree.key} with {name.strip('_')}")
        return tree

    def value(self, tree: object, levels: int = 1) -> Node:
        """Read the tokens of an expression, and return its syntax, which goes `levels` deeper."""
        build = self._rules[type(self.checked(tree))].build
        if build is None:
            raise self.unexpected("a column or a value")
        self._depth += levels
        if self._depth > _MAX_DEPTH:
            raise Fault(self.peek().start, TOO_DEEP)
        node = build(self, tree)
        self._depth -= levels
        return node

    def listed(self, trees: Sequence[exp.Expr]) -> Iterator[Any]:
        """Each node of a list, with the comma before it read. A long list is parsed on the way."""
        if trees and isinstance(trees[0], exp.Placeholder):
            yield self.parse_piece(operand=False)
            while self.take(","):
                yield self.parse_piece(operand=False)
            return
        for index, tree in enumerate(trees):
            if index:
                self.expect(",")
            yield tree

    def values(self, trees: Sequence[exp.Expr]) -> list[Node]:
        """Read a list of expressions."""
        return [self.value(tree) for tree in self.listed(trees)]

    def _not_implemented(self, what: str) -> Fault:
        return Fault(self.peek().start, f"This SQL ({what}) is not part of the query language.")
