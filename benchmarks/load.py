"""Runs many clients for some minutes, and times queries on a long ledger. Prints Markdown.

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
from contextlib import ExitStack, closing
from pathlib import Path
from unittest.mock import patch

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import apexdp
from analyzer_service.ledger import entries, stored_answers
from analyzer_service.ledger.accounts import Account, Bill
from analyzer_service.ledger.storage.store import Store
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2, workload_pb2
from benchmarks.markdown import print_table
from tests.compiling import bin_query
from tests.harness import SERVICES, UNPADDED, Cluster, usage

ROWS = 50_000
WARDS = ["emergency", "surgery", "cardiology", "maternity", "oncology"]
COLUMNS = {
    "age": 'type = "integer", min = 0, max = 100',
    "ward": f'type = "category", values = {WARDS}',
    "nights": 'type = "integer", min = 0, max = 30',
}
SAMPLES = 10
TIMED = 300
FEW_REGIONS = 1000


def publish(cluster, top=""):
    draw = random.Random(0)
    rows = [(draw.randrange(100), draw.choice(WARDS), draw.randrange(30)) for _ in range(ROWS)]
    cluster.publish(COLUMNS, rows, name="visits", top=top)


def query(number):
    """A query with bins of its own, so that no cache and no stored answer can serve it."""
    bins, tail = (
        ("HISTOGRAM(age, 0, 100, 10)", ""),
        ("VALUES(ward)", "HAVING COUNT(*) > 5000"),
        ("VALUES(ward)", "ORDER BY COUNT(*) LIMIT 2"),
    )[number % 3]
    return bin_query(f"{bins} AND nights < {30 + number}", f"{tail} ERROR 200", "visits")


def crowd(folder, clients, minutes, top):
    """Run the clients, and return how many calls failed. A paused analyst's calls fail."""
    numbers, done, errors = itertools.count(), [], Counter()
    with Cluster(folder) as cluster:
        publish(cluster, top)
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
        with cluster.owner() as owner:
            overruns = sum(each["overruns"] for each in owner.allowances())
        verified = cluster.apex("ledger", "verify").returncode == 0
    cuts = statistics.quantiles(done, n=100)
    speed = (f"{len(done):,}", f"{len(done) / seconds:.0f}", dict(errors) or 0, overruns)
    waits = (f"{1000 * cuts[at]:,.0f} ms" for at in (49, 98))
    print_table(
        f"{clients} clients for {minutes:g} minutes, {top or 'padded'}",
        [
            "Answers",
            "A second",
            "Errors",
            "Overruns",
            "Median",
            "99th percentile",
            "Ledger verifies",
        ],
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


def fill(path, count, regions):
    """Write settled entries as the analyzer does, but in one transaction."""
    charge = Epsilon.parse("0.02")
    bins = [{"index": at, "label": f"age >= {10 * at}", "value": 5000 + at} for at in range(10)]
    answer = analyzer_pb2.Answer(mechanism="laplace", epsilon=float(charge), bins=bins)
    # Skip the search for the worst row. All the regions overlap, so it would only find the total
    # spent so far.
    unsearched = patch.object(Account, "base", lambda account, region: account.tally.spent)
    with closing(Store(path)) as ledger, ledger.writing() as db, unsearched:
        for at in range(count):
            request = entries.Request("ann", os.urandom(12).hex(), os.urandom(32), query(3 * at))
            bill = Bill(charge, Epsilon(), region(at % regions))
            number = entries.reserve(db, "visits", request, "laplace", bill)
            entries.settle(db, number, charge, answer, charge)
            keys = [os.urandom(stored_answers.KEY_BYTES) for _ in bins]
            stored_answers.add(db, "visits", os.urandom(16), "laplace", keys, bill.region)


def region(number):
    """The rows with an age from 0 to 99, and under so many nights."""
    message = workload_pb2.Workload(bins=[2])
    sides = (("age", [0, 100], [2, 3]), ("nights", [30 + number], [1, 2]))
    for at, (column, edges, slots) in enumerate(sides):
        message.axes.add(column=column, integer_edges=edges)
        message.conditions.add(kind="CONDITION_KIND_SLOTS", axis=at, operands=slots)
    message.conditions.add(kind="CONDITION_KIND_ALL", operands=[0, 1])
    return message.SerializeToString()


def long_ledger(folder, count):
    # Entries, and how many different regions they were about.
    sizes = sorted({(0, 0), (count, min(FEW_REGIONS, count)), (count, count)})
    with ExitStack() as stack:
        clients, times = {}, {size: [] for size in sizes}
        for number, size in enumerate(sizes):
            cluster = stack.enter_context(Cluster(folder / str(number)))
            publish(cluster, UNPADDED)
            token = cluster.analyst("ann", "visits", 1e9)
            cluster.stop("analyzer")
            fill(cluster.home.ledger, *size)
            cluster.start("analyzer")
            clients[size] = stack.enter_context(cluster.client(token))
        # The ledgers alternate, so that other work on the machine affects them all equally.
        for number in range(TIMED):
            for size in random.sample(sizes, len(sizes)):
                began = time.perf_counter()
                clients[size].ask(query(3 * count + number))
                times[size].append(1000 * (time.perf_counter() - began))
    medians = {size: statistics.median(taken) for size, taken in times.items()}
    print_table(
        f"A long ledger: {TIMED} queries from one client",
        ["Entries", "Different regions", "Median", "Ratio", "The first after a start"],
        [
            [
                *(f"{each:,}" for each in size),
                f"{median:.1f} ms",
                f"{median / medians[0, 0]:.2f}",
                f"{times[size][0]:,.0f} ms",
            ]
            for size, median in medians.items()
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5, help="0 skips the crowd")
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--entries", type=int, default=100_000, help="0 skips the long ledger")
    options = parser.parse_args()
    if not (options.minutes >= 0 and options.clients > 0 and options.entries >= 0):
        parser.error("--clients must be above 0, and --minutes and --entries at least 0.")
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
        f"load average {os.getloadavg()[0]:.1f} at the start. The table has {ROWS:,} rows."
    )
    with tempfile.TemporaryDirectory() as scratch:
        failures = sum(
            crowd(Path(scratch, name), options.clients, options.minutes, top)
            for name, top in (("padded", ""), ("unpadded", UNPADDED))
            if options.minutes
        )
        if options.entries:
            long_ledger(Path(scratch), options.entries)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
