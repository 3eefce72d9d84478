"""Estimates statistics from a bin's noisy histogram, each with an interval.

Every interval follows from one event: that each cell is within its error bound. An average of any
weights over the cells then lies between two values that `_Cells.average` finds exactly. Variances,
correlations and slopes are built from such averages.

Values are scaled to lie from 0 to 1, and scaled back at the end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer_service.query.formulas import Factor, Histogram, Statistic
from analyzer_service.query.tables import Flags
from apexdp._services.cells import Floats

_FLOAT_ERROR = 1e-13  # of a scaled value


class Range(NamedTuple):
    """An estimate for each bin, and the two ends of its interval."""

    value: Floats
    low: Floats
    high: Floats

    def scaled(self, times: float, plus: float = 0) -> "Range":
        """The same numbers, multiplied by a positive number and then shifted."""
        return Range(*(each * times + plus for each in self))

    def clipped(self, low: float, high: float) -> "Range":
        """The same numbers, moved inside limits that the true value keeps to."""
        return Range(*(np.clip(each, low, high) for each in self))

    def times(self, other: "Range") -> "Range":
        """The product of two numbers."""
        corners = [a * b for a in self[1:] for b in other[1:]]
        return Range(self.value * other.value, np.min(corners, 0), np.max(corners, 0))

    def over(self, other: "Range") -> "Range":
        """The quotient by a number that is not negative. It is unbounded if that may be 0."""
        known = other.low > 0
        found = self.times(Range(1 / other.value, 1 / other.high, 1 / other.low))
        return Range(
            found.value, np.where(known, found.low, -np.inf), np.where(known, found.high, np.inf)
        )


class Estimated(NamedTuple):
    """A statistic of each bin, with what the histogram shows about the bins' sizes."""

    numbers: Range
    null: Flags
    null_in_doubt: Flags
    size: Range  # the number of values


def estimate(formula: Statistic, steps: Floats, noise: Floats) -> Estimated:
    """A statistic from its cells, which have a row for each bin and are within `noise` steps."""
    with np.errstate(all="ignore"):
        cells = _Cells(formula.histogram, steps, noise[:, None])
        size, never = cells.size, np.zeros(len(steps), np.bool_)
        if formula.kind == "count":
            return Estimated(size, never, never, size=size)
        if formula.kind == "sum":
            return Estimated(cells.sum(), never, never, size=size)
        numbers, undefined = _statistic(formula, cells)
    needed = 2 if formula.sample or formula.kind in ("correlation", "slope", "intercept") else 1
    doubt = (size.low < needed) | undefined
    # An ERROR covers every bin with MIN COUNT values, so one that may have them gets a value.
    promised = (size.high >= formula.min_count) & (formula.min_count > 0)
    return Estimated(numbers, doubt & ~promised, doubt & (size.high >= needed), size=size)


