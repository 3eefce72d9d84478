"""Real run times beside the data service's estimates, on tables that are hard for each query.

A ratio above 1 means that an estimate is too low. Runs overrun where it is well above the margin
that padding adds.
"""

import argparse
import math
import os
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import duckdb

from analyzer_service.execution.sizes import declared_size
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, weight
from apexdp.v1 import data_pb2
from benchmarks.hosts import ENGINES, host_of
from benchmarks.markdown import print_table
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from data_service.postprocessing.responses import build_response
from data_service.privacy import jobs
from data_service.privacy.timing import estimate
from data_service.privacy.timing.bounds import public_bounds
from data_service.privacy.timing.sizes import measure
from data_service.privacy.timing.speed import machine_speed
from gateway.dataset_files import reader
from tests.compiling import bin_query, compiled
from tests.engines.hosts import Files
from tests.engines.servers import PASSWORD, PASSWORD_ENV
from tests.harness import write_dataset
from translator_service.translation import translate

# Every column has as many different values as its description allows. Each has the SQL that
# generates it from a random number r.
COLUMNS = {
    "age": ('type = "integer", min = 0, max = 99', "r % 100"),
    "zip": ('type = "integer", min = 0, max = 99999', "r % 100000"),
    "a": ('type = "integer", min = 0, max = 264', "r % 265"),
    "b": ('type = "integer", min = 0, max = 264', "r % 265"),
    "x": ('type = "number", min = 0, max = 100', "r % 1000000007 / 1e7"),
    "y": ('type = "number", min = 0, max = 100', "r % 1000000007 / 1e7"),
    "ward": (
        f'type = "category", values = {[f"ward {n}" for n in range(40)]}',
        "'ward ' || r % 40",
    ),
    "seen": (
        'type = "timestamp", min = 2020-01-01, max = 2024-01-01',
        "TIMESTAMP '2020-01-01' + to_seconds(r % 126000000)",
    ),
    "note": ('type = "text"', "repeat('a', (r % 40)::INT) || 'é ' || r"),
}
TYPES = {
    "integer": "bigint",
    "number": "double precision",
    "category": "text",
    "text": "text",
    "timestamp": "timestamp",
}


def bins(text, tail="ERROR 1000"):
    return bin_query(text, tail)


def copies(template, count):
    return ", ".join(template.format(n=n) for n in range(count))


ANY_SIZE = {
    "total": "SELECT COUNT(*) FROM t ERROR 100",
    "few integers": bins("HISTOGRAM(age, 0, 100, 1)"),
    "many integers": bins("HISTOGRAM(zip, 0, 100000, 1000)"),
    "pairs": bins("HISTOGRAM(a, 0, 270, 27) AND HISTOGRAM(b, 0, 270, 27)"),
    "categories": bins("VALUES(ward)"),
    "even floats": bins("HISTOGRAM(x, 0, 100, 1)"),
    "half the floats": bins("HISTOGRAM(x, 30, 70, 1)"),
    "one float edge": bins("x > 50"),
    "uneven floats": bins(", ".join(f"x < {1.1**-n * 100:.9f}" for n in range(100))),
    "floats by age": bins("HISTOGRAM(x, 0, 100, 10) AND HISTOGRAM(age, 0, 100, 10)"),
    "unrelated": bins("age < 5, a < 5, b < 5, x < 5, y < 5, ward = 'ward 1', zip < 5"),
    "days": "SELECT DATE_TRUNC('month', seen), COUNT(*) FROM t GROUP BY 1 ERROR 1000",
    "texts": bins(copies("note < 'aaa{n}'", 50)),
    "sum": "SELECT ward, SUM(x) FROM t GROUP BY ward ERROR 10000",
    "average": "SELECT age, AVG(x) FROM t GROUP BY age ERROR 1 MIN COUNT 1000",
    "median": "SELECT ward, MEDIAN(x) FROM t GROUP BY ward ERROR 100",
    "remainder": bins("zip % 7 = 0"),
    "ratio": bins("x / y > 2"),
}
SMALL = {
    "many bins": bins("HISTOGRAM(zip, 0, 100000, 5)", "HAVING COUNT(*) > 10 ERROR 100"),
    "top of many": bins("HISTOGRAM(zip, 0, 100000, 5)", "ORDER BY COUNT(*) LIMIT 50 ERROR 100"),
    "cube": bins("HISTOGRAM(zip, 0, 100000, 50)"),
    "prefixes": bins("PREFIX(zip, 0, 100000, 200)", "HAVING COUNT(*) > 10 ERROR 100"),
    "ranges": bins("PREFIX(a, 0, 264, 6) AND PREFIX(b, 0, 264, 6)"),
    "tests": bins(copies("a = {n} OR b > {n} OR zip IN (1, 50, {n}00)", 1000)),
    "copies": bins(
        "age % 2 = 0 OR zip = 99999, " * 4000 + "zip >= 0 AND HISTOGRAM(x, 0, 100, 0.25)",
        "ORDER BY COUNT(*) LIMIT 1 ERROR 1e9",
    ),
    "many medians": "SELECT a, MEDIAN(zip) FROM t GROUP BY a ERROR 100",
    "slow remainders": bins(copies("x * 1e300 % (y * 1e-300) > {n}", 3)),
    "weeks": bins("EXTRACT(week FROM seen) = 3 AND seen - seen = 0"),
    "like": bins(copies("note LIKE '%aaaaaaaab{n}a%'", 10)),
    "like, long with gaps": bins(copies("note LIKE '%" + "a_" * 490 + "b{n}%'", 2)),
    "like with gaps": bins(copies("note LIKE '%a_a_a_a_b{n}%'", 10)),
    "upper": bins("UPPER(note) > 'AAA', LENGTH(note) > 5, LOWER(note) < note"),
    "choices": bins(copies("CASE WHEN x > {n} THEN y ELSE LEAST(x, y, a) END IN (1, 2)", 10)),
    "choices of texts": bins(copies("GREATEST(NULLIF(note, 'a{n}'), ward) > note", 5)),
    "powers": bins(copies("POWER(x, y + {n}) + CBRT(x) + LN(y) + EXP(-700 - x) > 5", 10)),
    "rounding": bins(copies("ROUND(x + {n}, 2) > TRUNC(y, 1)", 10)),
    "months": bins(copies("seen + (a + {n}) * INTERVAL '1 month' > '2030-01-01'", 10)),
    "formats": bins("STRFTIME(seen, '" + "%G%B%S" * 16 + "') > '2022'"),
    "casts to text": bins("CAST(x * 1e-300 AS TEXT) > '5' OR CAST(seen AS TEXT) > '2022'"),
    "casts from text": bins("CAST(CAST(seen AS TEXT) || '.5+02:00' AS TIMESTAMP) > seen"),
    "cut texts": bins(copies("SUBSTRING(TRIM(note, 'a{n}'), a % 9, 5) || ward > 'a'", 5)),
    "replace": bins(copies("REPLACE(note, 'a', '😀😀😀😀😀😀😀{n}') > 'a'", 5)),
    "split": bins(copies("SPLIT_PART(note, 'a', -1 - {n}) > '5'", 5)),
    "search": bins(copies("STRPOS(note, 'aaaaaaaab{n}a') > 0", 10)),
    **{
        f"{measure} of {tokens}": bins(f"{measure}(note, note, '{tokens}') > 0.5")
        for measure in ("edit", "cosine", "smith_waterman")
        for tokens in ("characters", "3grams")
    },
}


