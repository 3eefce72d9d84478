"""Makes a SELECT's bins and the rows of its result, for a plain GROUP BY or for grouping sets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analyzer_service.language.binding.keys import Keys
from analyzer_service.language.binding.logical import Bins
from analyzer_service.language.groups.grouping import Groups, groups_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault
from analyzer_service.query.conditions import NO_ROW, RowSet
from analyzer_service.query.layouts import Layout, Totals, flags
from analyzer_service.query.tables import Values, taken
from apexdp._common.limits import MAX_BINS, MAX_TOTALLED
from apexdp._services.cells import Ints


def plain_bins(groups: Groups) -> Bins:
    """The bins of a GROUP BY without grouping sets: one for each row of the result."""
    size = len(groups.bins)
    layout = Layout(
        keys=groups.keys,
        rolled_up=[flags(size) for _ in groups.keys],
        leftover=np.arange(size) >= groups.declared,
        outside=np.any([flags(size), *groups.outside], axis=0),
        fixed=flags(size, not groups.keys),
    )
    return Bins(
        sets=groups.bins or [NO_ROW],  # a measurement needs a bin, and this one costs nothing
        leftovers=size - groups.declared if groups.declared else 0,
        most_a_row=int(groups.disjoint),
        layout=layout,
        complete=groups.complete,
    )


def bins_of_sets(keys: Keys, scope: Scope, where: RowSet, *, additive: bool) -> Bins:
    """The bins of ROLLUP, CUBE or GROUPING SETS.

    If the aggregates are `additive` and the finest groups are wanted anyway, only those are
    measured, and the totals are their sums. Otherwise each set's groups are measured.
    """
    nodes = [item.value for item in keys.items]
    place = nodes[0].start if nodes else 0
    if additive and tuple(range(len(nodes))) in keys.sets:
        groups = groups_of(nodes, scope, where, most=MAX_BINS, each_outside=True)
        if groups.disjoint and groups.complete and groups.bins:
            if len(groups.bins) * len(keys.sets) > MAX_TOTALLED:
                raise Fault(place, "These totals add up too many groups. Use fewer sets or keys.")
            return plain_bins(groups)._replace(layout=_with_totals(groups, keys.sets))
    parts: list[Bins] = []
    for members in keys.sets:
        left = MAX_BINS - sum(len(part.sets) for part in parts)
        groups = groups_of([nodes[at] for at in members], scope, where, most=max(left, 1))
        parts.append(plain_bins(groups)._replace(sets=groups.bins))
        if len(groups.bins) > left:
            raise Fault(place, f"This query may have {MAX_BINS:,} bins, and has more.")
    disjoint = all(part.most_a_row for part in parts)
    return Bins(
        sets=[rows for part in parts for rows in part.sets] or [NO_ROW],
        leftovers=0,
        most_a_row=len(parts) if disjoint else 0,
        layout=_stacked([part.layout for part in parts], keys.sets, len(nodes)),
        complete=all(part.complete for part in parts),
    )


def _with_totals(groups: Groups, sets: Sequence[tuple[int, ...]]) -> Layout:
    """A row for each group of each set, as the sum of the finest groups that agree on its keys."""
    finest, size = plain_bins(groups).layout, len(groups.bins)
    codes = [
        _codes(key) + outside for key, outside in zip(groups.keys, groups.outside, strict=True)
    ]
    parts, rows, start = [], [], 0
    for members in sets:
        own = np.array([np.zeros(size, np.int64), *(codes[at] for at in members)])
        _, firsts, inverse = np.unique(own, axis=1, return_index=True, return_inverse=True)
        order = np.argsort(firsts)  # so that the groups keep their order
        rows.append(start + np.argsort(order)[inverse.ravel()])
        start, firsts, count = start + len(firsts), firsts[order], len(firsts)
        kept, none = [taken(finest.keys[at], firsts) for at in members], flags(count)
        declared = np.bincount(rows[-1] - (start - count), ~finest.leftover, count) > 0
        parts.append(
            Layout(
                keys=kept,
                rolled_up=[none for _ in members],
                leftover=~declared & bool(members),
                outside=np.any([none, *(groups.outside[at][firsts] for at in members)], axis=0),
                fixed=flags(count, not members),
            )
        )
    totals = Totals(np.concatenate(rows), np.tile(np.arange(size), len(sets)))
    return replace(_stacked(parts, sets, len(finest.keys)), totals=totals)


def _codes(key: Values) -> Ints:
    """A number for each key, equal where the keys are. NULL is 0, and 1 is left free."""
    codes: Ints = np.unique(key.keys, return_inverse=True)[1] + 2
    return np.where(key.null, 0, codes)


def _stacked(parts: Sequence[Layout], sets: Sequence[tuple[int, ...]], width: int) -> Layout:
    """The rows of several sets, one after another. A key that a set lacks is NULL in its rows."""
    keys, rolled_up = [], []
    for at in range(width):
        own = [
            part.keys[members.index(at)] if at in members else None
            for part, members in zip(parts, sets, strict=True)
        ]
        model = next(each for each in own if each is not None)
        pieces = [each or _nulls(model, part.size) for each, part in zip(own, parts, strict=True)]
        orders = [piece.order for piece in pieces if piece.order is not None]
        keys.append(
            Values(
                model.kind,
                np.concatenate([piece.keys for piece in pieces]),
                np.concatenate([piece.null for piece in pieces]),
                order=np.concatenate(orders) if orders else None,
            )
        )
        absent = (flags(part.size, each is None) for each, part in zip(own, parts, strict=True))
        rolled_up.append(np.concatenate(list(absent)))
    return Layout(
        keys=keys,
        rolled_up=rolled_up,
        leftover=np.concatenate([part.leftover for part in parts]),
        outside=np.concatenate([part.outside for part in parts]),
        fixed=np.concatenate([part.fixed for part in parts]),
    )


def _nulls(model: Values, size: int) -> Values:
    keys = np.full(size, "" if model.kind == "text" else 0, model.keys.dtype)
    order = None if model.order is None else np.zeros(size, np.int64)
    return Values(model.kind, keys, flags(size, True), order=order)
