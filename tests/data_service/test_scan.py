"""The scan of a loaded table: its search for slots, its plans, and when its file is freed."""

import gc
import math
import time
from bisect import bisect_right
from collections import Counter

import duckdb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlglot import exp

from apexdp._errors import PlanRefused
from apexdp._services.workload import Axis
from data_service.engines import points
from data_service.engines.catalog import Catalog
from data_service.engines.loaded import connections, loaded_table
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.loaded.scan_plans import ScanPlanner
from data_service.engines.sql.statements import Key, grouped
from data_service.engines.table import Measure, RawColumn
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from tests.compiling import schema
from tests.engines.checking import add, axis, listed, scanned
from tests.engines.hosts import Files
from tests.running import ListTable

FLOATS = st.floats(allow_nan=False)
INTEGERS = st.integers(-(2**63), 2**63 - 1)
DATABASE = duckdb.connect()


def spaced(numbers):
    """Evenly spaced edges, as histograms have them, and a few irregular ones."""
    return st.builds(
        lambda start, step, count, strays: [*(start + step * n for n in range(count)), *strays],
        numbers,
        numbers,
        st.integers(4, 40),
        st.lists(numbers, max_size=2),
    )


def run(kind, cells, key, summand=None):
    DATABASE.execute(f"CREATE OR REPLACE TABLE t AS SELECT unnest(?::{kind}[]) AS x", [cells])
    statement = grouped(
        loaded_table.SQL, exp.table_("t"), [[key]], [summand], {"x": exp.column("x")}
    )
    return {key or 0: total for key, total in DATABASE.execute(statement).fetchall()}


def check_slots(kind, field, edges, cells):
    edges = sorted(set(edges))
    found = run(kind, [*cells, None], Key(exp.column("x"), Axis("x", field, edges)))
    assert found == Counter([0, *(1 + bisect_right(edges, cell) for cell in cells)])


@settings(max_examples=60)
@given(st.lists(FLOATS, min_size=1) | spaced(st.floats(-1e3, 1e3)), st.lists(FLOATS))
def test_a_float_beside_an_edge_is_on_the_right_side(edges, cells):
    near = [math.nextafter(edge, side) for edge in edges for side in (-math.inf, edge, math.inf)]
    check_slots("DOUBLE", "number_edges", edges, cells + near)


@settings(max_examples=60)
@given(st.lists(INTEGERS, min_size=1) | spaced(st.integers(-(2**56), 2**56)), st.lists(INTEGERS))
def test_an_integer_that_no_float_can_hold_is_on_the_right_side(edges, cells):
    near = [edge + step for edge in edges for step in (-1, 0, 1) if abs(edge + step) < 2**63]
    check_slots("BIGINT", "integer_edges", edges, cells + near)


@settings(max_examples=100)
@given(
    st.integers(-(2**39), 2**39) | st.integers(-50, 50),
    st.integers(1, 2**33) | st.integers(1, 9),
    st.integers(1, 40),
    st.integers(0, 15),
    st.lists(FLOATS),
)
def test_evenly_spaced_edges_are_found_by_arithmetic(first, step, size, digits, cells):
    whole = range(first, first + step * size, step)
    edges = [float(f"{each}e-{digits}") for each in whole]
    assert EvenEdges.of(Axis("x", "number_edges", edges))
    near = [math.nextafter(edge, side) for edge in edges for side in (-math.inf, edge, math.inf)]
    halfway = [edge + side * step / 10**digits for edge in edges for side in (-0.5, 0.5)]
    far = [side * 1.7**power * step / 10**digits for power in range(40, 80) for side in (-1, 1)]
    check_slots("DOUBLE", "number_edges", edges, cells + near + halfway + far)
    near = [edge + side for edge in whole for side in (-1, 0, 1)]
    check_slots("BIGINT", "integer_edges", whole, [*near, -(2**63), 2**63 - 1])


@settings(max_examples=40)
@given(st.lists(st.text(max_size=3), min_size=1), st.lists(st.text(max_size=3)))
def test_texts_are_in_the_order_of_code_points(edges, cells):
    check_slots("VARCHAR", "text_edges", edges, cells + edges)


@settings(max_examples=60)
@given(
    st.lists(FLOATS | st.integers(-50, 50).map(lambda n: n / 20) | st.none(), min_size=1),
    st.integers(-2, 9) | st.integers(-300, 300),
    st.lists(st.integers(-(2**31), 2**31), min_size=3, max_size=3),
)
def test_a_sum_is_what_its_measure_says(cells, digits, numbers):
    measure = Measure("x", float(f"1e{digits}"), *sorted(numbers[:2]), numbers[2])
    oracle = ListTable(schema(x="number"), [({"x": cell}, 1) for cell in cells])
    found = run("DOUBLE", cells, Key(loaded_table.SQL("0")), measure)
    assert [([[]], [found[0]])] == scanned(oracle, [[]], measure)


