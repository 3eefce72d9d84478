"""Text to syntax, with errors that point at the place."""

import re
from decimal import Decimal
from importlib import resources
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from analyzer_service.language import syntax
from analyzer_service.language.syntax import Amount, Fault, Literal, Name, Node
from apexdp._errors import InvalidInput, excerpt
from apexdp._limits import MAX_BINS, MAX_NESTING, MAX_TEXT
from apexdp._schema import parse_date, parse_timestamp

_QUOTED = re.compile(r"""'[^']*+'|"[^"]*+"|--[^\n]*+""")
_STRUCTURE = re.compile(r"[(),]")
_MANY_NOTS = re.compile(rf"(?:\bnot\b[\s(]*+){{{MAX_NESTING}}}", re.IGNORECASE)
_INTERVAL = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,6})?)\s*([a-z]+?)s?\s*")
_TOO_DEEP = f"The query nests more than {MAX_NESTING} levels deep. Flatten it."
_DESCRIPTIONS = {
    "$END": "the end of the query",
    "COMPARISON": "a comparison such as =",
    "NAME": "a name",
    "NUMBER": "a number",
    "QUOTED_NAME": "a name",
    "STRING": "a 'text'",
    "TYPED_STRING": "a DATE '2020-01-31'",
    "UNIT": "a unit of time",
}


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


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """One method for each rule of the grammar."""

    def start(self, dataset: Name, aggregate: Node, _: None, *clauses: Any) -> syntax.BinQuery:
        return syntax.BinQuery(dataset, aggregate, *clauses)

    def equals(self, sign: Token) -> None:
        if sign != "=":
            raise Fault(_start(sign), "Expected = here.")

    def bins(self, brace: Token, *bins: syntax.Bin | None) -> list[syntax.Bin]:
        if bins[0] is None:
            raise Fault(_start(brace), "W is empty. List at least one bin, such as {age < 30}.")
        return list(filter(None, bins))

    def bin(self, condition: Node, label: Token | Name | None) -> syntax.Bin:
        if isinstance(label, Name):
            return syntax.Bin(condition, label.name)
        return syntax.Bin(condition, None if label is None else _unquoted(label))

    def having(self, aggregate: Node, operator: Token, threshold: Amount) -> syntax.Having:
        return syntax.Having(aggregate, str(operator), threshold)

    def ranking(self, word: Token, by: Node, way: Token | None, limit: Amount) -> syntax.Ranking:
        return syntax.Ranking(_start(word), by, way is None or way.type == "DESC", limit)

    def accuracy(self, error: Amount, confidence: Amount | None) -> syntax.Accuracy:
        return syntax.Accuracy(error, confidence)

    def amount(self, minus: Token | None, digits: Token, percent: Token | None) -> Amount:
        number = _decimal(digits).copy_negate() if minus else _decimal(digits)
        return Amount(_start(minus or digits), _end(percent or digits), number, bool(percent))

    def any_of(self, *parts: Node) -> Node:
        return syntax.Junction(parts[0].start, parts[-1].end, False, list(parts))

    def all_of(self, *parts: Node) -> Node:
        return syntax.Junction(parts[0].start, parts[-1].end, True, list(parts))

    def negation(self, word: Token, part: Node) -> Node:
        if isinstance(part, syntax.Negation):  # NOT NOT x is x, under SQL's rules too
            part.part.start, part.part.end = _start(word), part.end
            return part.part
        return syntax.Negation(_start(word), part.end, part)

    def comparison(self, left: Node, operator: Token, right: Node) -> Node:
        sign = operator.value.replace("!=", "<>")
        return syntax.Comparison(left.start, right.end, left, sign, [right])

    def between(self, left: Node, negated: Token | None, low: Node, high: Node) -> Node:
        test = syntax.Comparison(left.start, high.end, left, "BETWEEN", [low, high])
        return _negated(test, negated)

    def membership(self, left: Node, negated: Token | None, *rest: Any) -> Node:
        test = syntax.Comparison(left.start, _end(rest[-1]), left, "IN", list(rest[:-1]))
        return _negated(test, negated)

    def null_test(self, left: Node, negated: Token | None, null: Token) -> Node:
        return _negated(syntax.Comparison(left.start, _end(null), left, "IS NULL", []), negated)

    def number(self, digits: Token) -> Node:
        return Literal(_start(digits), _end(digits), _decimal(digits))

    def negative(self, minus: Token, digits: Token) -> Node:
        return Literal(_start(minus), _end(digits), _decimal(digits).copy_negate())

    def text(self, token: Token) -> Node:
        return Literal(_start(token), _end(token), _unquoted(token))

    def word(self, token: Token) -> Node:
        value = None if token.type == "NULL" else token.type == "TRUE"
        return Literal(_start(token), _end(token), value)

    def typed(self, token: Token, unit: Token | None) -> Node:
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
        arguments = [argument for argument in rest if isinstance(argument, Node)]
        return syntax.Call(_start(function), _end(rest[-1]), function.upper(), arguments)

    def bracketed(self, opening: Token, inner: Node, closing: Token) -> Node:
        inner.start, inner.end = _start(opening), _end(closing)
        return inner

    def name(self, token: Token) -> Name:
        spelt = token.value if token.type == "NAME" else _unquoted(token)
        return Name(_start(token), _end(token), spelt)


