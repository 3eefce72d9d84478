"""Plans run in this process, through the data service's own checks, on rows held in a list."""

import itertools
import math
from bisect import bisect_right
from collections import defaultdict

import numpy as np

from apexdp._common.schema import TYPE_NAMES
from apexdp.v1 import data_pb2
from data_service.engines.table import Description, Portion, RawColumn, columns_of
from data_service.postprocessing.responses import build_response
from data_service.privacy import jobs


class ListTable:
    """`rows` pairs a row, as a dict of column keys with None for NULL, with how often it occurs."""

    in_place = False

    def __init__(self, dataset, rows, max_rows=1):
        self.columns = {column.name: column.type for column in dataset.columns}
        self.rows = rows
        self.max_rows = max_rows

    def scan(self, groupings, summands, deadline):
        return [self._scan(axes, summands) for axes in groupings]

    def distinct(self, keys, summands, deadline):
        groups, totals = self._grouped(keys, summands)
        yield [self._array(key, [x[at] for x in groups]) for at, key in enumerate(keys)], totals

    def _scan(self, axes, summands):
        groups, totals = self._grouped(axes, summands)
        order = sorted(range(len(groups)), key=groups.__getitem__)
        points = np.array(groups, np.int64).reshape(len(groups), len(axes)).T
        return points[:, order], totals[:, order]

    def _grouped(self, keys, summands):
        totals = defaultdict(lambda: [0] * len(summands))
        for row, times in self.rows:
            own = totals[tuple(_key(key, row.get(key.column)) for key in keys)]
            for at, summand in enumerate(summands):
                own[at] += times * _added(row, summand)
        return list(totals), np.array(list(totals.values()), np.int64).reshape(-1, len(summands)).T

    def _array(self, key, cells):
        kind = TYPE_NAMES[self.columns[key.column]] if isinstance(key, RawColumn) else "integer"
        dtype = {"number": np.float64, "text": object, "category": object}.get(kind, np.int64)
        keys = np.array([0 if cell is None else cell for cell in cells], dtype)
        return np.ma.MaskedArray(keys, np.array([cell is None for cell in cells], bool))


def _key(key, cell):
    if isinstance(key, RawColumn):
        return cell if cell is None or key.grain == 1 else cell // key.grain * key.grain
    return 0 if cell is None else 1 + bisect_right(key.edges, cell)


def _added(row, summand):
    if summand is None:
        return 1
    if any(row.get(column) is None for column in columns_of(summand)):
        return 0
    if isinstance(summand, Portion):
        shares = [_shares(factor, row[factor.column]) for factor in summand.factors]
        sums = list(itertools.accumulate(map(math.prod, itertools.product(*shares))))
        return math.floor(sums[summand.cells - 1] * summand.whole + 0.5)
    units = min(max(row[summand.column] * summand.scale + 0.5, summand.least), summand.greatest)
    return math.floor(units) - summand.offset


def _shares(factor, cell):
    u = (min(max(float(cell), factor.low), factor.high) - factor.low) / (factor.high - factor.low)
    return [1 - u, u] if factor.degree == 1 else [(1 - u) * (1 - u), 2 * u * (1 - u), u * u]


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