@given(st.lists(st.lists(st.tuples(*[st.sampled_from([0, 1, 255, 256, 70_000])] * 3))))
def test_merging_adds_up_each_point_in_order(batches):
    expected = Counter()
    for first, second, total in (group for batch in batches for group in batch):
        expected[first, second] += total
    arrays = (np.array(batch, np.int64).reshape(-1, 3).T for batch in batches)
    found, (totals,) = points.merged(2, 1, ((each[:2], each[2:]) for each in arrays))
    assert [*zip(map(tuple, found.T.tolist()), totals, strict=True)] == sorted(expected.items())


@pytest.fixture
def tables(tmp_path):
    return Catalog(tmp_path / "tables", file_loader(AllowedFolders([tmp_path])))


def many_floats(tables, folder, rows):
    numbers = f"SELECT range / 8 AS x, range % 3 AS n FROM range({rows})"
    duckdb.sql(numbers).write_parquet(str(folder / "x.parquet"))
    return add(tables, {"path": str(folder / "x.parquet")}, schema(x="number", n="integer"))[0]


def test_a_column_of_all_different_values_comes_back_in_slots_or_in_batches(tables, tmp_path):
    rows = 2 * loaded_table.ROWS_AT_ONCE + 1000
    with tables.opened(many_floats(tables, tmp_path, rows)) as table:
        cut = axis(table, "x", [0.0, 0.5, 10.0, 100.0, 1e5])
        ((_, (totals,)),) = table.distinct([cut, RawColumn("n")], [None], math.inf)
        assert (len(totals), totals.sum()) == (15, rows)
        assert scanned(table, [[cut]])[0][1] == [4, 76, 720, 799_200, rows - 800_000]
        batches = [keys for (keys,), _ in table.distinct([RawColumn("x")], [None], math.inf)]
        assert max(map(len, batches)) <= loaded_table.ROWS_AT_ONCE
        assert np.array_equal(np.sort(np.concatenate(batches)), np.arange(rows) / 8)


def test_the_deadline_interrupts_a_statement_and_the_next_one_runs(tables, tmp_path):
    with tables.opened(many_floats(tables, tmp_path, 10)) as table:
        with pytest.raises(TimeoutError):
            table._fetch("SELECT max(hash(range)) FROM range(1e13::BIGINT)", time.monotonic() + 0.2)
        assert scanned(table, [[]]) == [([[]], [10])]


def test_an_interrupt_that_comes_before_the_statement_is_not_lost():
    with duckdb.connect() as cursor, pytest.raises(TimeoutError):  # noqa: PT012, SIM117
        with connections.interrupted_after(cursor, 0):
            time.sleep(0.05)
            cursor.execute("SELECT max(hash(range)) FROM range(1e10::BIGINT)").fetchall()


def test_the_memory_limit_follows_what_the_process_is_allowed(tmp_path, monkeypatch):
    # DuckDB takes this limit from a job scheduler just as it takes a container's.
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "600")
    limit = "SELECT parse_formatted_bytes(current_setting('memory_limit'))"
    with connections.connect_for_scans(tmp_path) as connection:
        assert 150e6 < connection.execute(limit).fetchone()[0] <= 200e6


@pytest.mark.parametrize("rows", [1, 10, 2**18, 3 * 2**20])
def test_any_planner_gives_the_same_scan(tables, tmp_path, rows):
    with tables.opened(many_floats(tables, tmp_path, 5000)) as table:
        groupings = [[axis(table, "x", [1.0, 7.5, 300.0])], [axis(table, "n", [1, 2])]]
        other = table.planned_by(ScanPlanner(table.columns, rows, {"x": rows, "n": rows}))
        assert scanned(other, groupings) == scanned(table, groupings)
        assert listed(other, [RawColumn("x")]) == listed(table, [RawColumn("x")])


def test_no_statement_is_planned_from_a_columns_least_and_greatest_values(tables, tmp_path):
    plans = []
    for number, last in enumerate((3, 2**40)):
        source = Files(tmp_path).put({"x": "bigint"}, [[1], [2], [last]])
        with tables.opened(add(tables, source, schema(x="integer"))[0]) as table:
            explain = f"EXPLAIN SELECT COLUMNS(*), count(*) FROM {table._name}.cells GROUP BY ALL"
            plans.append(tables._shared.execute(explain).fetchall()[0][1].lower())
            assert "group" in plans[number]
    assert ["perfect" in plan for plan in plans] == [False, False]


def test_a_running_query_outlives_its_table_which_then_frees_its_file(tables, tmp_path):
    table_id, _ = add(tables, Files(tmp_path).put({"x": "bigint"}, [[1], [2]]), schema(x="integer"))
    attached = "SELECT count(*) FROM duckdb_databases() WHERE path IS NOT NULL"
    with tables.opened(table_id) as table:
        tables.drop(table_id)
        assert scanned(table, [[]]) == [([[]], [2])]
    assert tables._shared.execute(attached).fetchall() == [(1,)]
    del table
    gc.collect()
    assert (tables._shared.execute(attached).fetchall(), tables.ids()) == ([(0,)], [])
    with pytest.raises(PlanRefused, match="add it again"), tables.opened(table_id):
        pass