@dataclass(frozen=True)
class _Cells:
    """Noisy histograms, with a row for each bin."""

    histogram: Histogram
    steps: Floats
    noise: Floats

    @cached_property
    def counts(self) -> Range:
        """Each cell, as a number of rows."""
        total, noise = max(self.histogram.total, 1), self.noise
        if not self.histogram.exact:  # each row's weight in a cell may be off by a step
            noise = noise + np.maximum(self.steps + noise, 0).sum(1, keepdims=True) / total
        found = (self.steps, self.steps - noise, self.steps + noise)
        return Range(*(np.maximum(each, 0) / total for each in found))

    @cached_property
    def size(self) -> Range:
        """The number of values. It is whole, and every row's weights add up exactly."""
        total = max(self.histogram.total, 1)
        low, high = (
            np.maximum(self.steps + x, 0).sum(1) / total for x in (-self.noise, self.noise)
        )
        return Range(
            np.rint(self.steps.sum(1) / total),
            np.ceil(low * (1 - _FLOAT_ERROR)),
            np.floor(high * (1 + _FLOAT_ERROR)),
        )

    def weights(self, factor: int, power: int) -> Floats:
        """The weights of the cells whose average is that of a factor's value, or of its square."""
        found = np.ones(1)
        for at, each in enumerate(self.histogram.factors):
            own = np.linspace(0, 1, each.degree + 1) if power == 1 else np.array([0.0, 0.0, 1.0])
            found = np.kron(found, own if at == factor else np.ones(each.degree + 1))
        return found

    def average(self, weights: Floats) -> Range:
        """The average of some weights over the cells, with the least and greatest that it can be.

        It is greatest if the cells above some weight are as full as they can be, and the rest as
        empty. So trying each such weight finds it.
        """
        weights = np.broadcast_to(weights, self.steps.shape)
        order = np.argsort(weights, 1)
        rising, value, low, high = (
            np.take_along_axis(each, order, 1) for each in (weights, *self.counts)
        )

        def mean(counts: Floats, if_empty: Floats) -> Floats:
            total = counts.sum(1)
            return np.where(total > 0, (counts * rising).sum(1) / total, if_empty)

        estimate = mean(value, rising.mean(1))
        least, greatest = estimate, estimate
        for cut in range(1, rising.shape[1]):
            below = np.arange(rising.shape[1]) < cut
            least = np.minimum(least, mean(np.where(below, high, low), rising[:, 0]))
            greatest = np.maximum(greatest, mean(np.where(below, low, high), rising[:, -1]))
        return Range(estimate, least - _FLOAT_ERROR, greatest + _FLOAT_ERROR)

    def mean(self, factor: int) -> Range:
        """The average of a factor's scaled values."""
        return self.average(self.weights(factor, 1))

    def covariance(self, first: int, second: int) -> Range:
        """The covariance of two factors, or the variance of one, dividing by n.

        It is the average product of the distances from the estimated means, less the product of
        those means' errors.
        """
        means = self.mean(first), self.mean(second)
        a, b = (each.value[:, None] for each in means)
        u, v = self.weights(first, 1), self.weights(second, 1)
        product = self.weights(first, 2) if first == second else u * v
        about = self.average(product - a * v - b * u + a * b)
        errors = [Range(0 * x.value, x.low - x.value, x.high - x.value) for x in means]
        shift = errors[0].times(errors[1])
        if first == second:
            return Range(about.value, about.low - shift.high, about.high).clipped(0, 0.25)
        return Range(about.value, about.low - shift.high, about.high - shift.low).clipped(
            -0.25, 0.25
        )

    def sum(self) -> Range:
        """The sum of the values, in their own unit."""
        histogram = self.histogram
        (low, span), total = _scale(histogram, 0), max(histogram.total, 1)
        values = low + span * self.weights(0, 1)
        ends = np.array([self.counts.low * values, self.counts.high * values])
        least, greatest = ends.min(0).sum(1), ends.max(0).sum(1)
        margin = _FLOAT_ERROR * np.abs(ends).max(0).sum(1)
        return Range(self.steps @ values / total, least - margin, greatest + margin)


def _scale(histogram: Histogram, factor: int) -> tuple[float, float]:
    """The value that is scaled to 0, and the distance from it to the one that is scaled to 1."""
    if step := histogram.step:
        return float(histogram.least * step), float(histogram.total * step)
    bounds: Factor = histogram.factors[factor]
    return bounds.low, bounds.high - bounds.low


def _statistic(formula: Statistic, cells: _Cells) -> tuple[Range, Flags]:
    """A statistic in its own unit, and where it may be undefined because a value never varies."""
    histogram, kind, never = formula.histogram, formula.kind, np.zeros(len(cells.steps), np.bool_)
    y, x = (1, 0) if formula.swapped else (0, len(histogram.factors) - 1)
    (y_low, y_span), (x_low, x_span) = _scale(histogram, y), _scale(histogram, x)
    if kind == "average":
        value, low, high = cells.mean(y).scaled(y_span, y_low)
        margin = histogram.rounding + _FLOAT_ERROR * abs(y_low)
        return Range(value, low - margin, high + margin).clipped(*histogram.factors[y][:2]), never
    joint = cells.covariance(y, x)
    if kind in ("variance", "deviation", "covariance"):
        if formula.sample:
            n = Range(np.maximum(cells.counts.value.sum(1), 1.5), *np.maximum(cells.size[1:], 2))
            joint = joint.times(Range(*(k / (k - 1) for k in (n.value, n.high, n.low))))
        joint = joint.scaled(y_span * x_span)
        return Range(*np.sqrt(joint)) if kind == "deviation" else joint, never
    x_variance = cells.covariance(x, x)
    if kind == "correlation":
        spread = Range(*np.sqrt(x_variance.times(cells.covariance(y, y))))
        return joint.over(spread).clipped(-1, 1), spread.low <= 0
    slope = joint.over(x_variance).scaled(y_span / x_span)
    if kind == "slope":
        return slope, x_variance.low <= 0
    rise = slope.times(cells.mean(x).scaled(x_span, x_low))
    level, flat = cells.mean(y).scaled(y_span, y_low), x_variance.low <= 0
    low = np.where(flat, -np.inf, level.low - rise.high)
    return Range(level.value - rise.value, low, np.where(flat, np.inf, level.high - rise.low)), flat
