"""Fills an answer's field `bins`, which has one value for each declared group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from analyzer_service.query.formulas import Column, SingleValue, Statistic
from analyzer_service.query.layouts import BinListing
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.tables import value_messages
from analyzer_service.results.values import chosen_bins, estimate
from apexdp._services.cells import Ints
from apexdp.v1 import analyzer_pb2

_Value = tuple[
    float, float | None, float | None
]  # with the two ends of its interval, if it has one
_ZERO_IF_EMPTY = (analyzer_pb2.AGGREGATE_KIND_COUNT, analyzer_pb2.AGGREGATE_KIND_SUM)


def add_bins(
    answer: analyzer_pb2.Answer, single: SingleValue, cells: Mapping[int, NoisyCells]
) -> None:
    """Add the listed bins in their order. `cells` are by measurement."""
    listing, column, selection = single
    answer.key_names.extend(listing.names)
    bins = np.arange(len(listing.places))
    if selection:
        chosen = np.array(chosen_bins(selection, cells), np.int64)
        bins = chosen[chosen < len(bins)]
    listed: list[int] = listing.places[bins].tolist()
    values: dict[int, _Value] = {}
    if column:
        values = dict(zip(listed, _values(column, cells, bins), strict=True))
        if not selection and column.description.kind in _ZERO_IF_EMPTY:
            listed = list(range(len(listing.labels)))  # WHERE leaves exactly 0 in the others
    for item, descending in reversed(listing.order):
        listed.sort(key=_sort_keys(listing, item, values).__getitem__, reverse=descending)
    keys = [value_messages(each) for each in listing.keys]
    for index in listed:
        added = answer.bins.add(index=index, label=listing.labels[index])
        if column:
            added.value, low, high = values.get(index, (0, None, None))
            if low is not None and high is not None:
                added.low, added.high = low, high
        if keys:
            added.keys.extend([each[index] for each in keys])


def _values(column: Column, cells: Mapping[int, NoisyCells], bins: Ints) -> Sequence[_Value]:
    found = estimate(column, cells, bins)
    if found.for_bins is not None:
        return found.for_bins
    values = found.values
    if isinstance(column.formula, Statistic) and values.low is not None and values.high is not None:
        return list(
            zip(values.keys.tolist(), values.low.tolist(), values.high.tolist(), strict=True)
        )
    return [(value, None, None) for value in values.keys.tolist()]


def _sort_keys(listing: BinListing, item: int | None, values: Mapping[int, _Value]) -> list[Any]:
    if item is None:
        return [values.get(index, (0,))[0] for index in range(len(listing.labels))]
    key = listing.keys[item]
    found: list[Any] = (key.keys if key.order is None else key.order).tolist()
    return found
