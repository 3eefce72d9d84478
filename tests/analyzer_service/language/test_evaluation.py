"""Parts of expressions that small random tables do not reach."""

import copy
import itertools
import math
import random
from types import SimpleNamespace

import duckdb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apexdp._common.schema import TYPES
from apexdp._services import expressions
from apexdp._services import like as like_module
from apexdp._services.expressions import (
    PARTS,
    UNITS,
    Cells,
    calendar,
    evaluate,
    formats,
    text_function,
    type_of,
)
from apexdp._services.expressions.batches import DTYPES, LISTS
from apexdp._services.workload import Axis
from apexdp.v1 import workload_pb2 as pb
from data_service.engines.table import Description
from data_service.privacy.timing.bounds import one_person
from data_service.privacy.timing.expressions import expression_seconds

# From the year 1 to 9999, and every day of the 28 years in which the weeks repeat.
INSTANTS = np.concatenate(
    [
        np.random.default_rng(0).integers(-719_162 * calendar.DAY, 2_932_897 * calendar.DAY, 2000),
        np.arange(-5000, 5300) * calendar.DAY - 1,
    ]
)


def in_duckdb(form):
    with duckdb.connect() as database:
        database.register("instants", {"micros": INSTANTS})
        query = f"SELECT {form.format('MAKE_TIMESTAMP(micros)')} AS x FROM instants"
        return database.execute(query).fetchnumpy()["x"].tolist()


@pytest.mark.parametrize("part", PARTS)
def test_parts_of_instants(part):
    found = calendar.extract(part, INSTANTS).tolist()
    assert found == in_duckdb(f"EXTRACT({part} FROM {{}})")
    assert part == "year" or set(found) == set(PARTS[part])


@pytest.mark.parametrize("unit", UNITS)
def test_periods_of_instants(unit):
    found = calendar.truncate(unit, INSTANTS).tolist()
    assert found == in_duckdb(f"EPOCH_US(DATE_TRUNC('{unit}', {{}}))")


def column(name):
    return pb.Expression(function=pb.FUNCTION_COLUMN, text=name)


def call(name, *arguments, **fields):
    """A message. An argument that is a `str` names a column."""
    given = [column(each) if isinstance(each, str) else each for each in arguments]
    return pb.Expression(function=f"FUNCTION_{name}", arguments=given, **fields)


def text(value):
    return call("TEXT", text=value)


FIRST, LAST = calendar.FIRST_DAY, calendar.LAST_DAY
# By type, the values that are most likely to make a function fail. Each is a column of that name.
HOSTILE = {
    "integer": [0, 1, -1, 2, 12, 31, 9999, 2**53 + 1, 2**63 - 1, -(2**63)],
    "number": [0.0, -0.0, 0.5, -1.5, 5e-324, 1.7e308, -1.7e308, 2.0**63, math.inf, -math.inf],
    "boolean": [0, 1],
    "date": [0, -1, FIRST, LAST, 11_016],
    "timestamp": [0, -1, FIRST * calendar.DAY, (LAST + 1) * calendar.DAY - 1],
    "text": [
        *("", " ", "\0", "a", "ß", "İΣ", "%", "😀", "nan", "-inf", "1e999", "-.5", "٣", "9" * 99),
        *("1e-999", "0000-01-01", "2021-02-29", "9999-12-31 23:59:59-99:99", "0001-01-01 00:00+01"),
        *("2020-01-01 24:00", "true", "a" * 20_000),
    ],
}
KINDS = {kind: kind for kind in HOSTILE}
TEXT_FIELDS = [*HOSTILE, "year", "week", "month", "day", "microsecond", "edit", "difference"]
TEXT_FIELDS += ["%Y%G%B", "%a%"]


def valid_calls(name):
    """Messages of one function on the columns, for every list of types that it takes."""
    leaves = [*map(column, HOSTILE), text("a")]
    for count in range(4):
        for arguments in itertools.product(leaves, repeat=count):
            node = pb.Expression(function=name, arguments=arguments, tokens="words")
            if name in ("FUNCTION_IN", "FUNCTION_LOOKUP") and count == 1:
                kind = type_of(arguments[0], KINDS)
                node.keys.CopyFrom(pb.Constants(**{LISTS[kind]: sorted(set(HOSTILE[kind]))}))
                node.values.integers.extend([1] * len(set(HOSTILE[kind])))
            for at, node.text in enumerate(TEXT_FIELDS):
                node.integer = (0, 308, -308)[at % 3] if "ROUND" in name else 1
                if type_of(node, KINDS):
                    yield copy.deepcopy(node)


