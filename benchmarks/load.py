"""Many clients for minutes on end, and the price of a long ledger. Prints Markdown.

It reads memory from /proc, so it needs Linux. The exit status is 1 if any call failed.
"""

import argparse
import itertools
import os
import platform
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import apexdp
from analyzer_service.ledger import entries
from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.store import Store
from apexdp._epsilon import Epsilon
from apexdp.v1 import analyzer_pb2
from benchmarks.markdown import print_table
from tests.compiling import bin_query
from tests.harness import SERVICES, Cluster, usage

ROWS = 50_000
WARDS = ["emergency", "surgery", "cardiology", "maternity", "oncology"]
COLUMNS = {
    "age": 'type = "integer", min = 0, max = 100',
    "ward": f'type = "category", values = {WARDS}',
    "nights": 'type = "integer", min = 0, max = 30',
}
SAMPLES = 10
PAIRS = 300


def publish(cluster):
    draw = random.Random(0)
    rows = [(draw.randrange(100), draw.choice(WARDS), draw.randrange(30)) for _ in range(ROWS)]
    cluster.publish(COLUMNS, rows, name="visits")


def query(number):
    """Each has bins of its own, so that no cache and no stored answer can serve it."""
    bins, tail = (
        ("HISTOGRAM(age, 0, 100, 10)", ""),
        ("VALUES(ward)", "HAVING COUNT(*) > 5000"),
        ("VALUES(ward)", "ORDER BY COUNT(*) LIMIT 2"),
    )[number % 3]
    return bin_query(f"{bins} AND nights < {30 + number}", f"{tail} ERROR 200", "visits")


def crowd(folder, clients, minutes):
    """Returns how many calls failed."""
    numbers, done, errors = itertools.count(), [], Counter()
    with Cluster(folder) as cluster:
        publish(cluster)
        tokens = [cluster.analyst(f"analyst{at}", "visits", 1e9) for at in range(clients)]
        start, seconds = time.monotonic(), 60 * minutes

        def ask(token):
            # With no retries, a broken call is counted and not hidden.
            with apexdp.connect(cluster.address(), token=token, retry_for=0) as client:
                while (began := time.monotonic()) < start + seconds:
                    try:
                        client.ask(query(next(numbers)))
                        done.append(time.monotonic() - began)
                    except apexdp.ApexError as error:
                        errors[error.reason] += 1

        samples = []
        with ThreadPoolExecutor(clients) as pool:
            running = [pool.submit(ask, token) for token in tokens]
            for step in range(1, SAMPLES + 1):
                time.sleep(max(start + seconds * step / SAMPLES - time.monotonic(), 0))
                memory = [usage(cluster.processes[each].pid).resident for each in SERVICES]
                samples.append((seconds * step / SAMPLES, len(done), memory))
            for each in running:
                each.result()
        verified = cluster.apex("ledger", "verify").returncode == 0
    cuts = statistics.quantiles(done, n=100)
    speed = (f"{len(done):,}", f"{len(done) / seconds:.0f}", dict(errors) or 0)
    waits = (f"{1000 * cuts[at]:,.0f} ms" for at in (49, 98))
    print_table(
        f"{clients} clients for {minutes:g} minutes",
        ["Answers", "A second", "Errors", "Median", "99th percentile", "Ledger verifies"],
        [[*speed, *waits, "yes" if verified else "NO"]],
    )
    print_table(
        "Resident memory, in MiB",
        ["Second", "Answers so far", *map(str.capitalize, SERVICES)],
        [
            [f"{second:.0f}", f"{answers:,}", *(each >> 20 for each in memory)]
            for second, answers, memory in samples
        ],
    )
    return errors.total() + (not verified)


def fill(path, count):
    """Write settled entries as the analyzer does, but in one transaction."""
    charge = Epsilon.parse("0.02")
    bins = [{"index": at, "label": f"age >= {10 * at}", "value": 5000 + at} for at in range(10)]
    answer = analyzer_pb2.Answer(mechanism="laplace", epsilon=float(charge), bins=bins)
    with closing(Store(path)) as ledger, ledger.writing() as db:
        for at in range(count):
            request = entries.Request("ann", os.urandom(12).hex(), os.urandom(32), query(3 * at))
            number = entries.reserve(db, "visits", request, "laplace", Bill(charge, Epsilon(), b""))
            entries.settle(db, number, charge, answer, charge)


def long_ledger(folder, count):
    with Cluster(folder / "empty") as empty, Cluster(folder / "full") as full:
        clients, times = {}, {empty: [], full: []}
        for cluster, size in ((empty, 0), (full, count)):
            publish(cluster)
            token = cluster.analyst("ann", "visits", 1e9)
            cluster.stop("analyzer")
            fill(cluster.home.ledger, size)
            cluster.start("analyzer")
            clients[cluster] = cluster.client(token)
        # They take turns, so whatever else the machine does falls on both alike.
        for number in range(PAIRS):
            for cluster in random.sample([empty, full], 2):
                began = time.perf_counter()
                clients[cluster].ask(query(3 * count + number))
                times[cluster].append(time.perf_counter() - began)
        for client in clients.values():
            client.close()
    none, many = (statistics.median(times[cluster]) for cluster in (empty, full))
    print_table(
        f"A long ledger: the median of {PAIRS} queries from one client",
        ["Empty ledger", f"{count:,} entries", "Ratio"],
        [[f"{1000 * none:.1f} ms", f"{1000 * many:.1f} ms", f"{many / none:.2f}"]],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--entries", type=int, default=100_000)
    options = parser.parse_args()
    if not (options.minutes > 0 and options.clients > 0 and options.entries >= 0):
        parser.error("--minutes and --clients must be above 0, and --entries at least 0.")
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
        f"load average {os.getloadavg()[0]:.1f} at the start. The table has {ROWS:,} rows."
    )
    with tempfile.TemporaryDirectory() as scratch:
        failures = crowd(Path(scratch, "crowd"), options.clients, options.minutes)
        long_ledger(Path(scratch), options.entries)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
