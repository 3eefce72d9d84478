"""Quantiles from their aggregates to their values: exact answers, prices, grids and limits."""

import math
import random
from collections import Counter
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import duckdb
import pytest

from analyzer_service.language.measuring.quantiles import measure_quantiles
from analyzer_service.language.syntax import Fault
from analyzer_service.query.aggregates import Argument
from analyzer_service.query.terms import Term
from apexdp._errors import PlanRefused
from apexdp.v1 import plan_pb2, workload_pb2
from tests.quantiles import aggregate, column, measured

SURE = 1e-12
DAY = 86400 * 10**6
AGE, FARE = column("integer", 0, 100), column("number", 0, 300)
# A type in SQL, its argument, and a function that makes values in and beyond the bounds.
COLUMNS = {
    "small": ("BIGINT", AGE, lambda r: r.randint(-5, 110)),
    "large": ("BIGINT", column("integer", -(10**12), 10**12), lambda r: r.randint(-(2**40), 2**40)),
    "cents": ("DOUBLE", FARE, lambda r: r.choice([round(r.uniform(-9, 320), 2), math.inf, 52.0])),
    "floats": ("DOUBLE", column("number", -1, 0.7), lambda r: r.gauss(0, 0.5)),
    "one": ("DOUBLE", column("number", 2.5, 2.5), lambda r: r.random()),
    "date": ("DATE", column("date", -400, 20000), lambda r: r.randint(-900, 21000)),
    "timestamp": (
        "TIMESTAMP",
        column("timestamp", 17000 * DAY, 18000 * DAY),
        lambda r: r.randint(16990 * DAY, 18010 * DAY),
    ),
}
SQL = {"min": "min(v)", "max": "max(v)"} | {
    f"{kind[0]}{share}": f"quantile_{kind}(v, {share})"
    for kind in ("disc", "cont")
    for share in ("0", "0.1", "0.25", "0.5", "0.999999", "1")
}
FROM_KEY = {"DATE": "DATE '1970-01-01' + CAST(k AS INTEGER)", "TIMESTAMP": "make_timestamp(k)"}


def key_of(value):
    """A value from DuckDB as its kind and its key."""
    if isinstance(value, datetime):
        return "timestamp", (value - datetime(1970, 1, 1)) // timedelta(microseconds=1)
    if isinstance(value, date):
        return "date", (value - date(1970, 1, 1)).days
    return "integer" if isinstance(value, int) else "number", value


def truth(sql_type, argument, values):
    """DuckDB's answer to each of `SQL`, on the clamped values."""
    cast = float if sql_type == "DOUBLE" else int
    keys = [min(max(each, cast(argument.low)), cast(argument.high)) for each in values]
    stored = "DOUBLE" if sql_type == "DOUBLE" else "BIGINT"
    table = f"SELECT {FROM_KEY.get(sql_type, 'k')} AS v FROM unnest(?::{stored}[]) AS t(k)"
    row = duckdb.execute(f"SELECT {', '.join(SQL.values())} FROM ({table})", [keys]).fetchall()[0]
    return [key_of(each) for each in row]


def table_of(make, sizes):
    generator = random.Random(7)
    groups = [[make(generator) for _ in range(size)] for size in sizes]
    rows = [(x, v, n) for x, values in enumerate(groups) for v, n in Counter(values).items()]
    return groups, rows + [(x, None, 3) for x in range(len(sizes))]


@pytest.mark.parametrize("name", COLUMNS)
def test_a_large_spend_gives_duckdbs_answers(name):
    sql_type, argument, make = COLUMNS[name]
    groups, rows = table_of(make, (0, 1, 2, 4, 5, 10, 11, 40))
    case = measured(argument, " ".join(SQL), 0.5, bins=len(groups), spend=1e6)
    found = case.read(case.runner(rows)())
    assert list(found.empty) == list(~found.occupied) == [not values for values in groups]
    assert found.notes == []
    for values in found.values:
        assert list(values.null) == list(found.empty)
        assert not values.null_in_doubt.any()
    slack = 1 if sql_type in FROM_KEY else float(argument.high - argument.low) * 1e-14
    for at, group in enumerate(groups[1:], 1):
        for values, (kind, key) in zip(found.values, truth(sql_type, argument, group), strict=True):
            assert values.kind == kind
            assert abs(values.keys[at] - key) <= slack * (kind != "date")
            assert key - 2 * slack <= values.low[at] <= values.high[at] <= key + 2 * slack


