"""Counts, sums, averages and extremes over noisy rows, with their intervals.

Each allows for the intervals of the values, and for the rows that may or may not be among them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer_service.query.tables import Flags, Values, taken
from analyzer_service.results.tables import columns
from analyzer_service.results.tables.columns import Bounds, Floats, bounded, bounds
from analyzer_service.results.tables.ordering import value_codes
from analyzer_service.results.tables.spans import Reach

_ROUNDING = 2.0**-52  # twice the relative error of one addition
_EXACT = 2.0**53  # whole numbers below this are added without any


class Members(NamedTuple):
    """The rows that count: they pass the FILTER, and their value is not NULL."""

    noisy: Flags
    sure: Flags
    maybe: Flags


class Summed(NamedTuple):
    """An aggregate's argument, and the rows that each cell of its result reads."""

    values: Values
    members: Members
    reach: Reach

    def sizes(self) -> list[Floats]:
        """How many values each cell has: among the noisy rows, at least, and at most."""
        pairs = zip(self.reach, self.members, strict=True)
        return [span.count(rows).astype(np.float64) for span, rows in pairs]

    def numbers(self, keys: Floats, ends: Bounds, *, needs: int = 1) -> Values:
        """A column of results, which are NULL where there are fewer values than it `needs`."""
        size, least, most = self.sizes()
        result = Values("number", keys, (size < needs) | np.isnan(keys))
        return bounded(result, ends, nullable=least < needs, valued=most >= needs)


def count(summed: Summed) -> Values:
    """COUNT."""
    size, least, most = summed.sizes()
    return Values("integer", size.astype(np.int64), np.zeros(len(size), bool), low=least, high=most)


def total(summed: Summed) -> Values:
    """SUM."""
    result = summed.numbers(_noisy_total(summed), _total_bounds(summed))
    return result if summed.values.kind == "number" else columns.as_integers(result)


def average(summed: Summed) -> Values:
    """AVG."""
    low, high = bounds(summed.values)
    keys = _noisy_total(summed) / summed.sizes()[0]
    return summed.numbers(keys, (_least_average(summed, low), -_least_average(summed, -high)))


def extreme(summed: Summed, *, greatest: bool) -> Values:
    """MIN or MAX, of any type."""
    values, members, reach = summed
    size, least, most = summed.sizes()
    sign, codes = -1 if greatest else 1, value_codes(values)
    best = np.where(size > 0, sign * reach.noisy.least(sign * codes, members.noisy), 0)
    row_of = np.zeros(len(codes) + 1, np.int64)
    row_of[codes] = np.arange(len(codes))
    padded = columns.stacked([values, columns.nulls(values.kind, 1)])
    result = taken(padded, np.where(size > 0, row_of[best.astype(np.int64)], -1))
    low, high = bounds(values)
    if values.kind == "text":
        low, high = low + codes, high + codes
    if greatest:
        low, high = -high, -low
    first = reach.maybe.least(low, members.maybe)
    last = np.minimum(
        reach.sure.least(high, members.sure), reach.maybe.greatest(high, members.maybe)
    )
    ends = (-last, -first) if greatest else (first, last)
    if values.kind == "text":
        width = np.where((ends[0] == best) & (ends[1] == best), 0, np.inf)
        ends = (-width, width)
    return bounded(result, ends, nullable=least == 0, valued=most > 0)


def _noisy_total(summed: Summed) -> Floats:
    return summed.reach.noisy.sum(summed.values.keys.astype(np.float64), summed.members.noisy)


def _total_bounds(summed: Summed) -> Bounds:
    low, high = bounds(summed.values)
    return _least_total(summed, low), -_least_total(summed, -high)


def _least_total(summed: Summed, low: Floats) -> Floats:
    """A sum is least with every negative value that it may have, and no others that it may lack."""
    _, members, reach = summed
    gains = reach.sure.sum(np.maximum(low, 0), members.sure)
    losses = reach.maybe.sum(np.minimum(low, 0), members.maybe)
    return np.asarray(gains + losses - _rounding(summed, low, gains - losses))


def _rounding(summed: Summed, terms: Floats, magnitude: Floats) -> Floats:
    """The most by which a sum of floats can be off, in whatever order they are added."""
    _, members, reach = summed
    additions = np.maximum(reach.maybe.count(members.maybe & (terms != 0)) - 1, 0)
    whole = reach.maybe.count(members.maybe & (terms != np.rint(terms))) == 0
    return np.where(whole & (magnitude < _EXACT), 0, additions * _ROUNDING * magnitude)


def _least_average(summed: Summed, low: Floats) -> Floats:
    """The better of two bounds. One divides the least sum by a count.

    The other gives every row in doubt the least value that any row can have.
    """
    _, members, reach = summed
    _, least, most = summed.sizes()
    whole = _least_total(summed, low)
    by_total = whole / np.where(whole < 0, np.maximum(least, 1), most)
    floor = reach.maybe.least(low, members.maybe)
    sure = reach.sure.sum(low, members.sure)
    added = np.where(most > least, (most - least) * floor, 0)
    sure -= _rounding(summed, low, reach.sure.sum(np.abs(low), members.sure) + np.abs(added))
    by_floor = np.fmin(sure / least, (sure + added) / most)
    return np.asarray(np.fmax(by_total, by_floor))


def public_rows(size: int) -> Values:
    """An argument for COUNT(*): a column that is never NULL."""
    return replace(columns.nulls("integer", size), null=np.zeros(size, bool))