_PARSER = Lark(
    resources.files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8"),
    parser="lalr",
    transformer=_Builder(),
)


def parse(text: str) -> syntax.Statement:
    _check_size(text)
    try:
        statement: Any = _PARSER.parse(text)
    except UnexpectedCharacters as error:
        raise Fault(error.pos_in_stream or 0, _stray(error.char)) from None
    except UnexpectedToken as error:
        ended = error.token.type == "$END"
        found = "The query ends too early." if ended else f"Unexpected {excerpt(error.token)}."
        place = len(text.rstrip()) if ended else _start(error.token)
        raise Fault(place, f"{found} Expected {_choices(error)}.") from None
    assert isinstance(statement, syntax.Statement)
    return statement


def _check_size(text: str) -> None:
    """Refuse what is past a limit before the parser spends seconds on it."""
    if len(text) > MAX_TEXT:
        raise Fault(
            MAX_TEXT,
            f"The query is longer than {MAX_TEXT:,} characters. Write many bins as HISTOGRAM, "
            "PREFIX or VALUES.",
        )
    bare = _QUOTED.sub(lambda found: " " * len(found[0]), text)
    if nots := _MANY_NOTS.search(bare):
        raise Fault(nots.start(), _TOO_DEEP)
    depth = commas = 0
    for mark in _STRUCTURE.finditer(bare):
        if mark[0] != ",":
            depth += 1 if mark[0] == "(" else -1
        elif depth == 0:
            commas += 1
        if depth > MAX_NESTING:
            raise Fault(mark.start(), _TOO_DEEP)
        if commas >= MAX_BINS:
            raise Fault(mark.start(), f"The query has more than {MAX_BINS:,} bins. Use fewer.")


def _stray(char: str) -> str:
    if char in "'\"":
        return f"This {char} is never closed."
    if char in "‘’“”`":  # noqa: RUF001
        return "Use straight quotes: 'text' for a value, and \"name\" for a column."
    if char.isdigit():
        return 'This is not a number. Put a name that starts with a digit in "double quotes".'
    return f'Unexpected {excerpt(char)}. Put a name with odd characters in "double quotes".'


def _choices(error: UnexpectedToken) -> str:
    names = set(error.accepts or error.expected)
    if "NAME" in names and "NUMBER" in names:
        return "a column or a value"
    words = sorted(
        {_DESCRIPTIONS.get(name) or _PARSER.get_terminal(name).pattern.value for name in names}
    )
    spelt = [word if word[0].isalpha() else f"'{word}'" for word in words]
    return " or ".join([", ".join(spelt[:-1]), spelt[-1]] if len(spelt) > 1 else spelt)
