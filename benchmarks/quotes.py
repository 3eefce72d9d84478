"""How long a quote takes through the services, and how much memory it needs."""

import random
import re
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.markdown import print_table
from tests.compiling import bin_query
from tests.harness import PLAIN, Cluster

COLUMNS = {f"c{at}": 'type = "integer", min = 0, max = 100000' for at in range(15)}
REPEATS = 15


def arbitrary(bins, columns):
    generator = random.Random(0)

    def test():
        operator = generator.choice(["<", ">=", "=", "<>"])
        return f"c{generator.randrange(columns)} {operator} {generator.randrange(100)}"

    return ", ".join(f"({test()} OR {test()}) AND {test()} AND NOT {test()}" for _ in range(bins))


def ranges(pairs):
    return ", ".join(f"c0 >= {low} AND c0 < {high}" for low, high in pairs)


def random_ranges(bins):
    generator = random.Random(0)
    return ranges(sorted(generator.sample(range(1000), 2)) for _ in range(bins))


SHAPES = {
    "100 disjoint bins": "HISTOGRAM(c0, 0, 100, 1)",
    "100 nested bins": "PREFIX(c0, 0, 100, 1)",
    "100 nested bins, written out": ranges((0, high) for high in range(1, 101)),
    "100 sliding windows": ranges((low, low + 30) for low in range(100)),
    "100 random ranges": random_ranges(100),
    "10 × 10 nested bins": "PREFIX(c0, 0, 10, 1) AND PREFIX(c1, 0, 10, 1)",
    "100 predicates over 2 columns": arbitrary(100, 2),
    "100 predicates over 3 columns": arbitrary(100, 3),
    "10,000 nested bins": "PREFIX(c0, 0, 10000, 1)",
    "100,000 disjoint bins": "HISTOGRAM(c0, 0, 100000, 1)",
    "200 predicates over 15 columns": arbitrary(200, 15),
}


def peak_megabytes(cluster):
    """The peak memory of the analyzer and the translator together, if Linux reports it."""
    files = [
        Path(f"/proc/{cluster.processes[name].pid}/status") for name in ("analyzer", "translator")
    ]
    if not files[0].exists():
        return "unknown"
    return sum(int(re.search(r"VmHWM:\s*(\d+)", each.read_text())[1]) for each in files) // 1024


def measured(bins):
    """New services for each shape, so that no cache and no peak carries over."""
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        name = cluster.publish(COLUMNS, [[0] * len(COLUMNS)], budget=PLAIN)
        with cluster.client() as client:

            def seconds(bins, error):
                start = time.perf_counter()
                client.quote(bin_query(bins, f"ERROR {error} CONFIDENCE 0.9995", name))
                return time.perf_counter() - start

            baseline = median(seconds("c0 = 1", 100 + step) for step in range(REPEATS))
            first = seconds(bins, 100)
            same = median(seconds(bins, 100) for _ in range(3))
            repeats = REPEATS if first < 1.5 else 3
            other = median(seconds(bins, 101 + step) for step in range(repeats))
        times = (f"{1000 * each:,.1f} ({each / baseline:,.1f}×)" for each in (first, other, same))
        return [*times, peak_megabytes(cluster)]


def main():
    print_table(
        "Milliseconds for a quote, and times a new quote for one bin",
        ["Bins", "First", "Again at another α", "Again, the same text", "Peak MB"],
        [[name, *measured(bins)] for name, bins in SHAPES.items()],
    )


if __name__ == "__main__":
    main()
