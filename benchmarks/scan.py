"""How long an answer takes through the services, beside plain DuckDB and other private tools.

The two sides of a comparison run alternately, and each figure is a median. Every answer of ours
scans the rows, draws new noise and is written to the ledger. Replies are padded only in the part
`padding`. To run only some parts, give their names as arguments.
"""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import duckdb

from benchmarks.markdown import print_table
from benchmarks.peers import peer
from benchmarks.queries import PAPER_ROWS, QUERIES
from benchmarks.tables import data_folder, publish
from benchmarks.truth import described
from tests.harness import PLAIN, UNPADDED, Cluster, environment

ROWS = PAPER_ROWS["taxi"]
TAXI = {name: query for name, query in QUERIES.items() if query.dataset == "taxi"}
AGES = "BIN adult ON COUNT(*) WHERE W = {HISTOGRAM(age, 0, 100, 1)} ERROR 651 CONFIDENCE 0.9995"
FLOATS = 10**7
HEADER = ["Query", "apexdp, ms", "Compared with", "ms", "Ratio"]


def histogram(dataset, column, stop, bins):
    return (
        f"BIN {dataset} ON COUNT(*) WHERE W = {{HISTOGRAM({column}, 0, {stop}, {stop / bins:f})}} "
        "ERROR 10000 CONFIDENCE 0.9995"
    )


def median_times(*runs, rounds=11):
    """Each function's median milliseconds. They run alternately, after one round to warm up."""
    times = [[] for _ in runs]
    for _ in range(rounds + 1):
        for run, own in zip(runs, times, strict=True):
            start = time.perf_counter()
            run()
            own.append(1000 * (time.perf_counter() - start))
    return [median(own[1:]) for own in times]


def compared(label, ours, name, theirs, **more):
    """A row of the table: the time of ours, the time of theirs, and the ratio."""
    mine, other = median_times(ours, theirs, **more)
    return [label, f"{mine:,.1f}", name, f"{other:,.1f}", f"{mine / other:.3g}"]


def asking(client, text):
    def ask():
        if not client.ask(text).epsilon:
            raise RuntimeError("A stored answer was used.")

    return ask


@contextmanager
def serving(dataset=None, rows=None, top=UNPADDED):
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        if dataset:
            publish(cluster, data_folder(), dataset, rows, PLAIN, top)
        with cluster.client() as client:
            yield cluster, client


@contextmanager
def plain_duckdb(parquet):
    """Copy the rows into DuckDB's own format, for plain SQL to be timed on them.

    It yields a function that takes a statement, and returns a function that runs it.
    """
    with duckdb.connect(parquet.with_suffix(".duckdb")) as database:
        database.execute("SET enable_progress_bar = false")
        database.execute("CREATE TABLE t AS FROM read_parquet(?)", [str(parquet)])
        database.execute("CHECKPOINT")
        yield lambda statement: lambda: database.execute(statement).fetchnumpy()


def column_sets(query):
    """Each set of columns that one of the query's bins tests together."""
    names = described(data_folder(), query.dataset)["columns"]
    found = (
        tuple(name for name in names if re.search(rf"\b{name}\b", each)) for each in query.bins
    )
    return [", ".join(each) for each in dict.fromkeys(found)]


def within_a_scan(label, ours, plain, columns):
    sums = plain(f"SELECT {', '.join(f'sum({column})' for column in columns)} FROM t")
    return compared(label, ours, "plain scan", sums)


def taxi():
    with serving("taxi", ROWS) as (cluster, client):
        parquet = cluster.folder / "taxi.parquet"
        with plain_duckdb(parquet) as plain:
            for name, query in TAXI.items():
                ours, sets = asking(client, query.text(ROWS)), column_sets(query)
                listed = ", ".join(f"({each})" for each in sets)
                grouping = f"GROUPING SETS ({listed})" if len(sets) > 1 else sets[0]
                theirs = plain(f"SELECT {', '.join(sets)}, count(*) FROM t GROUP BY {grouping}")
                yield compared(name, ours, "plain GROUP BY", theirs)
                if len(sets) > 1:
                    yield within_a_scan(name, ours, plain, sets)
        bins = {
            n: asking(client, histogram("taxi", "trip_distance", 10, n)) for n in (10, 100, 1000)
        }
        yield compared("1,000 bins", bins[1000], "10 bins", bins[10])
        with peer("opendp_polars", parquet) as theirs:
            yield compared("100 bins", bins[100], "OpenDP", theirs, rounds=5)


