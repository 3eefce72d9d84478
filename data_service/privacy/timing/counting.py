"""Estimates of the longest that it takes to turn an engine's groups into the counts of bins.

They are for the reference machine of `estimate`. `groups` is a bound on how many groups of rows the
engine returns for one grouping.
"""

import math
from collections import Counter
from collections.abc import Sequence

from apexdp._common.schema import TYPE_NAMES
from apexdp._services.cells import tests_made
from apexdp._services.expressions import TEXTS, text_size
from apexdp._services.workload import Axis, Condition, Group, Junction, Slots, conjuncts
from data_service.engines.table import Measure, Portion
from data_service.privacy.jobs import Run
from data_service.privacy.scans.readings import Reading
from data_service.privacy.scans.values import value_kind
from data_service.privacy.timing.bounds import Bounds


def summand_seconds(reading: Reading, axes: Sequence[Axis], groups: int, bounds: Bounds) -> float:
    """The time to add up one grouping's evaluated expressions, or to sort their values."""
    if not reading.expressions:
        return 0
    per_group = sum(
        60e-9 + 30e-9 * len(each.factors) + 8e-9 * each.cells
        if isinstance(each, Portion)
        else 60e-9
        for each in reading.summands
    )
    once = 0.1e-3 * len(reading.summands) * (1 + groups // 2**16)
    if reading.by_value:
        per_group += 400e-9 + 150e-9 * len(axes)
        if value_kind(reading, bounds.planner.columns) in TEXTS:
            (expression,) = reading.expressions.values()
            kinds = {name: TYPE_NAMES[kind] for name, kind in bounds.planner.columns.items()}
            growth, extra = text_size(expression, kinds)
            read = sum(sum(bounds.texts.get(name, ())) for name in reading.columns)
            per_group += 1.2e-6
            once += 12e-9 * (growth * read + extra * groups)  # a character has up to 4 bytes
    return once + per_group * groups


def counting_seconds(run: Run, groups: Sequence[int]) -> float:
    """The time to count all of a run's bins once. `groups` has a bound for each grouping."""
    seconds = 0.0
    for group, axes, found in zip(run.workload.groups, run.reading.groupings, groups, strict=True):
        seconds += _testing_seconds(group, axes, found)
        if run.reading.by_value:
            seconds += _values_seconds(run, group, found)
    return seconds


def _testing_seconds(group: Group, axes: Sequence[Axis], groups: int) -> float:
    """The time to count a group of bins from its points.

    That takes two passes over the bins: one to limit how many bins a row is in, and one to count.
    """
    points = min(groups, math.prod(axis.slots for axis in axes))
    seconds = 0.1e-3 + 50e-9 * points * (1 + len(axes))
    if len(axes) > len(group.axes):
        # A quantile's grid multiplies the points, and each bin adds up all of its own.
        grid = axes[-1].slots
        made = [(rest, min(some * grid, points)) for rest, some in tests_made(group, points)]
        seconds += 8e-9 * sum(some for _, some in made)
    else:
        made = list(tests_made(group, points))
    for condition, (rest, some) in zip(group.conditions, made, strict=True):
        seconds += 2 * (3e-6 + 1.5e-6 * min(condition.size, len(axes)))
        if rest:
            seconds += 2 * (8e-6 + 2e-9 * some + sum(_test_seconds(x, some) for x in rest))
    return seconds


def _test_seconds(condition: Condition, points: int) -> float:
    """The time to test one condition on this many points."""
    if isinstance(condition, Junction):
        return 3e-6 + 0.3e-9 * points + sum(_test_seconds(x, points) for x in condition.parts)
    if (ends := len(condition.bounds)) == 2:
        return 4e-6 + 1e-9 * points
    return 7e-6 + 60e-9 * ends + 10e-9 * math.log2(ends) * points


def _values_seconds(run: Run, group: Group, groups: int) -> float:
    """The time to list the different values of each of a group's bins, and to work on them."""
    points = min(groups, math.prod(group.shape))
    tested = sum(some for _, some in tests_made(group, points))
    listed = groups * most_bins(group)
    yielded = listed
    if run.reading.by_value == "rounded" and isinstance(grid := run.reading.summands[0], Measure):
        yielded = min(listed, len(group.bins) * (grid.greatest - grid.least + 1))
    sorting = (70e-9 + 9e-9 * math.log2(points + 1)) * listed
    return (
        65e-6 * len(group.bins)
        + 20e-9 * tested
        + sorting
        + run.properties.seconds_a_value * yielded
    )


def most_bins(group: Group) -> int:
    """A bound on how many of a group's bins one row is in.

    Bins that each require one slot on the same axes share no row, unless those slots are the same.
    """
    alike: Counter[tuple[tuple[int, int], ...]] = Counter()
    for condition in group.conditions:
        ranges = (x for x in conjuncts(condition) if isinstance(x, Slots) and len(x.bounds) == 2)
        single = ((x.axis, x.bounds[0]) for x in ranges if x.bounds[1] - x.bounds[0] == 1)
        alike[tuple(sorted(single))] += 1
    most: dict[tuple[int, ...], int] = {}
    for slots, bins in alike.items():
        axes = tuple(axis for axis, _ in slots)
        most[axes] = max(most.get(axes, 0), bins)
    return sum(most.values())
