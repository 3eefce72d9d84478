"""What a call of a function of one row is bound to, and why a wrong one is refused."""

import random
import re
from contextlib import suppress

import pytest

from analyzer_service.language.rows.builder import Leaf, build_expression, folded
from analyzer_service.language.rows.builders.catalog import FUNCTIONS
from analyzer_service.language.rows.functions import expression_of, operand_of, term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Comparison, Fault
from analyzer_service.query.conditions import EVERY_ROW, NO_ROW, workload
from apexdp._services.expressions import Cells, evaluate, parts, type_of
from apexdp._services.workload import expression_name
from apexdp.v1 import workload_pb2 as pb
from tests.analyzer_service.language.test_evaluation import hostile_rows
from tests.analyzer_service.language.test_functions import ROUNDS, node_in
from tests.compiling import schema

DATASET = schema(
    age="integer",
    cost="number",
    ward=["A", "B"],
    note="text",
    insured="boolean",
    day="date",
    seen="timestamp",
)
DATASET.lookups.add(
    name="bands",
    on="age",
    columns=schema(years="integer", band="text", size="integer").columns,
    rows=[
        {"cells": [{"integer": 1}, {"text": "young"}, {"integer": 10}]},
        {"cells": [{"integer": 2}, {"text": "old"}, {}]},
        {"cells": [{"integer": 3}, {}, {"integer": 30}]},
    ],
)


def bound(bind, text):
    query, node = node_in(text)
    return bind(node, Scope(DATASET, query))


# ^ marks where the error must point.
REFUSED = {
    "^ROUDN(cost)": "Did you mean 'ROUND'\\?$",
    "^AROUND_ABOUT(cost)": "no function of this name. The manual",
    "^SIN(cost)": "not implemented",
    "^REGEXP_MATCHES(note, 'a')": "running time could reveal a row",
    "day < ^NOW()": "another meaning each time",
    "day < ^CURRENT_DATE - 7": "another meaning each time",
    "^RANDOM() < cost": "not a function of the row",
    "1 + ^SUM(age)": "about many rows",
    "1 + ^RANK() OVER ()": "groups of a result",
    "1 + ^HISTOGRAM(age, 5)": "many bins",
    "^ABS(DISTINCT age)": "takes no DISTINCT",
    "^ABS(1) FILTER (WHERE insured) + age": "takes no FILTER",
    "^ROUND(cost) OVER ()": "takes no OVER",
    "^FLOOR(cost, 2)": r"Write FLOOR\(number\)",
    "^YEAR(age)": r"Write YEAR\(time\)",
    "ROUND(cost, ^age)": "whole number from -308 to 308",
    "LEFT(note, ^cost)": "whole number",
    "day + ^0.5": "whole number",
    "^seen + 1": "INTERVAL '1 day'",
    "^day + cost * INTERVAL '1 month'": "whole number of months",
    "^age + INTERVAL '1 day'": "Add an INTERVAL to a time",
    "^AGE(seen, day)": "EXTRACT",
    "^EXTRACT(month FROM seen - day)": "DATE_DIFF",
    "EXTRACT(^fortnight FROM day)": "not known here",
    "^insured + 1": "CAST",
    "CASE WHEN ^age THEN 1 END": "not a condition",
    "^CASE WHEN insured THEN 1 ELSE 'a' END": "mixes a number with a text",
    "CASE WHEN ward = ^'a' THEN 1 END": "no value 'a'.*'A'",
    "CASE WHEN ward IN ('A', ^'C') THEN 1 END": "no value 'C'",
    "CASE WHEN age = ^NULL THEN 1 END": "IS NULL",
    "CASE WHEN age > ^INTERVAL '1 day' THEN 1 END": "a number, without quotes",
    "COALESCE(day, ^'soon')": "not a timestamp",
    "^CAST(day AS INTEGER)": "cannot be cast",
    "age + ^CAST('x' AS INTEGER)": "'x' is not a value of type integer",
    "age + ^EXP(1000)": "out of range",
    "age + ^1 // 0": "divides by 0",
    "day < ^MAKE_DATE(2021, 2, 29)": "out of range",
    "day < ^DATE '9999-01-01' + INTERVAL '1 year'": "out of range",
    "REPLACE(note, ^note, 'a')": "Expected a 'text'",
    "^STRPOS(note, ward)": "Searching one column for another",
    "^" + "REPLACE(" * 5 + "note" + ", 'a', 'aa')" * 5: "16 times as long",
    "STRFTIME(day, ^'%Z')": "'%Z' is not known",
    "TO_CHAR(day, ^'YYYY-WW')": "'WW' starts with no field",
    "^TO_CHAR(cost, '999')": "only times",
    "WIDTH_BUCKET(cost, 1, ^1, 5)": "range is empty",
    "^ROUND(2.5)": "Expected a column",
}