def published(folder, host, rows):
    """The tables, the new table's id and its description."""
    specs = {name: spec for name, (spec, _) in COLUMNS.items()}
    wanted = reader.read(write_dataset(folder, specs, [], name="t", top=f"rows = {rows}"))
    cells = (
        f"(SELECT {sql} FROM (SELECT (hash(range, {at}) >> 1)::BIGINT AS r)) AS {name}"
        for at, (name, (_, sql)) in enumerate(COLUMNS.items())
    )
    generated = duckdb.sql(f"SELECT {', '.join(cells)} FROM range({rows})")
    if isinstance(host, Files):
        generated.write_parquet(path := str(folder / "t.parquet"))
        source = {"path": path}
    else:
        types = {name: TYPES[spec.split('"')[1]] for name, spec in specs.items()}
        source = host.put(types, generated.fetchall())
    tables = Catalog(folder / "tables", file_loader(AllowedFolders([folder])))
    load = data_pb2.LoadTableRequest(source=source, columns=wanted.dataset.columns)
    return tables, tables.add(load)[0], wanted.dataset


def requests(text, dataset):
    """One request for each mechanism that is offered for the query's first measurement."""
    asked = compiled(text, dataset).measurements[0].request
    asked.concentrated = True
    summed = asked.measure if asked.HasField("measure") else None
    for offer in translate(asked).offers:
        loss = Epsilon.parse(offer.epsilon_upper.decimal)
        yield data_pb2.RunPlanRequest(
            workload=asked.workload,
            plan=offer.plan,
            reserved=charge(
                loss, weight(summed, 1), concentrated=True, rho_divisor=offer.rho_divisor
            ).to_message(),
            measure=summed,
            concentrated=True,
        )


def compared(folder, host, rows, queries, machine, *, every_mechanism):
    tables, table_id, dataset = published(folder, host, rows)
    described = tables.described(table_id)
    with tables.opened(table_id) as table:
        sizes = measure(table, math.inf)
    bounds = public_bounds(sizes, described, declared_size(dataset), tables.secret)
    for name, text in queries.items():
        for request in list(requests(text, dataset))[: None if every_mechanism else 1]:
            job, times = jobs.checked(request, described, bounds.most_rows), []
            while len(times) < 3 and sum(times) < 1:
                with tables.opened(table_id) as table:
                    table = table if table.in_place else table.planned_by(bounds.planner)
                    started = time.perf_counter()
                    jobs.execute(job, table, deadline=math.inf, postprocess=build_response)
                times.append(time.perf_counter() - started)
            real, longest = min(times), estimate.run_seconds(job, bounds, machine, sizes.database)
            figures = f"{1000 * real:,.1f}", f"{1000 * longest:,.1f}", f"{real / longest:.2f}"
            yield name, f"{rows:,}", request.plan.WhichOneof("mechanism"), *figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, default="duckdb")
    engine, machine = parser.parse_args().engine, machine_speed()
    parts = [(2**14, ANY_SIZE), (2**18, ANY_SIZE)]
    if engine == "duckdb":
        parts = [(2**14, SMALL), (2**14, ANY_SIZE), (2**17 - 1, ANY_SIZE), (2**22, ANY_SIZE)]
    os.environ[PASSWORD_ENV] = PASSWORD
    header = ["Query", "Rows", "Mechanism", "Real, ms", "Estimate, ms", "Ratio"]
    print_table(str(machine), header, [])
    with tempfile.TemporaryDirectory() as scratch, host_of(engine, Path(scratch)) as host:
        for number, (rows, queries) in enumerate(parts):
            folder, every = Path(scratch, str(number)), queries is SMALL
            for row in compared(folder, host, rows, queries, machine, every_mechanism=every):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
