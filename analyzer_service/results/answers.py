"""Builds the answer that an analyst gets, from a query's noisy cells and its public formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from analyzer_service.query import formulas
from analyzer_service.query.formulas import Column, Formulas
from analyzer_service.query.layouts import Grouping, Layout, flags
from analyzer_service.query.measurements import Measurement, NoisyCells
from analyzer_service.query.tables import Table, Values
from analyzer_service.results import notes
from analyzer_service.results.bins import add_bins
from analyzer_service.results.tables import fill_answer
from analyzer_service.results.values import Estimate, chosen_bins, estimate
from apexdp.v1 import analyzer_pb2


def build_answer(
    public: Formulas, measurements: Sequence[Measurement], cells: Mapping[int, NoisyCells]
) -> analyzer_pb2.Answer:
    """The answer, without its charge. `cells` are by the index of their measurement."""
    layout, totals = public.layout, public.layout.totals
    bins = np.arange(int(totals.bins.max()) + 1 if totals else layout.size)
    if public.selection:
        chosen = np.array(chosen_bins(public.selection, cells), np.int64)
        bins = chosen[chosen < layout.size]
        layout = layout.only(bins)
    estimates = {
        column: estimate(column, cells, bins, totals=totals)
        for column in public.columns
        if isinstance(column, Column)
    }
    _allow_for_rounding(estimates)
    table = _table(layout, public.columns, estimates, chosen=public.selection is not None)
    answer = analyzer_pb2.Answer(
        goal=public.goal,
        aggregates=descriptions(public, measurements),
        notes=[*public.notes, *notes.about_groups(layout, estimates, table.shown)],
    )
    if single := public.single_value:
        if single.column:
            answer.values.CopyFrom(_described(single.column, measurements))
        if single.selection:
            answer.chosen_by.CopyFrom(_described(single.selection.column, measurements))
        add_bins(answer, single, cells)
    if len(answer.aggregates) == 1 and not answer.goal.error:
        answer.goal.error = answer.aggregates[0].error
    fill_answer(answer, public.stages, table)
    return answer


def descriptions(
    public: Formulas, measurements: Sequence[Measurement]
) -> list[analyzer_pb2.Aggregate]:
    """The name and the accuracy of each aggregate that a query measures."""
    columns = [each for each in public.columns if isinstance(each, Column) and not each.hidden]
    names = {each.description.name for each in columns}
    if public.selection and public.selection.column.description.name not in names:
        columns.append(public.selection.column)
    return [_described(column, measurements) for column in columns]


def _described(column: Column, measurements: Sequence[Measurement]) -> analyzer_pb2.Aggregate:
    """A column's description. Under SPEND, its error is what its measurement turned out to have."""
    description, formula = analyzer_pb2.Aggregate(), column.formula
    description.CopyFrom(column.description)
    if not description.error and not isinstance(formula, formulas.Statistic):
        error = measurements[column.measurement].request.goal.error
        if isinstance(formula, formulas.Sum):
            error = min(error * formula.step.numerator / formula.step.denominator, 1e308)
        description.error = error
    return description


def _allow_for_rounding(estimates: dict[Column, Estimate]) -> None:
    """Widen the intervals of sums to allow for their rounded values, if the rows were counted."""
    size = next((found.size for column, found in estimates.items() if column.counts_all), None)
    for column, found in estimates.items():
        values = found.values
        if size and column.rounding and values.low is not None and values.high is not None:
            margin = column.rounding * size.high
            widened = replace(values, low=values.low - margin, high=values.high + margin)
            estimates[column] = found._replace(values=widened)


def _table(
    layout: Layout,
    columns: Sequence[Column | Grouping],
    estimates: Mapping[Column, Estimate],
    *,
    chosen: bool,
) -> Table:
    """The keys and the aggregates of every group, with which groups are shown and which exist."""
    occupied, empty = flags(layout.size), flags(layout.size)
    for column, found in estimates.items():
        occupied |= found.occupied
        if column.counts_all and found.size:
            empty |= (found.size.high == 0) & (found.size.value == 0)
    values = [
        estimates[each].values if isinstance(each, Column) else _grouping(each, layout)
        for each in columns
    ]
    # Rows outside the schema may be in any number of groups, so none of those is certain.
    shown = ~layout.outside & (occupied | ~layout.leftover | chosen)
    return Table(
        columns=[*layout.keys, *values],
        shown=shown,
        certain=~layout.outside & (occupied | layout.fixed),
        possible=~empty | occupied | layout.fixed,
    )


def _grouping(grouping: Grouping, layout: Layout) -> Values:
    bits = np.zeros(layout.size, np.int64)
    for item in grouping.items:
        bits = 2 * bits + layout.rolled_up[item]
    return Values("integer", bits, flags(layout.size))
