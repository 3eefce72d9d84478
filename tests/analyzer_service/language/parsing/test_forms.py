"""Each form of the language gives the syntax tree that it means, at its place in the text."""

import random

import duckdb
import pytest
from sqlglot.parser import Parser
from sqlglot.tokens import Tokenizer

from analyzer_service.language import syntax
from analyzer_service.language.parsing import with_default_spend
from analyzer_service.language.parsing.building import pieces
from analyzer_service.language.parsing.lexing.clauses import CLAUSE_WORDS
from analyzer_service.language.parsing.parser import parse
from apexdp import InvalidQuery
from tests.analyzer_service.language.parsing.forms import (
    CLAUSES,
    EXPRESSIONS,
    STATEMENTS,
    item,
    shown,
)
from tests.compiling import bin_query


@pytest.mark.parametrize(("text", "tree"), EXPRESSIONS.items())
def test_an_expression(text, tree, monkeypatch):
    node = item(text)
    assert shown(node) == tree
    assert (node.start, node.end) == (len("SELECT "), len(f"SELECT {text}"))
    whole = parse(bin_query(text))
    assert shown(whole.bins[0].condition) == tree
    monkeypatch.setattr(pieces, "LONG", 4)  # so that most brackets are parsed apart
    assert parse(bin_query(text)) == whole


@pytest.mark.parametrize(("text", "fields"), CLAUSES.items())
def test_a_clause(text, fields):
    assert shown(parse(f"SELECT a FROM t {text}")) == f"{{items=[a] table=t {fields}}}"


@pytest.mark.parametrize(("text", "tree"), STATEMENTS.items())
def test_a_statement(text, tree):
    assert shown(parse(text)) == tree


def test_every_node_has_the_place_of_its_own_text():
    text = "SELECT NOT (t.a) /* */ + -1 IN (2, f( 'x' )::int) OR é < DATE  '2020-01-31' FROM t"
    assert [text[node.start : node.end] for node in syntax.walk(parse(text).items[0].value)][
        1:
    ] == [
        "NOT (t.a) /* */ + -1 IN (2, f( 'x' )::int)",
        "(t.a) /* */ + -1 IN (2, f( 'x' )::int)",
        *("(t.a) /* */ + -1", "(t.a)", "-1", "2", "f( 'x' )::int", "f( 'x' )", "'x'", "int"),
        *("é < DATE  '2020-01-31'", "é", "DATE  '2020-01-31'"),
    ]


KEYWORDS = {
    word
    for phrase in [*Tokenizer.KEYWORDS, *Parser.FUNCTION_PARSERS, *CLAUSE_WORDS, "TOP BOTH IF"]
    for word in phrase.split()
    if word.isidentifier()
} - {"NOT", "NULL", "TRUE", "FALSE", "DISTINCT"}
CONNECTIVES = {"AND", "OR", "IS", "IN", "LIKE", "ILIKE", "BETWEEN", "AS", "FROM"}
AFTER_TABLES = {"JOIN", "ON", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "ERROR"}


@pytest.mark.parametrize(
    ("template", "reserved"),
    [
        (
            "SELECT @, f(@ - 1) AS @ FROM @ AS @ WHERE (@) AND @.@ IN (@) GROUP BY @ HAVING @ > 1% "
            "ORDER BY @ DESC ERROR (@ = 1)",
            set(),
        ),
        ("BIN @ ON f(@) WHERE W = {@ = 1, @ AND (@ * 2 < @) AS @} SPEND 1", set()),
        ("SELECT f(a) @, b @ FROM t", CONNECTIVES),
        ("SELECT a FROM t @ JOIN u @ ON @.a SPEND 1", CONNECTIVES | AFTER_TABLES),
    ],
    ids=["in SELECT", "in BIN", "as an item's alias", "as a table's alias"],
)
def test_a_keyword_is_a_name(template, reserved):
    expected = shown(parse(template.replace("@", "placeholder")))
    if "JOIN" in template:
        reserved = reserved | {"INNER", "LEFT", "RIGHT", "FULL", "OUTER", "CROSS", "NATURAL"}
    for word in sorted(KEYWORDS - reserved):
        assert shown(parse(template.replace("@", word))) == expected.replace("placeholder", word)


