"""Aggregates over groups of noisy rows: an outer query's GROUP BY, or a window's partitions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer_service.query.stages import FRAMED, Group, Summary
from analyzer_service.query.tables import Flags, Table, Values, taken
from analyzer_service.results.tables import columns, ordering, summaries
from analyzer_service.results.tables.columns import Floats, Integers, bounds
from analyzer_service.results.tables.sheet import Sheet, deduplicated
from analyzer_service.results.tables.spans import Reach, Span, sorted_span
from analyzer_service.results.tables.summaries import Members, Summed

_SLACK = 1e-13  # covers the relative rounding error of a variance or an interpolation


class Groups(NamedTuple):
    """The rows of a sheet, grouped by their noisy keys."""

    codes: Integers  # each row's group
    size: int  # the number of groups
    loose: Flags  # the rows whose true keys are not known, so that they could be in any group

    @classmethod
    def by(cls, sheet: Sheet, names: Sequence[str]) -> "Groups":
        """The groups of these columns. Without any, there is one group, even of no rows."""
        keys = [sheet.columns[name] for name in names]
        codes = ordering.group_codes(keys, sheet.size)
        size = int(codes.max(initial=-1)) + 1 if keys else 1
        return cls(codes, size, ~ordering.all_settled(keys, sheet.size))

    def span(self, rows: Flags) -> Span:
        """For each group, those of these rows that are in it."""
        return sorted_span(self.codes, rows, np.arange(self.size))

    def reach(self, sheet: Sheet) -> Reach:
        """For each group, its rows."""
        return Reach(
            self.span(sheet.shown),
            self.span(sheet.certain & ~self.loose),
            replace(self.span(~self.loose), loose=self.loose),
        )


def group(sheet: Sheet, step: Group) -> None:
    """Apply an outer query's GROUP BY."""
    sheet.drop_impossible()
    used = [name for each in step.summaries.values() for name in (each.argument, each.filter)]
    sheet.note_undefined([*step.keys, *used], "the outer query")
    parts = [_grouped(sheet, step, keys) for keys in step.sets]
    sheet.columns = {
        name: columns.stacked([part.columns[at] for part in parts])
        for at, name in enumerate([*step.keys, *step.summaries, *step.groupings])
    }
    sheet.undefined = {}
    sheet.start_rows(
        shown=np.concatenate([part.shown for part in parts]),
        certain=np.concatenate([part.certain for part in parts]),
        possible=np.concatenate([part.possible for part in parts]),
    )


def _grouped(sheet: Sheet, step: Group, keys: Sequence[str]) -> Table:
    """The rows of one grouping set. Each loose row adds a hidden one: the group it may form."""
    groups = Groups.by(sheet, keys)
    if (groups.loose & sheet.shown).any():
        sheet.unsure_clauses["GROUP BY"] = None
    reach, every = groups.reach(sheet), np.ones(sheet.size, bool)
    shown, certain = ((span.count(every) > 0) | (not keys) for span in reach[:2])
    kept = shown | (reach.maybe.stop > reach.maybe.start)
    first = np.unique(groups.codes, return_index=True)[1]
    found = [
        _key(sheet.columns[key], first, reach.noisy)
        if key in keys
        else columns.nulls(sheet.columns[key].kind, groups.size)
        for key in step.keys
    ]
    found += [summarize(sheet, summary, groups) for summary in step.summaries.values()]
    for arguments in step.groupings.values():
        bits = sum(2**at for at, key in enumerate(reversed(arguments)) if key not in keys)
        found.append(Values("integer", np.full(groups.size, bits), np.zeros(groups.size, bool)))
    found = [taken(values, kept) for values in found]
    if hidden := int(groups.loose.sum()):
        found = [columns.stacked([each, columns.unknown(each.kind, hidden)]) for each in found]
    shown, certain = (np.append(each[kept], np.zeros(hidden, bool)) for each in (shown, certain))
    return Table(columns=found, shown=shown, certain=certain, possible=np.ones_like(shown))


def _key(values: Values, first: Integers, shown: Span) -> Values:
    """Each group's key. If it is noisy, its interval also holds the true keys of the shown rows."""
    key = Values(values.kind, values.keys, values.null, order=values.order)
    key = taken(key, first)
    if values.low is None:
        return key
    (low, high), (own, _), valued = bounds(values), bounds(key), columns.may_be_value(values)
    ends = (
        np.minimum(own, shown.least(low, valued)),
        np.maximum(own, shown.greatest(high, valued)),
    )
    doubt = shown.count(columns.in_doubt(values)) > 0
    return columns.bounded(key, ends, nullable=doubt, valued=doubt)


def members_of(sheet: Sheet, summary: Summary) -> tuple[Values, Members]:
    """An aggregate's argument, and the rows in which it counts."""
    name = summary.argument
    values = summaries.public_rows(sheet.size) if name is None else sheet.columns[name]
    flags = [~values.null, ~columns.may_be_null(values), columns.may_be_value(values)]
    if summary.filter is not None:
        passes = columns.truth(sheet.columns[summary.filter])
        flags = [a & b for a, b in zip(flags, passes, strict=True)]
    return values, Members(*flags)


