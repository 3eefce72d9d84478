"""What the schema and WHERE imply about an expression, and the bounds of aggregates' arguments."""

import math
import random
import re
from decimal import Decimal
from itertools import cycle, islice

import numpy as np
import pytest

from analyzer_service.language.ranges import arithmetic, monotone, rules
from analyzer_service.language.ranges.arguments import argument_of
from analyzer_service.language.ranges.clamping import clamped, column_term
from analyzer_service.language.ranges.extents import ENDS, contains
from analyzer_service.language.ranges.inference import Inference, Reading
from analyzer_service.language.ranges.samples import Work, column
from analyzer_service.language.rows.functions import expression_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query.conditions import EVERY_ROW, joined, within
from apexdp._services.expressions import PARTS, UNITS, Cells, evaluate, parts, result_type, type_of
from apexdp._services.expressions.batches import LISTS
from apexdp._services.values import ValueSet
from apexdp.v1 import workload_pb2 as pb
from tests.analyzer_service.language import trips
from tests.compiling import schema

ROWS = 500
FUNCTIONS = [each for each in pb.Function.values() if each]
FAMILIES = {
    "all": [*rules.RULES, pb.FUNCTION_CASE, pb.FUNCTION_NULLIF],
    "numbers": [*arithmetic.RULES, pb.FUNCTION_LESS, pb.FUNCTION_CASE, pb.FUNCTION_POWER],
}
KINDS = {name: kind for name, (kind, _, _) in trips.COLUMNS.items()}
TYPES = ["integer", "number", "text", "boolean", "date", "timestamp"]
TEXTS = {
    pb.FUNCTION_CAST: TYPES,
    pb.FUNCTION_LOOKUP: ["integer"],
    pb.FUNCTION_EXTRACT: [*PARTS, "year"],
    pb.FUNCTION_TRUNCATE: UNITS,
    pb.FUNCTION_SHIFT: ["month", "day", "microsecond"],
    pb.FUNCTION_SIMILARITY: ["difference", "edit"],
    pb.FUNCTION_FORMAT: ["%Y-%m", "%a %H", "%d %b", "%V", "%y"],
}
LEAVES = [
    *map(column, [*KINDS] * 2),
    *(pb.Expression(function="FUNCTION_NUMBER", number=x) for x in (0, 1, 2, -1, -3, 0.5, 10, 30)),
    *(pb.Expression(function="FUNCTION_NUMBER", number=x) for x in (-2.5, 1e300, 500)),
    *(pb.Expression(function="FUNCTION_TEXT", text=x) for x in ("a", "Wu", "1")),
    *(pb.Expression(function="FUNCTION_NULL", text=x) for x in ("number", "boolean")),
    pb.Expression(function="FUNCTION_CONSTANT", text="integer", integer=40),
    pb.Expression(function="FUNCTION_CONSTANT", text="date", integer=18_030),
    pb.Expression(function="FUNCTION_CONSTANT", text="timestamp", integer=1_557_826_200_000_005),
]


@pytest.fixture(scope="module")
def cells():
    """Rows of which some also have the extreme values of their types."""
    found = trips.as_cells(trips.random_rows(1, ROWS))
    draw = random.Random(2)
    for each in found.values():
        extremes = [*ENDS.get(each.kind, ())] + [-0.0, 1e-320, 1e308] * (each.kind == "number")
        for value in extremes * 8:
            each.keys[draw.randrange(ROWS)] = value
    return found


def random_expressions(draw, cells, functions, count):
    """Well-typed expressions. Each applies the next function to leaves, or to earlier ones."""
    made, leaves = [], [(each, type_of(each, KINDS)) for each in LEAVES]
    for function in islice(cycle(functions), count):
        pools = [leaves, [each for each in made if each[0].ByteSize() < 90] or leaves]
        while True:
            given = [draw.choice(draw.choice(pools)) for _ in range(draw.randint(1, 3))]
            if function == pb.FUNCTION_REPLACE:
                given[1:] = [each for each in leaves if each[0].text in ("a", "Wu")]
            node = pb.Expression(function=function, arguments=[x for x, _ in given])
            node.text = draw.choice(TEXTS.get(function, ["%a"]))
            node.tokens, node.integer = "words", draw.choice([0, 0, 1, -1])
            if function in (pb.FUNCTION_IN, pb.FUNCTION_LOOKUP):
                kind, keys, null = evaluate(node.arguments[0], cells, ROWS)
                listed = sorted(set(keys[~null][:3].tolist()))
                getattr(node.keys, LISTS[kind]).extend(listed)
                node.values.integers.extend(range(len(listed)))
            if result_type(node, [kind for _, kind in given]) and (kind := type_of(node, KINDS)):
                made.append((node, kind))
                break
    return [node for node, _ in made]


