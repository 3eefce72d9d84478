"""No part of a query is ignored: what the syntax tree cannot hold is refused, at its place."""

import random

import pytest
from sqlglot import exp

from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.nodes import RULES
from analyzer_service.language.parsing.building.selects import select
from analyzer_service.language.parsing.lexing.roles import marked
from analyzer_service.language.parsing.lexing.tokens import scan
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.syntax import Fault
from apexdp._common.limits import MAX_NESTING
from tests.analyzer_service.language.parsing.forms import TEXTS, shown
from tests.compiling import bin_query

T = "SELECT a FROM t"
W = f"{T} WHERE"
JOINS = "one row into many"

# » marks where the error must point.
REFUSED = {
    f"{T} »UNION ALL {T}": "one SELECT",
    f"{T} LIMIT 1 »EXCEPT {T}": "one SELECT",
    f"{W} a »INTERSECT ({T})": "one SELECT",
    f"{T} ERROR 1»; {T}": "one SELECT or BIN",
    f"{T}, »UNNEST(a) AS u": JOINS,
    f"{T}, »LATERAL ({T})": JOINS,
    f"{T} »LATERAL VIEW explode(a)": JOINS,
    **{
        f"{T} »{kind} JOIN u ON a = b": JOINS
        for kind in ("RIGHT", "FULL OUTER", "NATURAL", "ASOF", "ANTI", "LEFT SEMI", "POSITIONAL")
    },
    f"{T} CROSS JOIN u »ON a = b": "Unexpected 'ON'",
    f"{T} JOIN u JOIN v ON a »ON b": "Unexpected 'ON'",
    "SELECT »DISTINCT ON (a) a FROM t": "single rows",
    f"WITH »RECURSIVE u AS ({T}) {T}": "recursive",
    f"{T} »TABLESAMPLE SYSTEM (10)": "not sampled",
    f"{T} »USING SAMPLE 10%": "not sampled",
    f"{T} »FOR UPDATE": "no lock",
    f"{T} »PIVOT (SUM(a) FOR b IN (1))": "FILTER",
    f"{T} »* u": "Unexpected",
    "SELECT a »INTO u FROM t": "cannot create",
    "»DROP TABLE t": "cannot create",
    f"WITH u AS (»DELETE FROM t) {T}": "cannot create",
    f"»EXPLAIN {T}": "apex quote",
    "»FROM t SELECT a": "SELECT and its items before FROM",
    "SELECT a FROM »'t.csv'": "only a dataset",
    "SELECT a FROM »read_csv('t.csv')": "only a dataset",
    "SELECT a FROM »(VALUES (1)) u": "only a dataset",
    "SELECT a FROM »public.t": "name alone",
    "SELECT »s.t.a FROM t": "two parts",
    "SELECT »TOP 3 a FROM t": "LIMIT n",
    "SELECT * »EXCLUDE (a) FROM t": "List the columns",
    "SELECT * »AS a FROM t": "alias",
    "SELECT »/*+ hint */ a FROM t": "hint",
    "SELECT »/* a /* b */ */ a FROM t": "inside it",
    f"{W} a LIKE 'x' »ESCAPE '!'": "no escape",
    f"{W} a »COLLATE nocase = 'x'": "code point",
    f"{W} a »AT TIME ZONE 'CET' > b": "UTC",
    f"{W} a »~ 'x'": "Regular expressions",
    f"{W} a »NOT SIMILAR TO 'x'": "Regular expressions",
    f"{W} a BETWEEN »SYMMETRIC 2 AND 1": "lower bound first",
    f"{W} f(a, x »-> x)": "lambdas",
    f"{W} f(a »=> 1)": "no names",
    f"{W} a»[1] = 2": "array",
    f"{W} a = »ARRAY[1]": "array",
    f"{W} a = »ANY ('{{1}}')": "List the values",
    f"{W} a > »ALL (ARRAY[1])": "Only = ANY",
    f"{W} a »& 1": "bits",
    f"{W} a = »$1": "parameters",
    f"{W} a = »E'x'": "no escapes",
    f"{W} a = 'x' »'y'": "Unexpected",
    f"{W} »1 < a < 5": "chained",
    f"{W} a = »b IN (1)": "chained",
    f"{W} a = »NOT b": "parentheses",
    f"{W} »(a, b) = (1, 2)": "one value",
    f"{W} (a, b) IN »((1, 2), (3))": "as many values",
    f"{W} a BETWEEN 1 »OR 2": "Unexpected 'OR'",
    f"{W} a IN (1, »)": "a column or a value",
    f"{W} CASE WHEN a »ELSE 1 END": "Expected THEN",
    f"{W} CASE WHEN a THEN 1 »GROUP BY a": "END",
    f"{W} a::»time > b": "no type for a time of day",
    f"{W} a::timestamp»(0) > b": "no size",
    f"{W} a::»interval > b": "Only a constant",
    f"{W} CAST(a AS DATE »FORMAT 'x')": r"Expected '\)'",
    f"{W} a > »'2020-13-01'::date": "not a date",
    f"{W} a > »INTERVAL '1 month 2 days'": "two intervals",
    f"{W} a > »INTERVAL '1 ms'": "not a unit",
    f"{W} a > »INTERVAL '1-2' YEAR TO MONTH": "Write an interval",
    f"{W} a > b + INTERVAL (c) »DAY": "is a constant",
    "SELECT n»: a FROM t": "with AS",
    f"{W} »ROUND(a FOR 2)": "with commas",
    "SELECT STRING_AGG(a »ORDER BY b) FROM t": "single rows",
    "SELECT SUM(a) »WITHIN GROUP (ORDER BY b) FROM t": "for a quantile",
    "SELECT LAG(a) »IGNORE NULLS OVER () FROM t": "LAG and LEAD keep",
    "SELECT SUM(a) OVER (ROWS 1 PRECEDING »EXCLUDE TIES) FROM t": "Drop EXCLUDE",
    "SELECT SUM(a) OVER (»GROUPS 1 PRECEDING) FROM t": "ROWS or RANGE",
    "SELECT SUM(a) OVER (»ROWS 1 FOLLOWING) FROM t": "starts after it ends",
    "SELECT SUM(a) OVER »w FROM t": "No window is called 'w'",
    "SELECT SUM(a) OVER (»w PARTITION BY a) FROM t WINDOW w AS ()": "can be added",
    f"{T} WINDOW »w AS (ORDER BY f() OVER w)": "inside it",
    f"{T} GROUP BY a »WITH ROLLUP": r"ROLLUP \(a, b\)",
    f"{T} GROUP BY ROLLUP (»DISTINCT a)": "Unexpected",
    f"{T} GROUP BY »CUBE (a, b, c, d, e, f, g, h, i)": "256 grouping sets",
    f"{T} GROUP BY a »WHERE b": "out of place",
    f"{W} »GROUP BY a": "Unexpected 'GROUP'",
    f"{T} HAVING a > 1 »WITHIN 2 AND b": "Unexpected 'WITHIN'",
    f"{T} LIMIT 1», 2": "OFFSET",
    f"{T} LIMIT 10 »PERCENT": "Unexpected 'PERCENT'",
    f"{T} FETCH FIRST 3 ROWS »WITH TIES": "ties",
    f"SELECT a FROM ({T} »ERROR 1)": "end of the whole query",
    f"{T} ERROR 1 »LIMIT 1": "Unexpected 'LIMIT'",
    f"{T} SPEND 1 SPEND »2": "twice",
    f"{T} ERROR (a = 1, »a = 2)": "twice",
    f"{T} »CONFIDENCE 95%": "as in ERROR 100",
    "SELECT a»": "ends too early. Expected .*FROM",
    "BIN t ON COUNT(*) WHERE W = {a}»": "as in ERROR 100",
    "BIN t ON COUNT(*) WHERE W = {a} »LIMIT 1 ERROR 1": "needs ORDER BY",
    "BIN t ON COUNT(*) WHERE W = {a = 1, »} ERROR 1": "a column or a value",
}


