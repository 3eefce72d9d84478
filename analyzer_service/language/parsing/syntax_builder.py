"""Builds the syntax tree while the parser runs, with one method for each rule of the grammar."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from lark import Token, Transformer, v_args

from analyzer_service.language import syntax
from analyzer_service.language.syntax import Amount, Call, Fault, Literal, Name, Node
from apexdp._common.limits import MAX_TERM_NESTING
from apexdp._common.schema import parse_date, parse_timestamp
from apexdp._errors import InvalidInput, excerpt

_INTERVAL = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,6})?)\s*([a-z]+?)s?\s*")
_PLAIN_TEST = re.compile(r"(\w+) *([=<>]+) *('[^']*'|[-0-9.]+)(?:(,)\s*| +\w+ +)")
_DISTINCT = (
    "DISTINCT is not answered: which values occur is private. GROUP BY the column, with "
    "HAVING COUNT(*) > 100, to see which of its declared values are common."
)


def _start(token: Token) -> int:
    return token.start_pos or 0


def _end(token: Token) -> int:
    return token.end_pos or 0


def _unquoted(token: Token) -> str:
    return token[1:-1].replace(token[0] * 2, token[0])


def _decimal(token: Token) -> Decimal:
    exponent = token.lower().partition("e")[2]
    if len(token) > 400 or len(exponent) > 5 or (number := Decimal(token)).adjusted() > 308:
        raise Fault(_start(token), f"{excerpt(token)} is out of range. Write a smaller number.")
    return number


def _negated(node: Node, keyword: Token | None) -> Node:
    return syntax.Negation(node.start, node.end, node) if keyword else node


def _operation(sign: str, left: Node, right: Node) -> Node:
    return Call(left.start, right.end, str(sign), [left, right])


def _plain_bins(run: Token) -> Iterator[syntax.Bin]:
    """The bins in a PLAIN_BINS token, exactly as the grammar's rules would have built them.

    The lexer reads a run of simple bins as one token, because that is much faster for long lists.
    """
    at, tests = _start(run), []
    for found in _PLAIN_TEST.finditer(run):
        name, sign, value, comma = found.groups()
        start, end = at + found.start(1), at + found.end(3)
        constant = Literal(
            end - len(value), end, value[1:-1] if value[0] == "'" else Decimal(value)
        )
        column = Name(start, start + len(name), name)
        tests.append(syntax.Comparison(start, end, column, sign, [constant]))
        if comma:
            every = (
                syntax.Junction(tests[0].start, end, True, list(tests)) if tests[1:] else tests[0]
            )
            yield syntax.Bin(every, None)
            tests.clear()


@v_args(inline=True)
class Builder(Transformer[Token, Any]):
    """Lark calls the method that is named after a rule of grammar.lark, with the rule's parts.

    A part in [square brackets] is passed as None if the query leaves it out.
    """

    def bin_query(self, dataset: Name, aggregate: Node, _: None, *rest: Any) -> syntax.BinQuery:
        """A whole BIN query."""
        bins, having, ranking, accuracy = rest
        ordering, limit = ranking or ([], None)
        return syntax.BinQuery(dataset, aggregate, bins, having, ordering, limit, accuracy)

    def equals(self, sign: Token) -> None:
        """Check that the comparison sign after W is =."""
        if sign != "=":
            raise Fault(_start(sign), "Expected = here.")

    def bins(self, brace: Token, *bins: syntax.Bin | Token | None) -> list[syntax.Bin]:
        """The list in a BIN query's braces, with each PLAIN_BINS token expanded."""
        if bins[0] is None:
            raise Fault(_start(brace), "W is empty. List at least one bin, such as {age < 30}.")
        runs = (_plain_bins(each) if isinstance(each, Token) else [each] for each in bins if each)
        return [each for run in runs for each in run]

    def bin(self, condition: Node, label: Token | Name | None) -> syntax.Bin:
        """One bin, whose label may be written as a string or as a name."""
        if isinstance(label, Name):
            return syntax.Bin(condition, label.name)
        return syntax.Bin(condition, None if label is None else _unquoted(label))

    def ranking(self, _: Token, by: Node, direction: Token | None, limit: syntax.Limit) -> Any:
        """A BIN query's ORDER BY and LIMIT. Here the default direction is descending."""
        return [syntax.SortKey(by, direction is None or direction.type == "DESC")], limit

    def select(self, distinct: Token | None, *clauses: Any) -> syntax.Select:
        """A whole SELECT query. SELECT DISTINCT is refused."""
        if distinct:
            raise Fault(_start(distinct), _DISTINCT)
        return syntax.Select(*clauses)

    def items(self, *parts: Any) -> list[Any]:
        """The entries of a SELECT list, of the joins or of GROUP BY, as a list."""
        return list(parts)

    joins = grouping = items

    def item(self, value: Node, alias: Name | None) -> syntax.Item:
        """One entry of the SELECT list."""
        return syntax.Item(value, alias.name if alias else None)

    def star(self, star: Token) -> None:
        """Refuse SELECT *."""
        raise Fault(
            _start(star),
            "SELECT * would show private rows. Ask for COUNT(*), SUM, AVG or MEDIAN, by group if "
            "you like. `apex describe` lists the columns.",
        )

    def table(self, name: Name, alias: Name | None) -> syntax.Table:
        """A table in FROM or JOIN."""
        return syntax.Table(name, alias.name if alias else None)

    def join(self, *parts: Any) -> syntax.Join:
        """An inner or a left join. Any other kind is refused."""
        kind = [part.lower() for part in parts if isinstance(part, Token)]
        if kind not in ([], ["inner"], ["left"], ["left", "outer"]):
            raise Fault(_start(parts[0]), syntax.OTHER_JOIN)
        table, on, *_ = (*parts[len(kind) :], None)
        return syntax.Join(table, "left" not in kind, on)

    def comma_join(self, table: syntax.Table) -> None:
        """Refuse a second table after a comma in FROM."""
        raise Fault(table.name.start, syntax.OTHER_JOIN)

    def ordering(self, *parts: Any) -> list[syntax.SortKey]:
        """The keys of a SELECT's ORDER BY, if it has one."""
        return list(parts[1:])

    def sort_key(self, by: Node, direction: Token | None) -> syntax.SortKey:
        """One key of a SELECT's ORDER BY. The default direction is ascending."""
        return syntax.SortKey(by, direction is not None and direction.type == "DESC")

    def having(self, aggregate: Node, operator: Token, *amounts: Any) -> syntax.Having:
        """A HAVING clause, with its threshold and any WITHIN."""
        return syntax.Having(self.comparison(aggregate, operator, amounts[0]), amounts[1])

    def limit(self, bins: Amount, within: Amount | None) -> syntax.Limit:
        """A LIMIT clause, with any WITHIN."""
        return syntax.Limit(bins, within)

    def accuracy(self, error: Amount, before: Amount | None, *rest: Any) -> syntax.Accuracy:
        """The accuracy clauses. CONFIDENCE may come before or after MIN COUNT."""
        min_count, after = rest[0], rest[1] if len(rest) > 1 else None
        if before and after:
            raise Fault(after.start, "CONFIDENCE is given twice. Keep one.")
        return syntax.Accuracy(error, before or after, min_count)

    def amount(self, minus: Token | None, digits: Token, percent: Token | None) -> Amount:
        """A clause's number, which may be negative or a percentage."""
        number = _decimal(digits).copy_negate() if minus else _decimal(digits)
        return Amount(_start(minus or digits), _end(percent or digits), number, bool(percent))

    def any_of(self, *parts: Node) -> Node:
        """Conditions joined by OR."""
        return syntax.Junction(parts[0].start, parts[-1].end, False, list(parts))

    def all_of(self, *parts: Node) -> Node:
        """Conditions joined by AND."""
        return syntax.Junction(parts[0].start, parts[-1].end, True, list(parts))

    def negation(self, word: Token, part: Node) -> Node:
        """NOT before a condition."""
        if isinstance(part, syntax.Negation):  # NOT NOT x is x, even if x is NULL
            part.part.start, part.part.end = _start(word), part.end
            return part.part
        return syntax.Negation(_start(word), part.end, part)

    def comparison(self, left: Node, operator: Token, right: Node) -> Node:
        """A comparison of two values. The sign != becomes <>."""
        sign = operator.value.replace("!=", "<>")
        return syntax.Comparison(left.start, right.end, left, sign, [right])

    def between(self, left: Node, negated: Token | None, low: Node, high: Node) -> Node:
        """BETWEEN or NOT BETWEEN."""
        test = syntax.Comparison(left.start, high.end, left, "BETWEEN", [low, high])
        return _negated(test, negated)

    def membership(self, left: Node, negated: Token | None, *rest: Any) -> Node:
        """IN or NOT IN, with a list of values."""
        test = syntax.Comparison(left.start, _end(rest[-1]), left, "IN", list(rest[:-1]))
        return _negated(test, negated)

    def like(self, left: Node, negated: Token | None, word: Token, pattern: Node) -> Node:
        """LIKE or ILIKE, as a call with the text and the pattern as its arguments."""
        return _negated(Call(left.start, pattern.end, word.upper(), [left, pattern]), negated)

    def null_test(self, left: Node, negated: Token | None, null: Token) -> Node:
        """IS NULL or IS NOT NULL."""
        return _negated(syntax.Comparison(left.start, _end(null), left, "IS NULL", []), negated)

    def number(self, digits: Token) -> Node:
        """A number, kept exactly as a decimal."""
        return Literal(_start(digits), _end(digits), _decimal(digits))

    def negative(self, minus: Token, inner: Node) -> Node:
        """A leading minus: a negative constant, or else 0 minus the operand."""
        if isinstance(inner, Literal) and isinstance(inner.value, Decimal):
            return Literal(_start(minus), inner.end, inner.value.copy_negate())
        return _operation("-", Literal(_start(minus), _start(minus), Decimal(0)), inner)

    def arithmetic(self, first: Node, *rest: Any) -> Node:
        """A flat run of operands and signs, as a tree in which *, / and % bind tighter."""
        if len(rest) > 2 * MAX_TERM_NESTING:
            raise Fault(
                first.start, f"This has more than {MAX_TERM_NESTING} operations. Use fewer."
            )
        signs, products = [], [first]
        for sign, operand in zip(rest[::2], rest[1::2], strict=True):
            if sign in "+-":
                signs.append(sign)
                products.append(operand)
            else:
                products[-1] = _operation(sign, products[-1], operand)
        total = products[0]
        for sign, product in zip(signs, products[1:], strict=True):
            total = _operation(sign, total, product)
        return total

    def text(self, token: Token) -> Node:
        """A string in single quotes."""
        return Literal(_start(token), _end(token), _unquoted(token))

    def word(self, token: Token) -> Node:
        """TRUE, FALSE or NULL."""
        value = None if token.type == "NULL" else token.type == "TRUE"
        return Literal(_start(token), _end(token), value)

    def typed(self, token: Token, unit: Token | None) -> Node:
        """A DATE, TIMESTAMP or INTERVAL constant."""
        kind, body, _ = token.lower().split("'")
        start, end = _start(token), _end(unit or token)
        if kind.strip() == "interval":
            if match := _INTERVAL.fullmatch(f"{body} {(unit or '').lower()}"):
                return Literal(start, end, syntax.Interval(Decimal(match[1]), match[2]))
            raise Fault(start, "Write an interval as INTERVAL '7 days'.")
        if unit:
            raise Fault(_start(unit), "Only an INTERVAL has a unit.")
        try:
            read = parse_date if kind.strip() == "date" else parse_timestamp
            return Literal(start, end, read(body.upper()))
        except InvalidInput as error:
            raise Fault(start, str(error)) from None

    def call(self, function: Token, *rest: Any) -> Node:
        """A call of a function or an aggregate. DISTINCT before the arguments is refused."""
        if isinstance(rest[0], Token) and rest[0].type == "DISTINCT":
            raise Fault(_start(rest[0]), _DISTINCT)
        arguments = [argument for argument in rest if isinstance(argument, Node)]
        return Call(_start(function), _end(rest[-1]), function.upper(), arguments)

    def bracketed(self, opening: Token, inner: Node, closing: Token) -> Node:
        """The expression in parentheses, with its position widened to include them."""
        inner.start, inner.end = _start(opening), _end(closing)
        return inner

    def qualified(self, table: Name, column: Name) -> Name:
        """A column written as `table.column`."""
        return Name(table.start, column.end, column.name, table.name)

    def name(self, token: Token) -> Name:
        """A name, with any double quotes removed."""
        spelt = token.value if token.type == "NAME" else _unquoted(token)
        return Name(_start(token), _end(token), spelt)
