"""Plans run in this process, through the data service's own checks, on rows held in a list."""

import math
from bisect import bisect_right
from collections import Counter

import numpy as np

from apexdp.v1 import data_pb2
from data_service.engines.table import Description
from data_service.postprocessing.responses import build_response
from data_service.privacy import jobs


class ListTable:
    """`rows` pairs a row, as a dict of column keys with None for NULL, with how often it occurs."""

    in_place = False

    def __init__(self, dataset, rows, max_rows=1):
        self.columns = {column.name: column.type for column in dataset.columns}
        self.rows = rows
        self.max_rows = max_rows

    def scan(self, groupings, measure, deadline):
        return [self._scan(axes, measure) for axes in groupings]

    def _scan(self, axes, measure):
        totals = Counter()
        for row, times in self.rows:
            point = tuple(_slot(axis, row.get(axis.column)) for axis in axes)
            totals[point] += times * _weight(row, measure)
        points = sorted(totals)
        return (
            np.array(points, np.int64).reshape(len(points), len(axes)).T,
            np.array([totals[point] for point in points], np.int64),
        )


def _slot(axis, key):
    return 0 if key is None else 1 + bisect_right(axis.edges, key)


def _weight(row, measure):
    if measure is None:
        return 1
    if row.get(measure.column) is None:
        return 0
    units = min(max(row[measure.column] * measure.scale + 0.5, measure.least), measure.greatest)
    return math.floor(units) - measure.offset


def run_plan(request, table, deadline=math.inf):
    """Check a request and run it, with no padding."""
    described = Description(table.columns, table.max_rows, "in place" * table.in_place)
    job = jobs.checked(request, described, 0)
    return jobs.execute(job, table, deadline=deadline, postprocess=build_response)


def run_offer(workload, offer, table, reserved=None, **more):
    """One run's `RunPlanResponse`. By default the offer's own worst case is reserved.

    Keywords are further fields of the request.
    """
    request = data_pb2.RunPlanRequest(
        workload=workload, plan=offer.plan, reserved=reserved or offer.epsilon_upper, **more
    )
    return run_plan(request, table)