def random_where(draw, scope, nodes, cells):
    """A set of rows that tests some of these expressions against values that they have."""

    def test():
        node = draw.choice(nodes)
        kind, keys, null = evaluate(node, cells, ROWS)
        if node.function == pb.FUNCTION_COLUMN:
            term = column_term(node.text, scope)
        else:
            term = scope.derived(node, kind, Node(0, 0), known=dict)
        seen = draw.choices(keys[~null].tolist() or keys[:0].tolist() or [term.domain.least], k=2)
        low, high = sorted(seen)
        values = term.domain.span(
            draw.choice([low, low, None]), draw.choice([term.domain.after(high), high, None])
        )
        values = term.domain.others(values) if draw.random() < 0.2 else values
        return within(term, values._replace(null=draw.random() < 0.2))

    return joined(
        True,
        [
            joined(False, [test() for _ in range(draw.choice([1, 1, 2]))])
            for _ in range(draw.randint(0, 3))
        ],
    )


def holds(extent, cells, rows):
    """Whether an extent holds the values that a batch has on some rows."""
    keys = cells.keys[rows & ~cells.null]
    if extent.values is not None:
        inside = set(keys.tolist()) <= set(extent.values.tolist())
    else:
        inside = contains(extent.hull(), keys).all()
        inside &= not (extent.whole and cells.kind == "number") or (keys == np.floor(keys)).all()
    return inside and (extent.null or not cells.null[rows].any())


def test_every_function_has_a_rule():
    assert sorted([*rules.RULES, *rules.SPECIAL]) == FUNCTIONS


@pytest.mark.parametrize(("family", "seed"), [("all", 0), ("numbers", 0)])
def test_an_extent_holds_every_value_that_a_row_can_have(family, cells, seed):
    draw, members, narrowed = random.Random(seed), trips.Members(cells), 0
    made = random_expressions(draw, cells, FAMILIES[family], count=350)
    for node in made:
        scope = Scope(trips.DATASET, "")
        tested = [x for x in parts(node) if x.arguments or x.function == pb.FUNCTION_COLUMN]
        where = random_where(draw, scope, tested, cells)
        most = draw.choice([0, 300])  # with 0, only the rules are used
        inference = Inference(scope, where, most_values=most, most_work=10**6)
        extent, values = inference.extent(node), evaluate(node, cells, ROWS)
        assert holds(extent, values, members(where)), (node, where, extent)
        narrowed += not holds(extent, values, members(EVERY_ROW))
        extent = inference.extent(node, Reading.CLAMPED, {})
        assert holds(extent, evaluate(clamped(node, scope), cells, ROWS), members(EVERY_ROW)), node
    assert narrowed > 50


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("age", ["30", "39.5", "90"]),
        ("fare / 2", ["0", "1.25", "10"]),
        ("day", ["DATE '2020-01-04'", "TIMESTAMP '2020-02-29 07:00:00'"]),
        ("race", ["'Black'", "'Wu'"]),
    ],
)
def test_a_branch_of_a_case_keeps_every_value_that_reaches_it(name, constants, cells):
    draw, every = random.Random(0), np.ones(ROWS, bool)
    forms = ["{x} < {a}", "{x} >= {a}", "{a} < {x}", "{x} = {a}", "{x} <> {a}", "{x} IS NULL"]
    forms += ["{x} IN ({a}, {b})", "{x} NOT BETWEEN {a} AND {b}", "paid"]

    def test():
        return draw.choice(forms).format(x=name, a=draw.choice(constants), b=constants[-1])

    for _ in range(40):
        both = f"({test()} {draw.choice(['AND', 'OR'])} {test()})"
        condition = draw.choice([test(), both, f"NOT {both}"])
        first, second = draw.sample([name, constants[0]], 2)
        (node,), scope, where = trips.bound(f"CASE WHEN {condition} THEN {first} ELSE {second} END")
        case = expression_of(node, scope)
        extent = Inference(scope, where, most_values=300, most_work=10**6).extent(case)
        assert holds(extent, evaluate(case, cells, ROWS), every), (condition, first)