def hostile_rows(size):
    draw = random.Random(0)
    return {
        kind: Cells.listing(kind, draw.choices([*values, None], k=size))
        for kind, values in HOSTILE.items()
    }


@pytest.mark.parametrize("name", pb.Function.keys()[1:])
def test_no_function_raises_or_looks_at_another_row(name):
    """Each also has the type that it is checked to have, values of that type, and a time."""
    size, valid = 200, list(valid_calls(name))
    rows = hostile_rows(size)
    bounds = one_person(Description({kind: TYPES[kind] for kind in KINDS}, 1))
    assert valid
    for node in random.Random(0).sample(valid, min(len(valid), 30)):
        cells = evaluate(node, rows, size)
        assert cells.kind == type_of(node, KINDS)
        assert cells.keys.dtype == DTYPES[cells.kind]
        values = cells.listed()
        assert all(x == x for x in values)  # no NaN
        if cells.kind in ("boolean", "date", "timestamp"):
            low, high = min(HOSTILE[cells.kind]), max(HOSTILE[cells.kind])
            assert all(low <= key <= high for key in cells.keys.tolist())
        for part in (slice(0, 0), slice(7, 8), slice(100, 120)):
            some = {k: Cells(k, x.keys[part], x.null[part]) for k, x in rows.items()}
            assert evaluate(node, some, len(values[part])).listed() == values[part]
        assert expression_seconds(Axis("", None, [], node), 1, bounds) > 0


def replaced(inner, times):
    return replaced(call("REPLACE", inner, text("a"), text("aa")), times - 1) if times else inner


MALFORMED = {
    "keys out of order": call("IN", "integer", keys={"integers": [2, 1]}),
    "a key twice": call("IN", "text", keys={"texts": ["a", "a"]}),
    "keys of another type": call("IN", "integer", keys={"texts": ["a"]}),
    "a key that is NaN": call("IN", "number", keys={"numbers": [math.nan]}),
    "too many keys": call("IN", "integer", keys={"integers": range(100_001)}),
    "a key without a value": call("LOOKUP", "integer", text="text", keys={"integers": [1]}),
    "a value that is no date": call(
        "LOOKUP", "integer", text="date", keys={"integers": [1]}, values={"integers": [2**40]}
    ),
    "a third boolean": call("CONSTANT", text="boolean", integer=2),
    "a constant of no type": call("CONSTANT", text="text"),
    "a NULL of no type": call("NULL"),
    "too many places": call("ROUND", "number", integer=309),
    "a CASE without a default": call("CASE", "boolean", "text"),
    "a CASE on a number": call("CASE", "integer", "text", "text"),
    "mixed types": call("COALESCE", "text", "date"),
    "a date as a number": call("CAST", "date", text="number"),
    "a date plus a fraction of a day": call("SHIFT", "date", "integer", text="microsecond"),
    "an unknown field": call("FORMAT", "date", text="%Z"),
    "a long pattern": call("FORMAT", "date", text="%Y" * 51),
    "a column to replace by": call("REPLACE", "text", text("a"), "text"),
    "a column to split at": call("SPLIT_PART", "text", "text", "integer"),
    "a column searched for another": call("POSITION", "text", "text"),
    "doubling five times": replaced("text", 5),
    "doubling by case": call("REPLACE", call("UPPER", replaced("text", 4)), text("S"), text("ß")),
    "seventeen copies": call("CONCAT", *["text"] * 17),
    "long constants": call("CONCAT", "text", *[text("a" * 1000)] * 3),
}


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_expression_has_no_type(name):
    assert type_of(MALFORMED[name], KINDS) is None


def test_a_text_stays_within_its_size():
    node, cell = replaced(call("CONCAT", "text", text("a")), 4), Cells.listing("text", ["aaa"])
    assert type_of(node, KINDS) == "text"
    growth, extra = expressions.text_size(node, KINDS)
    assert len(evaluate(node, {"text": cell}, 1).keys[0]) == growth * 3 + extra