def number(draw, depth):
    if depth == 0 or draw.random() < 0.2:
        return draw.choice(["a", "b", "2", "3", "- a"])
    left, right = number(draw, depth - 1), number(draw, depth - 1)
    forms = [f"{left} {sign} {right}" for sign in "+-*/%"]
    return draw.choice([*forms, f"({left})", f"{left} ^ 2"])


def condition(draw, depth):
    if depth == 0:
        x, y, z = (number(draw, 2) for _ in range(3))
        forms = [f"{x} < {y}", f"{x} NOT BETWEEN {y} AND {z}", f"{x} IN ({y}, {z})"]
        return draw.choice([*forms, f"{x} = {y} IS NULL", f"{x} IS NOT DISTINCT FROM {y}"])
    left, right = condition(draw, depth - 1), condition(draw, draw.randrange(depth))
    return draw.choice([f"{left} AND {right}", f"{left} OR {right}", f"NOT {left}", f"({left})"])


def bracketed(node):
    """SQL for a syntax tree, with brackets around every operator."""
    parts = [bracketed(each) for each in syntax.children(node)]
    match node:
        case syntax.Call(function="POWER"):
            return f"POWER({', '.join(parts)})"
        case syntax.Comparison(operator="BETWEEN"):
            return "({} BETWEEN {} AND {})".format(*parts)
        case syntax.Comparison(operator="IN"):
            return "({} IN ({}, {}))".format(*parts)
        case syntax.Comparison(operator="IS NULL"):
            return f"({parts[0]} IS NULL)"
        case syntax.Call(function=sign) | syntax.Comparison(operator=sign):
            return f"({parts[0]} {sign} {parts[1]})"
        case syntax.Junction():
            return f"({(' AND ' if node.every else ' OR ').join(parts)})"
        case syntax.Negation():
            return f"(NOT {parts[0]})"
    return shown(node)


def test_operators_have_the_precedence_that_duckdb_gives_them():
    draw, database = random.Random(1), duckdb.connect()
    database.execute("CREATE MACRO cells() AS TABLE SELECT UNNEST([-5, 1, 7, NULL]::DOUBLE[]) x")
    database.execute("CREATE TABLE t AS SELECT p.x a, q.x b FROM cells() p, cells() q")
    for _ in range(100):
        text = condition(draw, 2).replace(" % ", " % 4 * ").replace(" / ", " / 4 * ")
        node = item(text)
        assert shown(parse(bin_query(text)).bins[0].condition) == shown(node)
        differing = f"SELECT * FROM t WHERE ({text}) IS DISTINCT FROM {bracketed(node)}"
        assert database.execute(differing).fetchall() == [], text


@pytest.mark.parametrize(
    "marked",
    [
        "SELECT a FROM t^",
        "SELECT spend, error FROM t spend^ ; -- ERROR 5",
        "SELECT a FROM t HAVING a > 10%^ /* SPEND 1 */",
        "SELECT a FROM t LIMIT 3 CONFIDENCE 90% MIN COUNT 5^;",
        "SELECT a FROM (SELECT a FROM t LIMIT 1)^\n",
        "BIN t ON COUNT(*) WHERE W = {error, a AS spend}^",
        "BIN t ON COUNT(*) WHERE W = {a} HAVING error > 1^",
        "BIN t ON COUNT(*) WHERE W = {a} ORDER BY spend DESC LIMIT 1^",
    ],
)
def test_a_default_spend_ends_a_query_that_has_none(marked):
    text = with_default_spend(marked.replace("^", ""), " 1% ")
    assert text == marked.replace("^", " SPEND 1%")
    assert shown(parse(text).accuracy.spend) == "#1%"
    assert with_default_spend(text, "0.5") == text


@pytest.mark.parametrize(
    "text", ["SELECT a FROM t LIMIT 1 error 5", "SELECT a FROM t ERROR (a = 1)", "", "SELECT 'a"]
)
def test_a_default_spend_leaves_other_texts_alone(text):
    assert with_default_spend(text, "0.05") == text


@pytest.mark.parametrize(
    "spend", ["", "0", "0.0%", "-1", "101%", "nan", "1e999", "1 ERROR 5", "1--"]
)
def test_a_bad_default_spend_is_refused(spend):
    with pytest.raises(InvalidQuery, match="default spend"):
        with_default_spend("SELECT a FROM t ERROR 1", spend)