@pytest.mark.parametrize(
    "text",
    ["FLOOR(fare / 0.1)", "ROUND(fare, 1)", "CEIL(5 - fare * 3)", "TRUNC(fare / -7)", "SIGN(fare)"],
)
def test_the_sources_of_a_result_are_exact_to_the_last_float(text):
    (node,), scope, _ = trips.bound(text)
    expression = expression_of(node, scope)
    sets = [ValueSet((x, math.nextafter(x, math.inf))) for x in (-1.0, 0.0, 1.0, 3.0)]
    sets += [ValueSet((2.0,)), ValueSet((-math.inf, 0.0))]
    found = monotone.sources(expression, "number", sets, work=Work(10**7))
    edges = np.array([edge for each in found for edge in each.edges] + [math.inf, -math.inf])
    inputs = np.concatenate([edges, np.nextafter(edges, -math.inf)])
    results = evaluate(expression, {"fare": Cells.of("number", inputs)}, len(inputs)).keys
    for wanted, source in zip(sets, found, strict=True):
        assert (contains(source, inputs) == contains(wanted, results)).all()


def argument(text, where=None):
    (node,), scope, rows = trips.bound(text, where)
    return argument_of(node, scope, rows)


@pytest.mark.parametrize(
    ("text", "where", "low", "high"),
    [
        ("fare", None, "0", "200"),
        ("fare", "fare < 20", "0", "20"),
        ("fare", "fare > 8 AND age > 3", "8", "200"),
        ("fare", "fare < 5 OR age > 3", "0", "200"),
        ("fare", "(fare < 5 AND paid) OR fare = 7.5", "0", "7.5"),
        ("fare", "fare * 2 <= 50", "0", "25"),
        ("fare", "fare < 0", "0", "0"),
        ("fare", "fare > 500", "200", "200"),
        ("fare", "fare IS NULL", "0", "200"),
        ("age", "age < 20", "17", "19"),
        ("id", "id BETWEEN 1 AND 9", "1", "9"),
        ("fare * (1 - tip / 100)", None, "0", "200"),
        ("age - age % 10", None, "10", "90"),
        ("(fare - 50) * (fare - 50)", None, "0", "22500"),
        ("fare / kids", None, "0", "200"),
        ("tip / fare", "fare >= 2.5", "0", "20"),
        ("CASE WHEN fare >= 10 THEN tip / fare END", None, "0", "5"),
        ("CASE WHEN id > 60 THEN 60 WHEN id < 0 THEN 0 ELSE id END", None, "0", "60"),
        ("CASE WHEN sex IN ('m', 'f') THEN 1 ELSE 1000 END", None, "1", "1000"),
        ("LEAST(fare, 60)", None, "0", "60"),
        ("COALESCE(tip, -1)", None, "-1", "50"),
        ("NULLIF(age, 90)", "age <= 90", "17", "89"),
        ("id % 7", None, "-6", "6"),
        ("sex = 'm'", None, "0", "1"),
        ("paid", None, "0", "1"),
        ("LENGTH(race)", None, "2", "5"),
        ("went - came", "went - came BETWEEN 0 AND 7200", "0", "7200"),
        ("(went - came) / 60", "went - came BETWEEN 0 AND 7200", "0", "120"),
        ("went - came", "(went - came) / 60 <= 10 AND came < went", "0", "600.0000000000001"),
        ("day", "EXTRACT(year FROM day) = 2020", "18262", "18336"),
        ("EXTRACT(hour FROM came)", None, "0", "23"),
        ("people", None, "10", "9000000"),
        ("area * kids", "borough = 'Bronx'", "0", "8"),
        ("POWER(kids - 2, 3) + SQRT(fare / 2)", None, "-8", "18"),
    ],
)
def test_bounds_follow_from_the_schema_and_where(text, where, low, high):
    found = argument(text, where).argument
    assert found.low == Decimal(low)
    assert found.high == pytest.approx(Decimal(high), rel=Decimal("1e-15"))