def summarize(sheet: Sheet, summary: Summary, groups: Groups) -> Values:
    """An aggregate's result for each group."""
    values, members = members_of(sheet, summary)
    reach = groups.reach(sheet)
    if summary.distinct:
        codes = ordering.paired(groups.codes, ordering.value_codes(values))
        rows = (members.noisy & sheet.shown, members.sure & sheet.certain, members.maybe)
        members = Members(*deduplicated(codes, columns.settled(values) & ~groups.loose, rows))
        reach = reach._replace(sure=groups.span(~groups.loose))
    summed = Summed(values, members, reach)
    if summary.kind in FRAMED:
        return over_spans(summed, summary.kind)
    result = (_quantile if summary.kind == "quantile" else _spread)(summed, summary, groups)
    if (groups.loose & members.maybe).any():
        endless = np.full(groups.size, np.inf)
        return replace(result, low=-endless, high=endless)
    return result


def over_spans(summed: Summed, kind: str) -> Values:
    """The result of an aggregate that works on any frames, and not only on groups."""
    if kind in ("minimum", "maximum"):
        return summaries.extreme(summed, greatest=kind == "maximum")
    functions = {"count": summaries.count, "sum": summaries.total, "average": summaries.average}
    return functions[kind](summed)


def _rows(span: Span, members: Flags) -> Integers:
    """The members that are in any group."""
    return span.order[members[span.order]]


def _quantile(summed: Summed, summary: Summary, groups: Groups) -> Values:
    """A quantile. However many rows in doubt join the sure ones, it is no nearer to either end."""
    values, members, reach = summed
    size, least, most = summed.sizes()

    def place(count: Floats) -> Floats:
        if summary.interpolated:
            return np.asarray(summary.share * np.maximum(count - 1, 0))
        return np.asarray(np.maximum(np.ceil(np.round(summary.share * count, 9)) - 1, 0))

    def around(keys: Floats, rows: Integers, places: Floats) -> list[Integers]:
        """The rows just below and above a place in each sorted group, or -1 if it has none."""
        sizes = np.bincount(groups.codes[rows], minlength=groups.size)
        rows = np.append(rows[np.lexsort((keys[rows], groups.codes[rows]))], -1)
        steps = (np.floor(places).astype(np.int64), np.ceil(places).astype(np.int64))
        return [rows[np.where(at < sizes, np.cumsum(sizes) - sizes + at, -1)] for at in steps]

    def between(keys: Floats, rows: Integers, places: Floats, *, slack: float) -> Floats:
        below, above = (np.append(keys, np.nan)[at] for at in around(keys, rows, places))
        mixed = below + (above - below) * (places % 1) - slack * (np.abs(below) + np.abs(above))
        return np.where(below == above, below, mixed)

    low, high = bounds(values)
    shown, maybe = _rows(reach.noisy, members.noisy), _rows(reach.maybe, members.maybe)
    from_top = np.maximum(least - 1, 0) - place(least)
    ends = (
        between(low, maybe, place(least), slack=_SLACK),
        -between(-high, maybe, from_top, slack=_SLACK),
    )
    if summary.interpolated:
        keys = values.keys.astype(np.float64)
        return summed.numbers(between(keys, shown, place(size), slack=0), ends)
    padded = columns.stacked([values, columns.nulls(values.kind, 1)])
    result = taken(padded, around(values.keys, shown, place(size))[0])
    return columns.bounded(result, ends, nullable=least == 0, valued=most > 0)


def _spread(summed: Summed, summary: Summary, groups: Groups) -> Values:
    """A variance or a deviation.

    The root of the sum of squared deviations is a seminorm, so it moves by at most the norm of the
    values' errors. It never falls when a row is added.
    """
    values, members, reach = summed
    size, least, most = summed.sizes()

    def root(keys: Floats, rows: Integers, *, centred: bool = True) -> Floats:
        codes, terms = groups.codes[rows], keys[rows]
        if centred:
            sizes = np.bincount(codes, minlength=groups.size)
            terms = terms - (np.bincount(codes, terms, groups.size) / sizes)[codes]
        return np.sqrt(np.bincount(codes, terms**2, groups.size))

    low, high = bounds(values)
    middle = (low + high) / 2
    radius = (high - low) / 2 + _SLACK * np.abs(middle)
    sure, maybe = _rows(reach.sure, members.sure), _rows(reach.maybe, members.maybe)
    smallest = np.fmax(root(middle, sure) - root(radius, sure, centred=False), 0)
    largest = root(middle, maybe) + root(radius, maybe, centred=False)
    lost, power = int(summary.sample), 2 if summary.kind == "variance" else 1
    noisy = root(values.keys.astype(np.float64), _rows(reach.noisy, members.noisy))
    keys, first, last = (
        (length / np.sqrt(np.maximum(count - lost, 1))) ** power
        for length, count in ((noisy, size), (smallest, most), (largest, least))
    )
    return summed.numbers(keys, (first, last), needs=1 + lost)
