"""What reuse and regions add to a query's time, after many different queries."""

import argparse
import random
import statistics
import tempfile
import time

from benchmarks.markdown import print_table
from tests.compiling import bin_query
from tests.harness import PLAIN, Cluster

COLUMNS = dict.fromkeys("abcdefgh", 'type = "integer", min = 0, max = 100000')
TIMED = 300


def bins(draw):
    """One to three ranges on random columns, and often a histogram of another."""
    *narrowed, other = draw.sample(list(COLUMNS), draw.randint(2, 4))
    parts = []
    for column in narrowed:
        low, high = sorted(draw.sample(range(100_000), 2))
        parts.append(f"{column} >= {low} AND {column} < {high}")
    if size := draw.choice([0, 10, 10, 100]):
        start = draw.randrange(50_000)
        parts.append(f"HISTOGRAM({other}, {start}, {start + 500 * size}, 500)")
    return " AND ".join(parts)


def timed(client, text):
    began = time.perf_counter()
    client.ask(text)
    return 1000 * (time.perf_counter() - began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=10_000)
    count, draw = parser.parse_args().queries, random.Random(0)
    rows = [[draw.randrange(100_000) for _ in COLUMNS] for _ in range(1000)]
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        saving, plain = (
            cluster.publish(COLUMNS, rows, budget=each, top="pad_replies = false")
            for each in ("", PLAIN)
        )
        cluster.analyst("ann", plain, 1e9)
        with cluster.client(cluster.analyst("ann", saving, 1e9)) as client:
            for _ in range(count):
                client.ask(bin_query(bins(draw), "ERROR 100", saving))
            times = {saving: [], plain: []}
            # The settings alternate, so that the machine's load and the translator's cache affect
            # both equally.
            for _ in range(TIMED):
                asked = bins(draw)
                client.quote(bin_query(asked, "ERROR 99", plain))
                for name in draw.sample(list(times), 2):
                    times[name].append(timed(client, bin_query(asked, "ERROR 100", name)))
            budget = client.budget(saving)
    added = sorted(a - b for a, b in zip(times[saving], times[plain], strict=True))
    on, off = map(statistics.median, times.values())
    figures = (off, on, on / off, statistics.median(added), added[TIMED * 95 // 100])
    print_table(
        f"A new query after {count:,} different ones, in ms (medians of {TIMED})",
        ["Savings off", "Savings on", "Ratio", "Added", "Added, 95th percentile"],
        [[f"{each:.1f}" for each in figures]],
    )
    print(f"\nSpent {budget.spent:.1f}, of a plain sum of {budget.plain_sum:.1f}.")


if __name__ == "__main__":
    main()
