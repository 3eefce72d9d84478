"""Makes the measurements for some aggregates on the same bins, sharing them where that is cheaper.

- Counts of the same accuracy are one measurement, so that disjoint FILTERs are paid for once.
- The sums, averages and variances of one argument read one histogram.
- The covariances, correlations and slopes of one pair of arguments read another.
- The quantiles of one argument are one measurement.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.language.binding.aggregates import RANK_KINDS
from analyzer_service.language.binding.logical import LogicalQuery
from analyzer_service.language.measuring import grids, histograms
from analyzer_service.language.measuring.quantiles import measure_quantiles
from analyzer_service.language.syntax import Fault
from analyzer_service.query import formulas
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.conditions import RowSet, joined, within
from analyzer_service.query.formulas import Formula
from apexdp._common.limits import MAX_ROWS
from apexdp._common.schema import declared_rows
from apexdp.v1.query_pb2 import Goal
from apexdp.v1.translator_pb2 import TranslateRequest

_LEAST_ERROR = Fraction(1, 10**9)  # counts are whole, so any error up to 1 asks the same
_MOST_JOINED_BINS = 2000  # of a measurement with several counts, so that pricing it stays quick
_LEAST_SHARE = 0.25  # about the least that a measurement gets, of an even share of a SPEND
_SLACK = 0.999  # for the rounding of a paired measure's bounds to its grid
_SPREADS = ("variance", "deviation")


class Shared(NamedTuple):
    """One measurement, before it has its bins and its confidence."""

    request: TranslateRequest  # with what a row adds, and the error
    filters: Sequence[RowSet]  # its bins are the query's, once for each of these
    formulas: Mapping[Aggregate, Formula]  # the aggregates that it answers
    weight: float = 1  # its share of a SPEND


@dataclass(frozen=True, kw_only=True)
class Sharing:
    """The aggregates of one query, with their errors. Under SPEND, every error is 0."""

    query: LogicalQuery
    errors: Mapping[Aggregate, float]
    spend: float  # roughly what each measurement can spend for one row, or 0 under ERROR
    declared_bounds: bool = False  # do not narrow bounds by WHERE
    threshold: Fraction = Fraction(0)  # that a sum must be able to reach
    _counts: list[Aggregate] = field(default_factory=list, init=False)

    def measurements(self) -> list[Shared]:
        """The measurements that answer every aggregate."""
        self._counts[:] = [each for each in self.errors if each.kind == "count"]
        made: list[Shared] = []
        for members in _grouped([x for x in self.errors if x.kind != "count"], _family):
            if members[0].kind == "distinct":
                made.append(self._distinct(members[0]))
            elif members[0].kind in RANK_KINDS:
                made.append(self._ranks(members))
            elif len(members[0].arguments) == 2:
                made.append(self._pairs(members))
            else:
                made += self._of_one_argument(members)
        joinable = len(self.query.bins.sets) * len(self._counts) <= _MOST_JOINED_BINS
        together = _grouped(self._counts, lambda x: self.errors[x] if joinable else x)
        return [*map(self._count, together), *made]

    def _count(self, counts: list[Aggregate]) -> Shared:
        filters = list(dict.fromkeys(map(_counted_rows, counts)))
        read = {x: formulas.Count(filters.index(_counted_rows(x)), len(filters)) for x in counts}
        request = TranslateRequest(goal=Goal(error=self.errors[counts[0]]))
        return Shared(request, filters, read, weight=math.sqrt(len(filters)))

    def _distinct(self, aggregate: Aggregate) -> Shared:
        assert aggregate.counted is not None
        measure = grids.measure_reading(aggregate.counted)
        measure.distinct, measure.least, measure.greatest = True, 1, 1
        request = TranslateRequest(measure=measure, goal=Goal(error=self.errors[aggregate]))
        return Shared(request, [aggregate.filter], {aggregate: formulas.Count()})

    def _ranks(self, members: list[Aggregate]) -> Shared:
        bins, rows = len(self.query.bins.sets), declared_rows(self.query.dataset)
        quantile, found = measure_quantiles(members, bins=bins, spend=self.spend or None, rows=rows)
        error = min(self.errors[each] for each in members)
        request = TranslateRequest(quantile=quantile, goal=Goal(error=error))
        read = {each: formulas.Rank(found, at) for at, each in enumerate(members)}
        return Shared(request, [members[0].filter], read, weight=2 * math.sqrt(len(members)))

    def _of_one_argument(self, members: list[Aggregate]) -> list[Shared]:
        """Variances need three cells, averages two, and sums one. Each reads the larger histogram
        if making that accurate enough costs less than measuring it apart.
        """
        first, made = members[0], []
        counts = [
            each
            for each in self._counts
            if (each.counted, each.filter) == (first.arguments[0].term, first.filter)
            and not first.distinct
        ]
        for degree, kinds in ((2, _SPREADS), (1, ("average",))):
            if needing := [each for each in members if each.kind in kinds]:
                joining = self._joining(needing, [*members, *counts], degree)
                made.append(self._variances(joining) if degree == 2 else self._averages(joining))
                members, counts = (
                    [x for x in each if x not in joining] for each in (members, counts)
                )
                self._counts[:] = [each for each in self._counts if each not in joining]
        return [*made, *map(self._sum, members)]

    def _joining(
        self, needing: list[Aggregate], others: list[Aggregate], degree: int
    ) -> list[Aggregate]:
        """The aggregates that need a histogram, and then those that are cheaper for sharing it."""
        others = [each for each in others if each not in needing]
        if self.spend:
            return [*needing, *others]
        joining = list(needing)
        cost = max(self._cost(each, degree) for each in needing)
        for each in others:
            own = self._cost(each, 1) if each.kind == "average" else 1 / self.errors[each]
            if each.kind == "sum":
                own *= float(grids.largest(each.arguments[0]))
            # Three cells' weights may be rounded, which no ERROR covers for a sum of any size.
            rounded = degree == 2 and each.kind == "sum"
            if not rounded and (shared := self._cost(each, degree)) <= cost + own:
                joining.append(each)
                cost = max(cost, shared)
        return joining

    def _cost(self, aggregate: Aggregate, degree: int) -> float:
        """A number that is proportional to the ε of a histogram that is accurate enough."""
        return 1 / max(self._cell_error(aggregate, degree), 1e-300)

    def _cell_error(self, aggregate: Aggregate, degree: int) -> float:
        least = self.query.accuracy.min_count
        bounded = self._bounded(aggregate, wide=True)
        return histograms.cell_error(bounded, degree, self.errors[aggregate], least=least)

    def _sum(self, aggregate: Aggregate) -> Shared:
        """Values are added in whole steps of a grid, so the error is restated in steps."""
        bounded, error = self._bounded(aggregate), Fraction(repr(self.errors[aggregate]))
        measure = grids.measure_of(
            bounded,
            error=self._expected_error(bounded.arguments[0]) if self.spend else error,
            threshold=self.threshold,
            rows=declared_rows(self.query.dataset),
        )
        step = Fraction(10) ** -measure.digits
        request = TranslateRequest(measure=measure, goal=Goal(error=_limited(error / step)))
        whole = aggregate.arguments[0].has_integer_sums
        return Shared(request, [aggregate.filter], {aggregate: formulas.Sum(step, whole)})

    def _averages(self, members: list[Aggregate]) -> Shared:
        bounded, least = self._bounded(members[0], wide=True), self.query.accuracy.min_count
        (argument,), error = bounded.arguments, self.errors[members[0]]
        widest = min(Fraction(repr(error)), Fraction(argument.high - argument.low)) * least
        cells = histograms.paired(
            bounded,
            widest_error=self._expected_error(argument) if self.spend else widest,
            rows=declared_rows(self.query.dataset),
            counted=bool(self.spend) or len(members) > 1,
        )
        steps = _LEAST_ERROR
        if not self.spend:
            own = histograms.paired_error(bounded, cells.histogram, error, least=least)
            total = cells.histogram.total
            steps = min(
                [own, *(Fraction(self._cell_error(x, 1) * _SLACK) * total for x in members[1:])]
            )
        return self._reading(cells, members, steps, weight=2)

    def _variances(self, members: list[Aggregate]) -> Shared:
        return self._moments(members, self._bounded(members[0], wide=True).arguments, degree=2)

    def _pairs(self, members: list[Aggregate]) -> Shared:
        degree = 1 if all(each.kind == "covariance" for each in members) else 2
        return self._moments(members, self._bounded(members[0], wide=True).arguments, degree=degree)

    def _moments(
        self, members: list[Aggregate], arguments: Sequence[Argument], *, degree: int
    ) -> Shared:
        if self.spend:
            rows = self._expected_rows()
        else:
            rows = min(self._cell_error(each, degree) for each in members)
        cells = histograms.moments(
            arguments,
            [degree] * len(arguments),
            widest=rows,
            rows=declared_rows(self.query.dataset),
            start=members[0].start,
        )
        # Rounding moves each row's weight in a cell by up to one step, as noise of that size would.
        rounding = 0 if cells.histogram.exact else self.query.accuracy.min_count
        steps = Fraction(rows) * cells.histogram.total - rounding
        if steps <= 0 and not self.spend:
            raise Fault(
                members[0].start, "This ERROR is finer than the sums are. Give a larger one."
            )
        return self._reading(cells, members, steps, weight=2 + len(arguments))

    def _reading(
        self, cells: histograms.Cells, members: list[Aggregate], steps: Fraction, *, weight: float
    ) -> Shared:
        """The measurement of a histogram whose cells are within so many steps."""
        read = {
            each: formulas.Statistic(
                histogram=cells.histogram,
                kind=each.kind,
                sample=each.sample,
                swapped=bool(each.arguments) and each.arguments != members[0].arguments,
                whole=each.kind == "count"
                or (each.kind == "sum" and each.arguments[0].has_integer_sums),
                min_count=self.query.accuracy.min_count,
            )
            for each in members
        }
        request = TranslateRequest(measure=cells.measure, goal=Goal(error=_limited(steps)))
        return Shared(request, [members[0].filter], read, weight=weight)

    def _expected_error(self, argument: Argument) -> Fraction:
        """About the largest error that a SPEND could buy for a sum, which decides its grid."""
        return Fraction(grids.largest(argument)) * Fraction(self._expected_rows())

    def _expected_rows(self) -> float:
        """About the largest error, in rows, that a SPEND could buy for a histogram's cell."""
        bins, beta = self.query.bins, 1 - self.query.accuracy.confidence
        size = len(bins.sets)
        return (bins.most_a_row or size) * math.log(9 * size / beta) / (_LEAST_SHARE * self.spend)

    def _bounded(self, aggregate: Aggregate, *, wide: bool = False) -> Aggregate:
        """An aggregate with the bounds to use. With `wide` they differ, as a histogram needs."""
        arguments = []
        for argument in aggregate.arguments:
            if self.declared_bounds or (wide and argument.low == argument.high):
                argument = self.query.declared.get(argument, argument)
            if wide and argument.low == argument.high:
                argument = replace(argument, high=argument.high + (abs(argument.high) or 1))
            arguments.append(argument)
        return replace(aggregate, arguments=tuple(arguments))


def _family(aggregate: Aggregate) -> Hashable:
    """What aggregates have in common if they can share a measurement."""
    if aggregate.kind == "distinct":
        return aggregate
    if aggregate.kind in RANK_KINDS:
        return "ranks", aggregate.arguments, aggregate.filter, aggregate.width
    pair = len(aggregate.arguments)
    return pair, frozenset(aggregate.arguments), aggregate.filter, aggregate.distinct


def _grouped(
    aggregates: Sequence[Aggregate], key: Callable[[Aggregate], Hashable]
) -> list[list[Aggregate]]:
    groups = defaultdict(list)
    for aggregate in aggregates:
        groups[key(aggregate)].append(aggregate)
    return list(groups.values())


def _counted_rows(count: Aggregate) -> RowSet:
    """The rows that a count includes. COUNT(x) leaves out those where x is NULL."""
    if (term := count.counted) is None:
        return count.filter
    return joined(True, [count.filter, within(term, term.domain.span(None, None))])


def _limited(error: Fraction) -> float:
    return float(min(max(error, _LEAST_ERROR), Fraction(MAX_ROWS)))
