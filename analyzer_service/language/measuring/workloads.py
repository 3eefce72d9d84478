"""Gives a measurement its bins: the query's groups, restricted by any FILTER."""

import math
from collections.abc import Sequence
from itertools import count

from analyzer_service.language.binding.logical import LogicalQuery
from analyzer_service.language.syntax import Fault
from analyzer_service.query import conditions
from analyzer_service.query.conditions import EVERY_ROW, RowSet, joined
from analyzer_service.query.measurements import runs_of
from apexdp._common.limits import MAX_NOISY_CELLS, MAX_TESTS
from apexdp.v1.translator_pb2 import TranslateRequest

_MOST_OVERHEAD = 0.006  # of the price, that leftover bins may add


def add_bins(
    request: TranslateRequest, filters: Sequence[RowSet], query: LogicalQuery, *, leftovers: bool
) -> None:
    """Give a request the query's bins, once for each filter. The leftover bins are optional."""
    bins = query.bins
    sets = bins.sets if leftovers else bins.sets[: len(bins.sets) - bins.leftovers]
    if (key := (tuple(filters), len(sets))) not in query.workloads:
        added = len(sets) * sum(conditions.size(each) for each in filters if each != EVERY_ROW)
        built = sum(len(each.conditions) for each in query.workloads.values())
        if added > MAX_TESTS or built > 2 * MAX_TESTS:
            raise Fault(
                query.shown[0].start,
                f"The query takes more than {MAX_TESTS:,} tests. Use fewer bins or filters.",
            )
        query.workloads[key] = conditions.workload(
            [
                rows if only == EVERY_ROW else joined(True, [rows, only])
                for only in filters
                for rows in sets
            ]
        )
    request.workload.CopyFrom(query.workloads[key])
    request.most_bins_a_row = bins.most_a_row * len(filters)
    # With several filters the leftover bins are not last, so they are treated like the others.
    if leftovers and bins.leftovers and len(filters) == 1:
        request.leftover_bins = bins.leftovers
        request.leftover_factor = _factor(
            len(sets) - bins.leftovers, bins.leftovers, 1 - query.accuracy.confidence
        )


def require_small(requests: Sequence[TranslateRequest], query: LogicalQuery) -> None:
    """Refuse measurements that together have too many cells to price, draw and send."""
    cells = len(query.bins.sets) * sum(map(runs_of, requests))
    if cells > MAX_NOISY_CELLS:
        raise Fault(
            query.shown[0].start,
            f"This needs {cells:,} noisy numbers, and a query may have {MAX_NOISY_CELLS:,}. Use "
            "fewer groups or aggregates.",
        )


def _factor(declared: int, leftovers: int, beta: float) -> int:
    """The least number of times larger that leftover bins' error must be, to cost almost nothing.

    With Laplace noise, the price is about ln(L / β) for L bins. A bin whose error bound is k times
    larger fails with probability about (β / L)^k, which the other bins must make up for.
    """
    chance = beta / declared
    return next(
        factor
        for factor in count(1)
        if math.log1p(leftovers * chance**factor / beta) <= -_MOST_OVERHEAD * math.log(chance)
    )
