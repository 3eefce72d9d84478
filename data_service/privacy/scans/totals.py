"""The true totals at each point: counts, sums, and the cells of moments."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apexdp._services.cells import Floats, Ints
from apexdp._services.expressions import Cells
from apexdp._services.workload import Axis
from data_service.engines.points import Scan, merged
from data_service.engines.table import Factor, Measure, Portion, Summand, Table, seconds_left
from data_service.privacy.scans.batches import batches, is_derived
from data_service.privacy.scans.readings import Reading


def scan_totals(table: Table, reading: Reading, deadline: float) -> list[Scan]:
    """For each grouping: the points that occur and their totals, as in `Table.scan`.

    Groupings that need no expression are left to the engine.
    """
    plain = [axes for axes in reading.groupings if not is_derived(reading, axes)]
    scanned = iter(table.scan(plain, reading.summands, deadline) if plain else ())
    return [
        merged(len(axes), len(reading.summands), _derived(table, reading, axes, deadline=deadline))
        if is_derived(reading, axes)
        else next(scanned)
        for axes in reading.groupings
    ]


def units(measure: Measure, keys: NDArray[Any]) -> Ints:
    """What a row with each key adds, as `Measure` defines it. It is in range even for NaN."""
    with np.errstate(all="ignore"):
        scaled = keys.astype(np.float64) * measure.scale + 0.5
    clamped = np.fmin(np.fmax(scaled, measure.least), measure.greatest)
    added: Ints = np.floor(clamped).astype(np.int64) - measure.offset
    return added


def _derived(
    table: Table, reading: Reading, axes: Sequence[Axis], deadline: float
) -> Iterator[Scan]:
    """The points and totals of a grouping that needs expressions, one batch at a time."""
    for points, values, totals in batches(table, reading, axes, deadline=deadline):
        if reading.expressions:
            (rows,), totals = totals, np.zeros((len(reading.summands), totals.shape[1]), np.int64)
            for at, summand in enumerate(reading.summands):
                seconds_left(deadline)
                totals[at] = rows * _added(summand, values)
        yield points, totals


def _added(summand: Summand, values: Mapping[str, Cells]) -> Ints | int:
    """What one row of each group adds."""
    if summand is None:
        return 1
    if isinstance(summand, Measure):
        return units(summand, values[summand.column].keys) * ~values[summand.column].null
    return _portion(summand, values)


def _portion(portion: Portion, values: Mapping[str, Cells]) -> Ints:
    """What one row of each group adds to the first cells of moments, as `Portion` defines it.

    No share is negative, and adding such a float never lowers a sum. So a portion of more cells is
    never smaller. All the shares add up to at most 1 + 2^-48, so no portion is above `whole`.
    """
    shares = [_shares(factor, values[factor.column].keys) for factor in portion.factors]
    first = itertools.islice(itertools.product(*shares), portion.cells)
    added: Ints = np.floor(sum(map(math.prod, first)) * portion.whole + 0.5).astype(np.int64)
    for factor in portion.factors:
        added *= ~values[factor.column].null
    return added


def _shares(factor: Factor, keys: NDArray[Any]) -> list[Floats]:
    clamped = np.fmin(np.fmax(keys.astype(np.float64), factor.low), factor.high)
    u = (clamped - factor.low) / (factor.high - factor.low)
    u *= u >= 1e-30  # as in the engines. Products that underflow are slow
    return [1 - u, u] if factor.degree == 1 else [(1 - u) * (1 - u), 2 * u * (1 - u), u * u]
