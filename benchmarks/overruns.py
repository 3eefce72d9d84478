"""How often honest queries outlast their padded time: the paper's twelve, and everyday SQL.

One analyst asks them in random order, on the tables at their own sizes.
"""

import argparse
import os
import random
import tempfile

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

from benchmarks.markdown import print_table
from benchmarks.queries import QUERIES
from benchmarks.tables import data_folder, publish
from benchmarks.truth import described
from tests.harness import Cluster

EVERYDAY = (
    "SELECT COUNT(*) FROM adult WHERE age > 60 AND sex = 'Female' ERROR 50",
    "SELECT race, sex, COUNT(*) FROM adult GROUP BY race, sex ERROR 100",
    "SELECT workclass, AVG(age) FROM adult GROUP BY workclass ERROR 1 MIN COUNT 1000",
    "SELECT sex, MEDIAN(hours_per_week) FROM adult GROUP BY sex ERROR 200",
    "SELECT occupation, COUNT(*) FROM adult GROUP BY 1 ORDER BY COUNT(*) DESC LIMIT 3 ERROR 100",
    "SELECT COUNT(*) FROM adult WHERE education LIKE '%grad' ERROR 100",
    "SELECT payment_type, SUM(tip_amount) FROM taxi GROUP BY payment_type ERROR 5000",
    "SELECT EXTRACT(hour FROM pickup_datetime), COUNT(*) FROM taxi GROUP BY 1 ERROR 100",
    "SELECT COUNT(*) FROM taxi WHERE tip_amount / fare_amount > 0.2 ERROR 100",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=5000)
    count, folder, load = parser.parse_args().queries, data_folder(), os.getloadavg()[0]
    rows = {name: described(folder, name)["rows"] for name in ("adult", "taxi")}
    texts = [*EVERYDAY, *(each.text(rows[each.dataset]) for each in QUERIES.values())]
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        for name in rows:
            publish(cluster, folder, name, top="")
            token = cluster.analyst("ann", name, 1e9)
        with cluster.client(token) as client:
            for text in random.choices(texts, k=count):
                client.ask(text)
        with cluster.owner() as owner:
            overruns = owner.allowances()[0]["overruns"]
    title = f"{os.cpu_count()} cores, load average {load:.1f} at the start"
    print_table(title, ["Queries", "Overruns"], [[f"{count:,}", overruns]])


if __name__ == "__main__":
    main()
