"""Public bounds cover a table, and one row seldom changes them."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp.v1 import data_pb2
from data_service.engines.sql.text_sizes import TextSize
from data_service.engines.table import Description
from data_service.privacy.timing.bounds import public_bounds
from data_service.privacy.timing.sizes import Sizes
from data_service.privacy.timing.speed import DatabaseSpeed
from tests.compiling import schema

COLUMNS = schema(age="integer", cost="number", note="text").columns
TABLE = Description({column.name: column.type for column in COLUMNS}, 1)
SECRETS = [b"secret %d" % number for number in range(2000)]


def bounds(rows, secret, *, ages=100, costs=5, text=(0, 0, 0), declared=0):
    sizes = Sizes(rows, {"age": ages, "cost": costs, "note": 1}, {}, {"note": TextSize(*text)}, 0)
    return public_bounds(
        sizes, TABLE, data_pb2.DeclaredSize(rows=declared, values={"age": 100}), secret
    )


def share_changed(one, other):
    return sum(one(secret) != other(secret) for secret in SECRETS) / len(SECRETS)


@given(st.integers(0, 10**12), st.integers(0, 10**12), st.integers(0, 10**12), st.binary())
def test_bounds_cover_the_table_whatever_is_declared(rows, declared, characters, secret):
    found = bounds(rows, secret, declared=declared, text=(characters, characters, 0))
    assert rows <= found.most_rows <= max(2 * found.rows, 2**13)
    assert characters <= min(found.texts["note"])
    if rows <= declared and declared:
        assert found.rows == declared + 1
    if not declared:
        assert rows < found.rows <= max(4 * rows, 2**13) + 1


@pytest.mark.parametrize("rows", [2**15 - 1, 2**15, 50_000])
@pytest.mark.parametrize("more", [1, 5000])
def test_more_rows_change_the_bound_as_often_as_their_share_says(rows, more):
    changed = share_changed(lambda x: bounds(rows, x), lambda x: bounds(rows + more, x))
    assert changed == pytest.approx(math.log2(1 + more / rows), abs=0.03 if more > 1 else 0.001)


def test_small_tables_all_look_the_same():
    assert share_changed(lambda x: bounds(0, x), lambda x: bounds(4096, x)) == 0


def test_the_first_row_past_a_declared_size_does_not_show():
    def declaring(rows):
        return lambda secret: bounds(rows, secret, declared=20_000)

    assert share_changed(declaring(20_000), declaring(20_001)) <= 0.001
    assert share_changed(declaring(20_000), declaring(40_001)) == 1


def test_one_long_text_and_the_different_values_do_not_show():
    def with_more(secret):
        text = (10**4 + 1024, MAX_CELL_TEXT - 1024, 10**9)
        return bounds(100, secret, ages=4000, costs=100, text=text)

    assert share_changed(lambda x: bounds(100, x, text=(10**4, 0, 100)), with_more) == 0


def test_declared_values_count_for_nothing_if_very_many_others_occur():
    assert bounds(10**6, b"").planner.values["age"] == 101
    assert bounds(10**6, b"", ages=10**4).planner.values["age"] > 10**6


def test_sizes_are_stored_whole():
    sizes = Sizes(5, {"a": 2}, {"a": 1}, {"b": TextSize(1, 2, 3)}, 9.5, DatabaseSpeed(0.1, 1e-7), 2)
    stored = Sizes.from_json(sizes.to_json())
    assert (stored, stored.database.row, stored.texts["b"].long) == (sizes, 1e-7, 2)