@pytest.mark.parametrize(("text", "reason"), REFUSED.items())
def test_a_refusal_has_its_reason_and_its_place(text, reason):
    with pytest.raises(Fault, match=reason) as refusal:
        parse(text.replace("»", ""))
    assert refusal.value.place == text.index("»")


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def built(text, change):
    """The syntax of a SELECT, after sqlglot's tree for it has been changed."""
    builder = Builder(marked(text), RULES)
    tree = builder.parse_select()
    change(tree)
    return select(builder, tree)


def test_every_node_of_sqlglot_that_is_not_implemented_is_refused():
    others = subclasses(exp.Expression) - set(RULES)
    assert len(others) > 900
    assert {exp.Union, exp.Unnest, exp.Lambda, exp.Create} < others
    for kind in others:
        node = kind.__new__(kind)  # some classes cannot be made without their arguments
        with pytest.raises(Fault, match=rf"\({kind.key}\) is not part"):
            built(T, lambda tree, node=node: tree.args.update(expressions=[node]))


def test_every_argument_that_is_not_implemented_is_refused():
    examples = {
        type(node): text
        for text in TEXTS
        if not text.startswith("BIN")
        for node in Builder(marked(text), RULES).parse_select().walk()
    }
    for kind, rule in RULES.items():
        if kind is exp.Placeholder:  # only the pieces of a BIN query have one
            continue
        for name in {*kind.arg_types, "unheard_of"} - rule.arguments:

            def change(tree, kind=kind, name=name):
                for node in [each for each in tree.walk() if type(each) is kind]:
                    node.args[name] = True

            with pytest.raises(Fault, match=f"{kind.key} with {name.strip('_')}"):
                built(examples[kind], change)