def test_a_change_of_case_never_lengthens_the_folded_text():
    """The bounds on sizes rely on this."""
    cased = [x for x in map(chr, range(0x20000)) if x.upper() != x or x.lower() != x]
    for each in cased:
        folded = len(each.casefold())
        assert max(len(each.upper().casefold()), len(each.lower().casefold())) <= folded <= 3


@given(st.text("ab", max_size=20), st.text("ab", min_size=1, max_size=4), st.integers(-5, 5))
def test_texts_are_searched_and_cut_alike_in_parts(subject, piece, number):
    def result(name, *arguments):
        return text_function(call(name, text=piece))[1](subject, *arguments)

    pieces = dict(enumerate(subject.split(piece), 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(expressions.texts, "_PART", 3)
        assert result("LTRIM") == subject.lstrip(piece)
        assert result("RTRIM") == subject.rstrip(piece)
        assert result("POSITION", piece) == subject.find(piece) + 1
        assert result("REPLACE", piece, "ba") == subject.replace(piece, "ba")
        place = number if number >= 0 else len(pieces) + 1 + number
        assert result("SPLIT_PART", piece, number) == pieces.get(place, "")


@pytest.mark.parametrize("places", [-2, 0, 1, 2, 3, 9, 17])
def test_floats_are_rounded_as_in_duckdb_to_the_last_bit(places):
    draw = np.random.default_rng(0)
    halves = (draw.integers(-(10**5), 10**5, 3000) * 10 + 5) / 10.0 ** draw.integers(0, 5, 3000)
    numbers = np.concatenate([halves, np.nextafter(halves, 0), halves * 1e11 / 7])
    with duckdb.connect() as database:
        database.register("numbers", {"x": numbers})
        expected = database.sql(f"SELECT ROUND(x, {places}) AS y FROM numbers").fetchnumpy()["y"]
    rows = {"number": Cells.of("number", numbers)}
    found = evaluate(call("ROUND", "number", integer=places), rows, len(numbers))
    assert found.listed() == expected.tolist()


def test_fields_of_a_pattern():
    pattern = "%Y %G %y %-y %m %-m %V %d %-d %j %-j %w %u %H %-H %I %-I %M %S %p %a %A %b %B %%"
    assert formats.formatted(pattern, INSTANTS).tolist() == in_duckdb(
        f"STRFTIME({{}}, '{pattern}')"
    )


def test_a_pattern_stops_at_the_deadline_between_any_two_cells(monkeypatch):
    cells = Cells.listing("text", ["aaaa"] * 10)
    clock = itertools.count()
    monkeypatch.setattr(expressions.batches, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with pytest.raises(TimeoutError):
        evaluate(call("LIKE", "x", text="%a_b%"), {"x": cells}, 10, deadline=5)


@pytest.mark.parametrize("run", [1, 7, 8, 900])
def test_a_run_of_underscores_matches_exactly_so_many_characters(run):
    _, like = text_function(pb.Expression(function=pb.FUNCTION_LIKE, text=f"%\\{'_' * run}{{2}}"))
    assert [like(f"a\\{chr(10) * size}{{2}}") for size in (run - 1, run, run + 1)] == [0, 1, 0]


@settings(max_examples=400)
@given(st.text("ab_%%\n", max_size=8), st.lists(st.text("ab\n", max_size=12), min_size=1))
def test_like_agrees_with_duckdb_even_when_it_searches_in_tiny_parts(pattern, texts):
    expected = duckdb.execute("SELECT unnest(?) LIKE ?", [texts, pattern]).fetchall()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(like_module, "_CHARACTERS_AT_ONCE", 2)
        for longest in (0, 64):
            patch.setattr(like_module, "LONGEST_REGEX", longest)
            assert [(like_module.Pattern(pattern).matches(text),) for text in texts] == expected


@given(st.text("aZ ßİΣ.\u0301", max_size=30))
def test_case_is_changed_alike_in_parts(text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(expressions.texts, "_PART", 3)
        for function, whole in (
            (pb.FUNCTION_LOWER, text.lower()),
            (pb.FUNCTION_UPPER, text.upper()),
        ):
            assert text_function(pb.Expression(function=function))[1](text) == whole
