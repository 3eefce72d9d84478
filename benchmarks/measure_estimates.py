"""Real run times beside their estimates, for moments, distinct values and shared scans.

It uses the tables of `estimates`. A ratio above 1 means that an estimate is too low.
"""

import argparse
import math
import os
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from analyzer_service.execution.sizes import declared_size
from apexdp.v1.workload_pb2 import Measure
from benchmarks.estimates import published
from benchmarks.hosts import ENGINES, host_of
from benchmarks.markdown import print_table
from data_service.postprocessing.responses import build_response
from data_service.privacy import jobs
from data_service.privacy.timing import estimate
from data_service.privacy.timing.bounds import public_bounds
from data_service.privacy.timing.sizes import measure
from data_service.privacy.timing.speed import machine_speed
from tests.engines.servers import PASSWORD, PASSWORD_ENV
from tests.measuring import call, count_distinct, exact_request, moments, workload_of

GRID = {"digits": 2, "greatest": 10_000}
PRODUCT, RATIO = call("MULTIPLY", "x", "y"), call("DIVIDE", "x", "y")
WARDS, ONE = "VALUES(ward)", "age >= 0"
NUMBERS = ("age", "zip", "a", "b", "x", "y")


def spread(*values):
    return moments(10**6, *((value, 0, 100, 2) for value in values))


# The bins, and the measures of one request.
REQUESTS = {
    "sum": (WARDS, [Measure(column="x", **GRID)]),
    "average": (WARDS, [Measure(column="x", **GRID, paired=True)]),
    "variance": (WARDS, [spread("x")]),
    "correlation": (WARDS, [spread("x", "y")]),
    "correlation in many bins": ("HISTOGRAM(zip, 0, 100000, 100)", [spread("x", "y")]),
    "correlation by an expression": ("zip % 7 = 0", [spread("x", "y")]),
    "six variances": (WARDS, [None, *map(spread, NUMBERS)]),
    "thirty sums": (ONE, [Measure(column="x", greatest=n + 1) for n in range(30)]),
    "sum of a product": (WARDS, [Measure(expression=PRODUCT, **GRID)]),
    "thirty sums of a product": (
        ONE,
        [Measure(expression=PRODUCT, greatest=n + 1) for n in range(30)],
    ),
    "correlation of expressions": (WARDS, [spread(PRODUCT, RATIO)]),
    "few different values": (WARDS, [count_distinct("age")]),
    "different numbers": (ONE, [count_distinct("x")]),
    "different numbers by ward": (WARDS, [count_distinct("x")]),
    "different numbers by pair": (
        "HISTOGRAM(a, 0, 270, 9) AND HISTOGRAM(b, 0, 270, 9)",
        [count_distinct("x")],
    ),
    "different numbers in ranges": ("PREFIX(zip, 0, 100000, 5000)", [count_distinct("x")]),
    "different numbers, all bins alike": (
        ", ".join(f"zip <> {n}" for n in range(0, 90000, 3000)),
        [count_distinct("x")],
    ),
    "different numbers over many points": (
        "zip >= 0, " * 20 + "HISTOGRAM(zip, 0, 100000, 20)",
        [count_distinct("x")],
    ),
    "different texts": (WARDS, [count_distinct("note")]),
    "average of different numbers": (
        WARDS,
        [Measure(column="x", **GRID, paired=True, distinct=True)],
    ),
}


def compared(folder, host, rows, machine):
    tables, table_id, dataset = published(folder, host, rows)
    described = tables.described(table_id)
    with tables.opened(table_id) as table:
        sizes = measure(table, math.inf)
    bounds = public_bounds(sizes, described, declared_size(dataset), tables.secret)
    for name, (bins, measures) in REQUESTS.items():
        request = exact_request(workload_of(bins, dataset), *measures)
        job, times = jobs.checked(request, described, bounds.most_rows), []
        while len(times) < 3 and sum(times) < 1:
            with tables.opened(table_id) as table:
                table = table if table.in_place else table.planned_by(bounds.planner)
                started = time.perf_counter()
                jobs.execute(job, table, deadline=math.inf, postprocess=build_response)
            times.append(time.perf_counter() - started)
        real, longest = min(times), estimate.run_seconds(job, bounds, machine, sizes.database)
        yield (
            name,
            f"{rows:,}",
            f"{1000 * real:,.1f}",
            f"{1000 * longest:,.1f}",
            f"{real / longest:.2f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, default="duckdb")
    parser.add_argument("--rows", type=int, nargs="+", default=[2**14, 2**18])
    options, machine = parser.parse_args(), machine_speed()
    os.environ[PASSWORD_ENV] = PASSWORD
    print_table(str(machine), ["Request", "Rows", "Real, ms", "Estimate, ms", "Ratio"], [])
    with tempfile.TemporaryDirectory() as scratch, host_of(options.engine, Path(scratch)) as host:
        for rows in options.rows:
            for row in compared(Path(scratch, str(rows)), host, rows, machine):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
