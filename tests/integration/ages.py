"""A small table, and queries about it that are each paid for in full."""

import itertools

from tests.compiling import bin_query
from tests.harness import PLAIN

COLUMNS = {"age": 'type = "integer", min = 0, max = 100'}
ROWS = [[age] for age in range(100)]

_edges = itertools.count(1000)


def publish(cluster, **settings):
    return cluster.publish(COLUMNS, ROWS, budget=PLAIN, **settings)


def count(dataset, error=30):
    """It costs a little over 3 / error, and differs from every earlier one."""
    return bin_query(f"age < {next(_edges)}", f"ERROR {error}", dataset)


def states(client, dataset):
    return [entry.state for entry in client.history(dataset)]
