"""Parts of expressions that small random tables do not reach."""

import math

import duckdb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apexdp._common.schema import TYPES
from apexdp._services import expressions
from apexdp._services import like as like_module
from apexdp._services.expressions import PARTS, UNITS, Cells, calendar, evaluate, text_function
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


@pytest.mark.parametrize("name", pb.Function.keys()[1:])
def test_every_function_has_a_type_a_value_and_a_time(name):
    kinds = {"number": "number", "date": "date", "text": "text"}
    keys = {"number": np.array([2.0]), "date": np.array([3]), "text": np.array(["a"], object)}
    columns = {kind: Cells(kind, keys[kind], np.array([False])) for kind in kinds}
    tried = [
        pb.Expression(
            function=name,
            arguments=[pb.Expression(function=pb.FUNCTION_COLUMN, text=kind)] * count,
            text=text,
            tokens="words",
        )
        for kind in kinds
        for count in range(4)
        for text in ("number", "year", "edit")
    ]
    valid = [(node, kind) for node in tried if (kind := expressions.type_of(node, kinds))]
    bounds = one_person(Description({kind: TYPES[kind] for kind in kinds}, 1))
    assert valid
    for node, kind in valid:
        assert evaluate(node, columns, 1, math.inf).kind == kind
        assert expression_seconds(Axis("", None, [], node), 1, bounds) > 0


def test_a_pattern_stops_at_the_deadline_between_any_two_cells(monkeypatch):
    column = pb.Expression(function=pb.FUNCTION_COLUMN, text="x")
    like = pb.Expression(function=pb.FUNCTION_LIKE, text="%a_b%", arguments=[column])
    cells = Cells("text", np.array(["aaaa"] * 10, object), np.zeros(10, np.bool_))
    looks = iter(range(5))
    monkeypatch.setattr(
        "apexdp._services.expressions.batches.check_deadline", lambda _: next(looks)
    )
    with pytest.raises(StopIteration):
        evaluate(like, {"x": cells}, 10, deadline=0)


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
