"""Functions that add a table to an engine, and return its scans as plain lists for comparison."""

import json
import math
from collections import Counter

import numpy as np

from apexdp._services.values import DOMAINS
from apexdp._services.workload import Axis
from apexdp.v1 import data_pb2
from tests.harness import write_dataset


def add(tables, source, dataset, **person):
    """Add a table to the catalog, and return its id and its report."""
    request = data_pb2.LoadTableRequest(
        source=source, columns=dataset.columns, person=person or None
    )
    return tables.add(request)


def publish(cluster, source, columns, **settings):
    """As `Cluster.publish`, for rows that are already in an engine. Return the dataset file."""
    path = write_dataset(cluster.folder / "files", columns, [], **settings)
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in source.items())
    path.write_text(path.read_text().replace(f'path = "{path.stem}.csv"', keys))
    cluster.add(path)
    return path


def axis(table, column, edges):
    edges = sorted(set(edges))
    return Axis(column, DOMAINS[table.columns[column]].edge_field if edges else None, edges)


def around(table, column, keys):
    """An axis on which each of the keys has a slot to itself."""
    domain, keys = DOMAINS[table.columns[column]], [key for key in keys if key is not None]
    following = (domain.after(key) for key in keys if key != domain.greatest)
    return axis(table, column, [*keys, *following])


def scanned(table, groupings, measure=None):
    """Each grouping's points and totals, as lists."""
    scans = table.scan(groupings, [measure], math.inf)
    assert all(points.dtype == totals.dtype == np.int64 for points, totals in scans)
    return [(points.T.tolist(), totals.tolist()) for points, (totals,) in scans]


def listed(table, keys, measure=None):
    """Each distinct group's total."""
    found = Counter()
    for columns, (totals,) in table.distinct(keys, [measure], math.inf):
        groups = zip(*(column.tolist() for column in columns), strict=True)
        for group, total in zip(groups, totals.tolist(), strict=True):
            found[group] += total
    return found