@pytest.mark.parametrize(("marked", "reason"), REFUSED.items())
def test_a_refusal_has_its_reason_and_its_place(marked, reason):
    with pytest.raises(Fault, match=reason) as refusal:
        bound(term_of, marked.replace("^", ""))
    assert refusal.value.place == len("SELECT ") + marked.index("^")


@pytest.mark.parametrize(
    ("form", "text", "reason"),
    [
        ("LAST_DAY({})", "day", "4,000 parts"),
        ("WIDTH_BUCKET({}, 0, 1, 2)", "cost", "nests too many"),
    ],
)
def test_a_short_text_cannot_make_a_huge_message(form, text, reason):
    for _ in range(15):
        text = form.format(text)
    with pytest.raises(Fault, match=reason):
        bound(term_of, text)


def test_a_function_that_is_built_from_many_parts_pays_for_them():
    def work(text):
        spent = []
        build_expression(
            node_in(text)[1],
            lambda node: None if isinstance(node, Call) else Leaf("day", "date"),
            lambda tests, _: spent.append(tests),
        )
        return sum(spent)

    assert work("LAST_DAY(LAST_DAY(day))") > 5 * work("DATE(DATE(day))")


def test_a_constant_that_is_used_many_times_is_worked_out_once():
    node = node_in("LEAST(1, 2)")[1]
    for _ in range(12):
        node = Call(0, 0, "GREATEST", [node] * 10)
    assert folded(node).value == 1


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("CAST(age AS BIGINT) > 3", "age > 3"),
        ("age::DOUBLE > 2.5", "age > 2"),
        ("ward::TEXT = 'A'", "ward = 'A'"),
        ("CAST(seen AS DATE) = '2020-01-01'", "seen >= '2020-01-01' AND seen < '2020-01-02'"),
        ("DATE(seen) <= DATE '2020-01-01'", "seen < '2020-01-02'"),
        ("DATE(seen) IS NULL", "seen IS NULL"),
        ("day < DATE '1995-01-01' + INTERVAL '1' YEAR", "day < '1996-01-01'"),
        ("YEAR(day) = 2020", "EXTRACT(year FROM day) = 2020"),
        ("1 = 1 AND age > ROUND(2.5)", "age > 3"),
        ("(age > 3) IS NOT TRUE", "age <= 3 OR age IS NULL"),
        ("ward IS DISTINCT FROM 'A'", "ward <> 'A' OR ward IS NULL"),
        ("STARTS_WITH(note, 'ab')", "note LIKE 'ab%'"),
        ("size * 2 > 30", "age = 3"),
        ("size > years", "age IN (1, 3)"),
        ("COALESCE(band, 'old') = 'old'", "age <> 1 OR age IS NULL"),
        ("NULLIF(COALESCE(band, 'x'), 'old') IS NULL", "age = 2"),
    ],
)
def test_a_condition_is_as_cheap_as_its_plain_form(text, same):
    assert workload([bound(rows_where, text)]) == workload([bound(rows_where, same)])


def test_constant_conditions():
    found = [bound(rows_where, x) for x in ("1 < 2", "NOT 1 = NULL", "CONTAINS('ab', 'c')")]
    assert found == [EVERY_ROW, NO_ROW, NO_ROW]


def test_only_the_key_of_a_look_up_table_is_read():
    expression = bound(expression_of, "cost * NULLIF(COALESCE(size, 5), 30)")
    rows = {
        "age": Cells.listing("integer", [1, 2, 3, 4, None]),
        "cost": Cells.listing("number", [2.0] * 5),
    }
    assert evaluate(expression, rows, 5).listed() == [20, 10, None, 10, 10]


@pytest.mark.parametrize(
    ("text", "whole", "seconds"),
    [
        ("FLOOR(cost / 10) * 10", True, None),
        ("age % 7 - 1", True, None),
        ("age / 2", False, None),
        ("ROUND(cost, 1)", False, None),
        ("day - DATE '2020-01-01'", True, 86400),
        ("LEAST(ABS(seen - day), INTERVAL '2 hours')", False, 1),
        ("(seen - day) / INTERVAL '1 hour'", False, None),
    ],
)
def test_what_a_term_knows(text, whole, seconds):
    term = bound(term_of, text)
    assert (term.whole, term.seconds) == (whole, seconds)