def test_a_plain_column_keeps_its_term_and_its_declared_bounds():
    (node,), scope, rows = trips.bound("age", "age < 30")
    found = argument_of(node, scope, rows)
    assert found.argument.term is found.declared.term is scope.column(node)
    assert (found.declared.low, found.declared.high, found.declared.whole) == (17, 90, True)
    assert argument("age + 1").declared is argument("id", "id IN (1, 2)").declared is None


def test_bounds_at_the_ends_of_a_type_are_still_bounds():
    dataset = schema(x="integer")
    dataset.columns[0].min.integer, dataset.columns[0].max.integer = ENDS["integer"]
    (node,), scope, rows = trips.bound("x", "x < 5", dataset)
    found = argument_of(node, scope, rows).argument
    assert (found.low, found.high) == (-(2**63), 4)


def test_a_difference_of_times_keeps_its_unit():
    found = argument("day - DATE '2019-11-01'").argument
    assert (found.low, found.high, found.whole, found.term.seconds) == (0, 135, True, 86_400)
    assert not argument("went - came").argument.whole


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("fare + 1", [1, 201, 11, None]),
        ("CASE WHEN fare < 0 THEN 7 WHEN fare > 200 THEN fare END", [7, 200, None, None]),
        ("NULLIF(fare, -1)", [None, 200, 10, None]),
        ("fare > 200", [0, 1, 0, None]),
    ],
)
def test_values_are_clamped_and_conditions_see_real_ones(text, values):
    fares = {"fare": Cells.listing("number", [-1, 300, 10, None])}
    assert evaluate(argument(text).argument.term.expression, fares, 4).listed() == values


@pytest.mark.parametrize(
    ("text", "where", "warned"),
    [
        *(("fare", x, True) for x in ("fare < 0", "fare > 500", "fare BETWEEN -50 AND 10")),
        *(("fare", x, True) for x in ("fare <= 0", "fare IN (5, 500)", "fare < 0 OR fare > 100")),
        *(("fare", x, False) for x in ("fare < 20", "fare > 8", "fare <> 0", "fare = 0", None)),
        *(
            ("age", x, False)
            for x in ("age <> 90", "age NOT IN (998, 999)", "age >= 90", "fare < 0")
        ),
        ("fare * 2", "fare < 0", True),
        ("CASE WHEN fare < 0 THEN fare ELSE 0 END", None, True),
        ("CASE WHEN fare < 0 THEN 0 ELSE fare END", None, False),
        ("fare < -1", "fare < 0", False),
    ],
)
def test_selecting_values_outside_the_bounds_is_warned_of(text, where, warned):
    notes = argument(text, where).notes
    assert ["fare outside its declared bounds, 0 to 200" in x for x in notes] == [True] * warned


@pytest.mark.parametrize(
    ("text", "culprit", "reason"),
    [
        ("id", "id", "id has no declared bounds"),
        ("fare + id * 2", "id * 2", "id has no declared bounds"),
        ("age / 2 + tip / (fare + 0)", "(fare + 0)", "The divisor"),
        ("1 + LN(fare)", "LN(fare)", "A logarithm"),
        ("LENGTH(name)", "LENGTH", "any length"),
        ("EXP(weight)", "EXP", "overflow"),
    ],
)
def test_an_argument_without_bounds_is_refused_with_fixes_that_work(text, culprit, reason):
    with pytest.raises(Fault, match=reason) as refusal:
        argument(text)
    assert f"SELECT {text}"[refusal.value.place :].startswith(culprit)
    where, limited = re.search(
        "limits, as in WHERE (.*), or in (.*), which", str(refusal.value)
    ).groups()
    for found in (argument(text, where).argument, argument(limited).argument):
        assert 0 <= found.low < found.high <= 100
    if away := re.search("away from 0, as in WHERE (.*? >= 1)", str(refusal.value)):
        assert argument(text, away[1]).argument.high < 100
    assert bool(away) == (reason in ("The divisor", "A logarithm"))


def test_the_least_positive_float_is_no_bound_for_a_divisor():
    with pytest.raises(Fault, match="The divisor"):
        argument("1e-30 / fare", "fare > 0")


def test_texts_are_refused():
    with pytest.raises(Fault, match="race is of type category"):
        argument("race")
