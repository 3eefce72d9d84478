"""Which bins hold which points. A point is one slot on each axis of a group.

The translator asks this of every possible point, and the data service of those that occur.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from apexdp._common.limits import MAX_EFFORT
from apexdp._services.workload import Condition, Group, Slots, Workload, conjuncts

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
_Number = TypeVar("_Number", bound=np.number[Any])

# `effort` prices a table as if it had at most this many distinct points.
_TYPICAL_POINTS = 2**18


class TooManyRuns(Exception):
    """A `Membership` would be larger than its caller allows."""


@dataclass(frozen=True)
class Membership:
    """A 0/1 matrix of bins by points, as runs of ones. Runs are disjoint and in bin order.

    Nested bins have quadratically many ones, but only one run each.
    """

    bins: int
    points: int
    owners: Ints
    starts: Ints
    stops: Ints

    def per_bin(self, weights: NDArray[_Number]) -> NDArray[_Number]:
        """For each bin, the sum of its points' weights."""
        running = np.zeros(self.points + 1, weights.dtype)
        np.cumsum(weights, out=running[1:])
        sums = np.zeros(self.bins, weights.dtype)
        np.add.at(sums, self.owners, running[self.stops] - running[self.starts])
        return sums

    def per_point(self, weights: NDArray[_Number]) -> NDArray[_Number]:
        """For each point, the sum of its bins' weights."""
        steps = np.zeros(self.points + 1, weights.dtype)
        np.add.at(steps, self.starts, weights[self.owners])
        np.subtract.at(steps, self.stops, weights[self.owners])
        return np.cumsum(steps[:-1], dtype=weights.dtype)

    def depths(self) -> Ints:
        """For each point, how many bins hold it."""
        return self.per_point(np.ones(self.bins, np.int64))


class Stretch(NamedTuple):
    """The points in one bin: those from `start` up to `stop` where `inside` is true."""

    start: int
    stop: int
    inside: NDArray[np.bool_] | None  # None if they all are


def stretches(group: Group, points: Ints) -> Iterator[Stretch]:
    """Test a group's bins on points: one row for each axis, columns in lexicographic order."""
    slots = dict(zip(group.axes, np.ascontiguousarray(points), strict=True))
    views = {axis: row.data for axis, row in slots.items()}
    order, count = list(group.axes), points.shape[1]
    for condition in group.conditions:
        path, rest = _split(condition, order)
        start, stop = 0, count
        for axis, (first, last) in path:
            start = bisect_left(views[axis], first, start, stop)
            stop = bisect_left(views[axis], last, start, stop)
        if not rest:
            yield Stretch(start, stop, None)
            continue
        # An empty stretch is tested too, on a stand-in. Skipping it would let one row decide
        # whether a query takes milliseconds or seconds.
        occupied = start < stop
        start, stop = (start, stop) if occupied else (0, min(count, 1))
        inside = _holds(every=True, parts=rest, slots=slots, start=start, stop=stop)
        yield Stretch(start, stop, inside & np.full(stop - start, occupied))


def membership(group: Group, points: Ints, most_runs: float = math.inf) -> Membership:
    """`stretches`, kept as one matrix. Its time depends on the points, so they must be public."""
    runs = array("q")
    lengths: list[int] = []
    for start, stop, inside in stretches(group, points):
        before = len(runs)
        if inside is not None:
            framed = np.zeros(stop - start + 2, np.bool_)
            framed[1:-1] = inside
            runs.frombytes((start + (framed[1:] != framed[:-1]).nonzero()[0]).tobytes())
        elif start < stop:
            runs.extend((start, stop))
        if len(runs) > 2 * most_runs:
            raise TooManyRuns
        lengths.append((len(runs) - before) // 2)
    bounds = np.frombuffer(runs, np.int64)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return Membership(
        bins=len(lengths),
        points=points.shape[1],
        owners=owners,
        starts=bounds[::2],
        stops=bounds[1::2],
    )


def tests_made(group: Group, most_points: int) -> Iterator[tuple[list[Condition], int]]:
    """For each bin: the conditions that `stretches` tests, and on how many points at most."""
    order, shape = list(group.axes), group.shape
    below = [math.prod(shape[level:]) for level in range(len(shape) + 1)]
    for condition in group.conditions:
        path, rest = _split(condition, order)
        width = path[-1].bounds[1] - path[-1].bounds[0] if path else 1
        yield rest, min(width * below[len(path)], most_points)


def effort(group: Group, most_points: int = _TYPICAL_POINTS) -> int:
    """How many tests of one point `stretches` may make, known before any row is read."""
    made = tests_made(group, most_points)
    return sum(part.size * points for rest, points in made for part in rest)


def is_countable(workload: Workload) -> bool:
    """Whether counting a workload's bins is within the limit on work."""
    return sum(map(effort, workload.groups)) <= MAX_EFFORT


def all_points(shape: Sequence[int]) -> Ints:
    """Every combination of slots, in lexicographic order."""
    return np.indices(shape, np.int64).reshape(len(shape), math.prod(shape))


def _split(condition: Condition, order: list[int]) -> tuple[list[Slots], list[Condition]]:
    """The parts that narrow sorted points to one stretch, and those left to test in it."""
    rest = list(conjuncts(condition))
    path: list[Slots] = []
    for axis in order:
        for part in rest:
            if isinstance(part, Slots) and part.axis == axis and len(part.bounds) == 2:
                break
        else:
            break
        rest.remove(part)
        path.append(part)
        if part.bounds[1] - part.bounds[0] > 1:
            break  # the next axis is sorted only within one slot of this one
    return path, rest


def _holds(
    every: bool, parts: Sequence[Condition], slots: Mapping[int, Ints], start: int, stop: int
) -> NDArray[np.bool_]:
    result = np.full(stop - start, every)
    for part in parts:
        if not isinstance(part, Slots):
            found = _holds(part.every, part.parts, slots, start=start, stop=stop)
        elif len(part.bounds) == 2:
            values = slots[part.axis][start:stop]
            found = (values >= part.bounds[0]) & (values < part.bounds[1])
        else:
            found = np.searchsorted(part.bounds, slots[part.axis][start:stop], "right") & 1 == 1
        result = result & found if every else result | found
    return result