@pytest.mark.parametrize(("spend", "error"), [(None, 3), (0.1, 30), (5, 10), (50, 5)])
@pytest.mark.parametrize("name", COLUMNS)
def test_intervals_hold_duckdbs_answers_on_every_grid(name, spend, error):
    sql_type, argument, make = COLUMNS[name]
    groups, rows = table_of(make, (0, 2, 600))
    case = measured(argument, " ".join(SQL), error, beta=SURE, bins=3, spend=spend)
    found = case.read(case.runner(rows)())
    assert not found.occupied[0]
    for at in (1, 2):
        for values, (_, key) in zip(
            found.values, truth(sql_type, argument, groups[at]), strict=True
        ):
            assert values.null[0]
            assert not values.null[2]
            assert values.low[at] <= key <= values.high[at]
            assert values.null[at] or values.low[at] <= values.keys[at] <= values.high[at]
    inner = [found.values[list(SQL).index(f"d{share}")] for share in ("0.1", "0.25", "0.5")]
    assert all(a.keys[2] <= b.keys[2] for a, b in pairwise(inner))
    if spend:
        span = float(argument.high - argument.low)
        assert inner[-1].high[2] - inner[-1].low[2] <= span / 2


@pytest.mark.parametrize(("spend", "width"), [(1e6, None), (0.1, None), (None, 1)])
def test_the_quantiles_of_an_expression_leave_out_its_nulls(spend, width):
    v = {"function": "FUNCTION_COLUMN", "text": "v"}
    twelve = {"function": "FUNCTION_NUMBER", "number": 12}
    ratio = workload_pb2.Expression(function="FUNCTION_DIVIDE", arguments=[twelve, v])
    term = Term("ratio", "12 / v", "number", (2, ""), expression=ratio)
    argument = Argument(term, Decimal(-5), Decimal(10), whole=False)
    case = measured(argument, "min d.5 max", 0.5, spend=spend, width=width)
    rows = [(0, 0, 9), (0, 1, 1), (0, 4, 1), (0, -1, 1)]
    found = case.read(case.runner(rows, "integer")())
    assert [each.keys[0] for each in found.values] == ([-4.5, 3.5, 9.5] if width else [-5, 3, 10])


