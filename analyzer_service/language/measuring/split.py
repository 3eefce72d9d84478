"""Splits a logical query into measurements, which are private, and formulas, which are public.

Most queries have one split: every aggregate is measured in every bin. A query with one aggregate
can have others, which may be cheaper or may match a stored answer. The planner chooses.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from analyzer_service.language.binding.logical import Choice, LogicalQuery, Outputs
from analyzer_service.language.measuring import workloads
from analyzer_service.language.measuring.sharing import Shared, Sharing
from analyzer_service.language.syntax import Fault
from analyzer_service.query import formulas
from analyzer_service.query.aggregates import Aggregate
from analyzer_service.query.formulas import Column, Formulas, Selection, SingleValue
from analyzer_service.query.measurements import Measurement, Split, set_confidence
from apexdp.v1 import analyzer_pb2, query_pb2, schema_pb2

_ALL_ROWS = Aggregate(kind="count", name="COUNT(*)")
# From this SPEND on, an exact count of each group takes under a hundredth of it.
_AMPLE_SPEND = 5000

_NO_LEFTOVERS = (
    "Rows whose key is NULL or outside the schema, if there are any, are in none of these groups."
)


def splits_of(query: LogicalQuery, spend: float) -> list[Split]:
    """The ways to answer a query, with the most complete first.

    If its errors follow from its SPEND, `spend` is that as an ε, and the planner sets the errors.
    """
    simple = query.simple
    choice = simple.choice if simple else None
    if query.outputs is None:
        assert choice is not None
        return [_Builder(query, spend, leftovers=False).choosing_first(choice)]
    if spend or not simple:
        return [_Builder(query, spend).measuring_all()]
    splits = []
    if not choice or (choice.by == simple.reported and not _choosing_dominates(query, choice)):
        if query.bins.leftovers:
            with suppress(Fault):  # they may take it over a limit
                splits.append(_Builder(query, 0).measuring_all())
        splits.append(_Builder(query, 0, leftovers=False).measuring_all())
    # An average is chosen by its own values, so one that is also shown is measured only once.
    if choice and not (splits and choice.by.kind == "average"):
        splits.append(_Builder(query, 0, leftovers=False, declared=True).choosing_first(choice))
    elif any(narrowed != declared for narrowed, declared in query.declared.items()):
        with suppress(Fault):
            splits.append(_Builder(query, 0, leftovers=False, declared=True).measuring_all())
    return splits


def _choosing_dominates(query: LogicalQuery, choice: Choice) -> bool:
    """Whether most of the price is for a threshold, which a mechanism may decide early and cheaply.

    Measuring every bin that accurately would give up the saving that an optimistic dataset wants.
    """
    dataset, accuracy = query.dataset, query.accuracy
    if dataset.delta or dataset.mode == schema_pb2.MODE_PESSIMISTIC or choice.goal.limit:
        return False
    return bool(accuracy.within) and 2 * (accuracy.within or 0) <= (accuracy.error or 0)


def _is_rounded_sum(aggregate: Aggregate) -> bool:
    return aggregate.kind == "sum" and not aggregate.arguments[0].has_integer_sums


@dataclass
class _Builder:
    """Builds one split."""

    query: LogicalQuery
    spend: float
    leftovers: bool = True  # measure the leftover bins too
    declared: bool = False  # use declared bounds, as the stored answers of other queries do
    measurements: list[Measurement] = field(default_factory=list)

    def measuring_all(self) -> Split:
        """The split that measures every aggregate in every bin. HAVING and LIMIT are formulas."""
        query, outputs = self.query, self.query.outputs
        assert outputs is not None
        errors = {x: self._error(x) for x in outputs.inputs if isinstance(x, Aggregate)}
        for_one_row = self.spend / (query.dataset.person.max_rows or 1)
        # At almost no cost, that shows which groups have rows, and how far rounding moved a sum.
        also_count = for_one_row >= _AMPLE_SPEND and _ALL_ROWS not in errors
        columns = self._measure(errors)
        hidden = []
        rounded = any(column.rounding for column in columns.values())
        if also_count and (rounded or not query.bins.layout.fixed.all()):
            hidden = [replace(self._measure({_ALL_ROWS: 0})[_ALL_ROWS], hidden=True)]
        single = None
        if simple := query.simple:
            selection = None
            if choice := simple.choice:
                chooser = replace(columns[choice.by], description=self._described(choice, columns))
                selection = Selection(chooser, choice.goal)
            reported = columns[simple.reported] if simple.reported else None
            single = SingleValue(simple.listing, reported, selection)
        return self._split(outputs, columns, single=single, hidden=hidden)

    def choosing_first(self, choice: Choice) -> Split:
        """The split that first chooses the bins, and then measures the aggregate in only those."""
        simple = self.query.simple
        assert simple is not None
        threshold = Fraction(repr(choice.goal.threshold))
        compared = choice.by.kind == "average"  # no mechanism chooses by one
        errors = {choice.by: self._choosing_error(choice.by)}
        chooser = self._measure(errors, threshold=Fraction(0) if compared else threshold)[choice.by]
        chooser.description.error = errors[choice.by]
        if not compared:
            goal = self.measurements[0].request.goal
            goal.MergeFrom(choice.goal)
            if isinstance(chooser.formula, formulas.Sum) and goal.HasField("threshold"):
                goal.threshold = float(threshold / chooser.formula.step)
        selection, columns, reported = (
            Selection(chooser, choice.goal if compared else None),
            {},
            None,
        )
        if aggregate := simple.reported:
            columns = self._measure({aggregate: self.query.accuracy.error_of(aggregate) or 0})
            self.measurements[1] = replace(
                self.measurements[1], bins_from=selection, fewest_bins=choice.goal.limit
            )
            reported = columns[aggregate]
        single = SingleValue(simple.listing, reported, selection)
        return self._split(choice.outputs, columns, single=single, selection=selection)

    def _error(self, aggregate: Aggregate) -> float:
        """An aggregate's error when its values also choose the groups, or 0 under SPEND."""
        query = self.query
        errors = [query.accuracy.error_of(aggregate) or 0] if aggregate in query.shown else []
        if aggregate == query.chosen_by:
            # Values within α decide a threshold, and values within α/2 decide a top k.
            ranks = query.simple and query.simple.choice and query.simple.choice.goal.limit
            errors.append(self._choosing_error(aggregate) / (2 if ranks else 1))
        return min(errors)

    def _choosing_error(self, by: Aggregate) -> float:
        accuracy = self.query.accuracy
        return (
            accuracy.within or accuracy.error_of(by) or accuracy.error_of(self.query.shown[0]) or 0
        )

    def _described(
        self, choice: Choice, columns: Mapping[Aggregate, Column]
    ) -> analyzer_pb2.Aggregate:
        """What the answer says about the aggregate that chose its groups."""
        description = analyzer_pb2.Aggregate()
        description.CopyFrom(columns[choice.by].description)
        description.error = self._choosing_error(choice.by)
        return description

    def _measure(
        self, errors: Mapping[Aggregate, float], threshold: Fraction = Fraction(0)
    ) -> dict[Aggregate, Column]:
        """Add the measurements for some aggregates, and return the columns that read them."""
        query = self.query
        for_one_row = self.spend / (query.dataset.person.max_rows or 1)
        sharing = Sharing(
            query=query,
            errors=errors,
            spend=for_one_row / len(errors),
            declared_bounds=self.declared,
            threshold=threshold,
        )
        shared = sharing.measurements()
        columns: dict[Aggregate, Column] = {}
        workloads.require_small([each.request for each in shared], query)
        for each in shared:
            workloads.add_bins(each.request, each.filters, query, leftovers=self.leftovers)
            columns |= self._columns(each)
            self.measurements.append(Measurement(request=each.request, weight=each.weight))
        return columns

    def _columns(self, shared: Shared) -> dict[Aggregate, Column]:
        accuracy = self.query.accuracy
        columns: dict[Aggregate, Column] = {}
        for aggregate, formula in shared.formulas.items():
            shown = aggregate in self.query.shown
            description = analyzer_pb2.Aggregate(
                kind=analyzer_pb2.AggregateKind.Value(f"AGGREGATE_KIND_{aggregate.kind.upper()}"),
                name=aggregate.name,
                error=(accuracy.error_of(aggregate) if shown else accuracy.within) or 0,
            )
            if isinstance(formula, formulas.Sum):
                description.grid = float(formula.step)
            if isinstance(formula, formulas.Statistic):
                description.grid = float(formula.histogram.step or 0)
                description.min_count = 0 if formula.kind in ("count", "sum") else formula.min_count
            columns[aggregate] = Column(
                measurement=len(self.measurements),
                formula=formula,
                description=description,
                counts_all=aggregate == _ALL_ROWS,
                rounding=description.grid / 2 if self.spend and _is_rounded_sum(aggregate) else 0,
            )
        return columns

    def _split(
        self,
        outputs: Outputs,
        columns: Mapping[Aggregate, Column],
        *,
        single: SingleValue | None,
        selection: Selection | None = None,
        hidden: Sequence[Column] = (),
    ) -> Split:
        """The finished split. Its measurements share the chance of failure, β, equally."""
        query, bins, measurements = self.query, self.query.bins, self.measurements
        beta = (1 - Fraction(repr(query.accuracy.confidence))) / len(measurements)
        for measurement in measurements:
            set_confidence(measurement.request, beta)
        lacks_leftovers = bool(bins.leftovers) and not self.leftovers
        sets, layout = bins.sets, bins.layout
        if lacks_leftovers:
            sets = sets[: -bins.leftovers]
            layout = layout.only(np.arange(len(sets)))
        if list(columns) == [_ALL_ROWS] and len(sets) == 1 and not (single and single.selection):
            measurements[0] = replace(measurements[0], only_bin=sets[0])
        goal = query_pb2.Goal(error=query.accuracy.error or 0, confidence=query.accuracy.confidence)
        if query.simple and query.simple.choice:
            goal.MergeFrom(query.simple.choice.goal)
        read = [columns[x] if isinstance(x, Aggregate) else x for x in outputs.inputs]
        return Split(
            measurements,
            Formulas(
                goal=goal,
                layout=layout,
                columns=[*read, *hidden],
                selection=selection,
                stages=outputs.stages,
                single_value=single,
                notes=[*query.notes, *[_NO_LEFTOVERS] * (lacks_leftovers or not bins.complete)],
            ),
            lacks_leftovers,
        )