def words_of(text):
    return [token.text for token in scan(text) if token.kind != "end"]


def test_no_value_is_lost_from_a_garbled_query():
    """Whatever is done to a query, it is refused, or every name that it has is in its tree."""
    draw, queries = random.Random(1), [words_of(text) for text in TEXTS]
    vocabulary = [word for words in queries for word in words]
    accepted = 0
    for _ in range(3000):
        words = list(draw.choice(queries))
        at = draw.randrange(len(words) + 1)
        words[at : at + draw.randrange(3)] = draw.sample(vocabulary, draw.randrange(3))
        words.insert(at, draw.choice(["", "canary", ", canary", "canary ,", "( canary )"]))
        text = " ".join(words)
        try:
            tree = shown(parse(text))
        except Fault as fault:
            assert 0 <= fault.place <= len(text)  # noqa: PT017
            continue
        accepted += 1
        # A window's name is replaced by its definition, which is dropped if nothing uses it.
        assert "canary" not in text or "canary" in tree.lower() or "WINDOW" in text, text
    assert accepted > 200


def nested(form, depth=MAX_NESTING):
    before, after = form.split("@")
    return f"{before * depth}a{after * depth}"


@pytest.mark.parametrize(
    "form",
    [
        "a OR b AND NOT (@)",
        "NOT a = -f(@)",
        "a IN (@)",
        "CASE WHEN NOT -@ > 1 THEN 1 END",
        "(SELECT 1 FROM t JOIN u ON NOT @)",
        "f() OVER (ORDER BY NOT -@)",
    ],
)
def test_the_deepest_nesting_is_parsed_and_any_more_is_refused(form):
    text = f"{W} {nested(form)}"
    assert parse(text).where.end == len(text)
    with pytest.raises(Fault, match="40 levels"):
        parse(f"{W} {nested(form, MAX_NESTING + 1)}")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"{W} " + nested("CASE (@) WHEN 1 THEN 1 WHEN 2 THEN 2 END", 19), "too often"),
        (f"{W} " + nested("(@)" + " + 1" * 16), "40 levels"),
        (f"{W} " + nested("- " * 16 + "(@)"), "40 levels"),
        (f"{W} a" + " IS NULL" * 5000, "40 levels"),
        (f"{W} a" + "::int" * 17, "16 operations"),
        (T + " JOIN u" * 200, "200 items"),
        (bin_query("f(" + "a, " * 51_000 + "a)"), "100,000 parts"),
    ],
    ids=["repeats", "sums", "signs", "tests", "casts", "joins", "arguments"],
)
def test_work_is_bounded(text, reason):
    with pytest.raises(Fault, match=reason):
        parse(text)


def test_joins_without_conditions_do_not_make_sqlglot_backtrack():
    assert len(parse(T + " LEFT JOIN u" * 150).joins) == 150