def released_epsilon(slots, share, error, beta, bins):
    """The price of release 0.1.0, before it was rounded up to six digits."""
    step = Fraction(1, share.denominator)
    lead = (Fraction(str(error)) // step + 1) * step / (2 * max(share, 1 - share))
    risk = -math.expm1(math.log1p(-(1 - Fraction(repr(1 - beta)))) / bins)
    return math.log(max(slots - 1, 1) * (1 - risk) / risk) / lead


@pytest.mark.parametrize("concentrated", [False, True])
def test_a_released_query_costs_what_it_did(concentrated):
    generator = random.Random(3)
    for _ in range(300):
        slots = generator.choice([1, 2, 3, 4, 5, 6, 7, 8, 20, 101, 1000])
        share = generator.choice(["0", "0.5", "0.5", "0.9", "0.123456", "1"])
        error = generator.choice([0.001, 0.5, 1, 7.3, 100, 10**6])
        beta, bins = generator.choice([0.49, 0.05, 1e-4, SURE]), generator.choice([1, 2, 30])
        argument, settings = column("integer", 1, slots), {"concentrated": concentrated}
        price = float(
            measured(argument, f"d{share}", error, beta=beta, bins=bins, **settings).price
        )
        released = released_epsilon(slots, Fraction(share), error, beta, bins)
        assert price <= (released**2 / 8 if concentrated else released) * 1.0001 + 1e-18


@pytest.mark.parametrize("concentrated", [False, True])
@pytest.mark.parametrize(("names", "spend"), [("c.5", None), ("min d.9 max", None), ("c.5", 1)])
def test_leftover_bins_add_under_half_a_percent(names, spend, concentrated):
    more = {"spend": spend, "concentrated": concentrated}
    leftovers = {"leftover_bins": 8, "leftover_factor": 4, "most_bins_a_row": 1}
    without = measured(AGE, names, 50, bins=10, **more)
    case = measured(AGE, names, 50, bins=18, **more, **leftovers)
    assert float(case.price) <= 1.005 * float(without.price)
    found = case.read(case.runner([(17, 30, 10**6)])())
    assert len(found.occupied) == 18


@pytest.mark.parametrize("names", ["c.5", "d.99", "min max", "d.25 c.5 max"])
def test_the_price_never_rises_with_the_error(names):
    errors = [1e-9, 0.5, 0.51, 0.9, 1, 1.5, 2, 3.7, 10, 1e3, 1e6, 1e9, 2e11, 1e12, 1e15]
    cases = [measured(FARE, names, error, spend=1) for error in errors]
    assert all(a.price >= b.price for a, b in pairwise(cases))
    for case in cases:
        assert len(case.read(case.runner([(0, 1.5, 3)])()).values) == len(names.split())


def test_a_median_over_a_hundred_values_costs_at_most_twelve_and_a_half():
    assert (
        12 < float(measured(column("integer", 1, 100), "c.5", 300, beta=5e-4).price) * 300 <= 12.5
    )


@pytest.mark.parametrize(
    ("argument", "width", "edges", "cells"),
    [
        (column("integer", -1, 2), None, {"integer_edges": [0, 1, 2]}, [(-1, None, None)]),
        (column("integer", 3, 25), 10, {"integer_edges": [10, 20]}, [(6, 3, 9), (14.5, 10, 19)]),
        (column("number", 0.05, 0.4), 0.1, {"number_edges": [0.1, 0.2, 0.3]}, [(0.075, 0.05, 0.1)]),
        (column("number", 2, 2), None, {}, [(2, 2, 2)]),
    ],
)
def test_a_released_query_finds_and_reads_its_stored_answer(argument, width, edges, cells):
    narrowed = replace(argument, high=(argument.low + argument.high) // 2 + 1)
    case = measured(narrowed, "c.9", 5, bins=len(cells), width=width)
    released = plan_pb2.Quantile(grid={"column": "v", **edges}, millionths=900_000)
    assert case.request.quantile.SerializeToString() == released.SerializeToString()
    found = case.read(range(1, len(cells) + 1))
    assert found.released == [pytest.approx(each) for each in cells]
    assert "no interval" in found.notes[0]
    assert found.values[0].high[0] == math.inf
    assert not (found.values[0].null | found.occupied).any()


def test_notes_say_what_could_mislead():
    case = measured(AGE, "c.5 max", 20, beta=SURE)
    found = case.read([40, 101, 60, 101, -1])
    assert (found.values[1].keys[0], found.values[1].high[0]) == (59, 100)
    assert ["SPEND" in found.notes[0], "may be far higher" in found.notes[1]] == [True, True]


@pytest.mark.parametrize(
    ("argument", "names", "widths", "bins", "message"),
    [
        (AGE, "c.5", [0.5], 1, "give a whole width"),
        (FARE, "c.5", [0.001], 1, "over 131,072 cells"),
        (FARE, "c.5", [0.01], 4000, "cells in all"),
        (column("number", 1e20, 1e20 + 2**17), "c.5", [2], 1, "finer than numbers are"),
        (AGE, "c.5", [None], 5001, "at most 5,000 bins"),
        (AGE, "min d.1 d.2 d.3 max", [None] * 5, 4001, "at most 4,000 bins"),
        (AGE, "d.1 d.2", [1, 2], 1, "the same width"),
    ],
)
def test_too_much_work_is_refused(argument, names, widths, bins, message):
    aggregates = [aggregate(argument, *each) for each in zip(names.split(), widths, strict=True)]
    with pytest.raises(Fault, match=message):
        measure_quantiles(aggregates, bins=bins, spend=None)


@pytest.mark.parametrize("spend", [None, 0.1, 5, 1e6])
@pytest.mark.parametrize(
    ("kind", "low", "high"),
    [
        ("number", -1.7e308, 1.7e308),
        ("number", 0, 1e-300),
        ("number", 0, 0),
        ("number", 1e15, 1e15 + 1),
        ("integer", -(2**63), 2**63 - 1),
        ("integer", 2**62, 2**62 + 5),
        ("timestamp", -719162 * DAY, 2932896 * DAY),
        ("timestamp", 18000 * DAY, 18000 * DAY),
        ("boolean", 0, 1),
    ],
)
def test_extreme_bounds_get_a_grid(kind, low, high, spend):
    case = measured(column(kind, low, high), "min max", 0.5, spend=spend)
    least, most = case.read(case.runner([(0, low, 1), (0, high, 1)])()).values
    assert least.low[0] <= float(low) <= least.high[0]
    assert most.low[0] <= float(high) <= most.high[0]


@pytest.mark.parametrize(
    "change",
    [
        {"search": {"draws": [{"millionths": 1}]}},
        {"search": {"draws": [{"rate": {"decimal": "0.001"}, "millionths": 1_000_001}]}},
        {"search": {"draws": [{"rate": {"decimal": "0.001"}, "floor": -(2**63)}]}},
        {"search": {"draws": [{"rate": {"decimal": "0.001"}, "radius_rate": {"decimal": "9"}}]}},
        {"search": {"draws": [{"rate": {"decimal": "0.001"}}], "count_rate": {"decimal": "9"}}},
        {"search": {}},
        {"leftover_bins": 1},
        {"radii": [2**64 - 1]},
        {"concentrated": True},
        {"quantile": {"rounded": {"column": "v", "least": -(2**63), "greatest": 2**63 - 1}}},
        {"quantile": {"rounded": {"column": "v", "least": 1, "greatest": 0}}},
        {"quantile": {"rounded": {"column": "nothing", "greatest": 100}}},
    ],
    ids=str,
)
def test_the_data_service_refuses_a_plan_that_is_malformed_or_not_paid_for(change):
    case = measured(AGE, "c.5", 100)
    case.runner([])()
    for field in change:
        case.plan.ClearField(field)
    case.plan.MergeFrom(plan_pb2.QuantilePlan(**change))
    with pytest.raises(PlanRefused):
        case.runner([])()