def publish_floats(cluster, top):
    parquet, description = cluster.folder / "floats.parquet", cluster.folder / "floats.toml"
    # Shuffled and all different, since the factor shares none with the modulus.
    numbers = f"SELECT (range * 2654435761 % {2**32}) / {2**32} * 100 AS x FROM range({FLOATS})"
    duckdb.sql(numbers).write_parquet(str(parquet))
    description.write_text(
        f'name = "floats"\n{top}\n[source]\npath = "floats.parquet"\n'
        f"[budget]\nepsilon = 1e9\n{PLAIN}\n"
        '[columns]\nx = { type = "number", min = 0, max = 100 }\n'
    )
    cluster.add(description)
    return parquet


def floats():
    with serving() as (cluster, client):
        parquet = publish_floats(cluster, UNPADDED)
        bins = {n: asking(client, histogram("floats", "x", 100, n)) for n in (10, 100, 1000)}
        with plain_duckdb(parquet) as plain:
            yield within_a_scan("Ten million floats, 100 bins", bins[100], plain, ["x"])
        yield compared("Ten million floats, 1,000 bins", bins[1000], "10 bins", bins[10])


def adult():
    with serving("adult") as (cluster, client):
        with peer("smartnoise", data_folder() / "adult/adult.data") as theirs:
            ours = asking(client, AGES)
            yield compared("Adult by age", ours, "SmartNoise SQL", theirs)
        run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
        remote = environment(APEX_SERVER=cluster.address(), APEX_TOKEN=cluster.token())
        command = partial(run, [Path(sys.executable).with_name("apex"), "ask", AGES], env=remote)
        start = partial(run, [sys.executable, "-c", "import grpc"])
        yield compared("apex ask", command, "import grpc", start)


def large():
    with serving("taxi", ROWS) as (_, small), serving("taxi", 10 * ROWS) as (cluster, client):
        for name, query in TAXI.items():
            ours, tenth = asking(client, query.text(10 * ROWS)), asking(small, query.text(ROWS))
            label = f"{name}, {10 * ROWS:,} rows"
            yield compared(label, ours, "a tenth", tenth, rounds=5)
        status = Path(f"/proc/{cluster.processes['data'].pid}/status").read_text()
        peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
    print(f"\nThe data service held at most {peak / 1e6:,.0f} MB, loading included.")


def padding():
    """The default settings beside `pad_replies = false`, and beside the other private tools."""
    with serving() as (cluster, client), serving() as (other, unpadded):

        def both(label, text):
            runs = asking(client, text), "unpadded", asking(unpadded, text)
            return compared(label, *runs)

        for dataset, rows in PAPER_ROWS.items():
            publish(cluster, data_folder(), dataset, rows, top="")
            publish(other, data_folder(), dataset, rows)
        for name, query in QUERIES.items():
            yield both(name, query.text(PAPER_ROWS[query.dataset]))
        yield both("Adult by age", AGES)
        for bins in (10, 100, 1000):
            yield both(f"Taxi, {bins:,} bins", histogram("taxi", "trip_distance", 10, bins))
        publish_floats(other, UNPADDED)
        for size, top in (("declared", f"rows = {FLOATS}"), ("private", "")):
            publish_floats(cluster, top)
            yield both(f"Ten million floats, size {size}", histogram("floats", "x", 100, 100))
        with peer("opendp_polars", cluster.folder / "taxi.parquet") as theirs:
            ours = asking(client, histogram("taxi", "trip_distance", 10, 100))
            yield compared("Taxi, 100 bins", ours, "OpenDP", theirs, rounds=5)
        with peer("smartnoise", data_folder() / "adult/adult.data") as theirs:
            yield compared("Adult by age", asking(client, AGES), "SmartNoise SQL", theirs)
        print(f"\n{cluster.events('overrun')} padded runs overran.")


def main():
    parts = {part.__name__: part for part in (padding, taxi, floats, adult, large)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        print_table(name.title(), HEADER, [])
        for row in parts[name]():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