def test_any_node_can_stand_for_a_column():
    def leaf(node):
        return Leaf("n", "integer") if getattr(node, "function", "") == "COUNT" else None

    built = build_expression(node_in("ROUND(COUNT(*) * 0.15, 1)")[1], leaf, lambda *_: None)
    assert evaluate(built.expression, {"n": Cells.listing("integer", [3])}, 1).listed() == [0.5]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("Month|MONTH|FMmonth|Mon", "March    |MARCH    |march|Mar"),
        ("FMDay DY dy Day|", "Tuesday TUE tue Tuesday  |"),
        ('yyyy "Q"Q IYYY-IW ID DDD FMDD 100%', "2024 Q1 2024-10 2 065 5 100%"),
        ("HH12:MI:SS AM pm HH24", "02:07:09 PM pm 14"),
    ],
)
def test_to_char_writes_as_postgresql_does(pattern, expected):
    node = node_in(f"TO_CHAR(TIMESTAMP '2024-03-05 14:07:09', '{pattern}')")[1]
    assert folded(node).value == expected


# The start of the name that release 0.1.0 gives each of these. Stored answers are found by it.
RELEASED = {
    "age * 0.1 + 2 > cost": "7ff4699ccd55",
    "ABS(age * 0.25 - 1) % 3 = 1": "8631eb9580da",
    "cost / (1 + 2) > 1": "1cb54e6d5569",
    "age + (ABS(-3) + 1) > 5": "c53e1c7ea262",
    "age * LENGTH('abc') > 5": "aa12ff0f0687",
    "LOWER(note) = UPPER(ward)": "d544809271ce",
    "JACCARD(note, LOWER('X y')) > 0.5": "b01df36b772c",
    "note ILIKE '%A_'": "f4f30f8d3ea6",
    "(day - day) * 0.1 > 0": "39d2fd765cb2",
    "seen - day > INTERVAL '2 hours'": "b4a196baee77",
    "EXTRACT(hour FROM seen) * 1.5 > 3": "1a7e3548dad1",
    "DATE_TRUNC('week', seen) < day": "ab7f0c66ad5b",
}


@pytest.mark.parametrize(("text", "name"), RELEASED.items())
def test_released_expressions_keep_their_bytes(text, name):
    (axis,) = workload([bound(rows_where, text)]).axes
    assert expression_name(axis.expression)[1:].startswith(name)


# Values of every type, and some that only a few functions take.
ARGUMENTS = re.split(
    "; |\n",
    """age; cost; ward; note; insured; day; seen; size; band; NULL; TRUE; 0; -1; 2.5; 1e308
9223372036854775808; 1e-300; ''; 'a'; 'month'; '2020-01-01'; '%Y'; DATE '9999-12-31'; seen - day
day - day; INTERVAL '1 day'; INTERVAL '1 month'; age * INTERVAL '1 hour'; AGE(day, seen); ABS(-1)
TIMESTAMP '0001-01-01 00:00:00'; CAST(NULL AS DATE); age * 0.1; COALESCE(band, 'x')""",
)


def random_call(draw, depth):
    """A call whose arguments are of any types, so that most are mistakes."""
    if not depth:
        return f"({draw.choice(ARGUMENTS)})"
    name = draw.choice([*FUNCTIONS, "=", "<", "IN", "AND", "+", "-", "*"])
    count = draw.choice(FUNCTIONS[name].counts[:3]) if name in FUNCTIONS else 2
    given = [random_call(draw, draw.randrange(depth)) for _ in range(count)]
    match name:
        case "CAST":
            return f"CAST({given[0]} AS {draw.choice(['INT', 'REAL', 'TEXT', 'BOOL', 'DATE'])})"
        case "CASE" | "EXTRACT":
            return f"IF({given[0]} IS NULL, {given[1]}, {given[-1]})"
        case "IN":
            return f"({given[0]} IN ({given[1]}, {given[1]}))"
    if name.isidentifier() and name not in ("LIKE", "ILIKE", "AND"):
        return f"{name}({', '.join(given)})"
    return f"({given[0]} {name} {''.join(given[1:])})"


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_any_call_is_refused_or_can_be_evaluated(seed):
    draw, kinds, accepted = random.Random(seed), Scope(DATASET, "").kinds, 0
    hostile = hostile_rows(20)
    rows = {
        name: hostile.get(kind, hostile["text"])._replace(kind=kind) for name, kind in kinds.items()
    }
    for _ in range(600):
        text = random_call(draw, draw.choice([1, 1, 2]))
        print(text)
        with suppress(Fault):
            query, node = node_in(text)
            built = operand_of(node, scope := Scope(DATASET, query))
            assert type_of(built.expression, kinds) == built.kind
            assert evaluate(built.expression, rows, 20).kind == built.kind
            accepted += 1
            test = node if built.kind == "boolean" else Comparison(0, 0, node, "IS NULL", [])
            for axis in workload([rows_where(test, scope)]).axes:
                if axis.HasField("expression"):
                    assert type_of(axis.expression, kinds)
                    assert any(x.function == pb.FUNCTION_COLUMN for x in parts(axis.expression))
    assert accepted > 60
