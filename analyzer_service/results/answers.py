"""Builds the answer that an analyst gets, from a query's noisy cells and its public formulas."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from typing import Any

from analyzer_service.query.formulas import Formulas, Layout
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.values import Value, chosen_bins, column_values
from apexdp._common.schema import Constant
from apexdp.v1 import analyzer_pb2, schema_pb2


def build_answer(formulas: Formulas, cells: Mapping[int, NoisyCells]) -> analyzer_pb2.Answer:
    """The listed bins in their order, without the charge. `cells` are by measurement.

    A bin of an `Answer` has room for one value, which is that of the first column.
    """
    layout, selection = formulas.layout, formulas.selection
    answer = analyzer_pb2.Answer(goal=formulas.goal, key_names=layout.names)
    listed = chosen_bins(selection, cells) if selection else list(range(len(formulas.labels)))
    if selection:
        answer.chosen_by.CopyFrom(selection.column.description)
    values = {}
    if formulas.columns:
        answer.values.CopyFrom(formulas.columns[0].description)
        values = column_values(formulas.columns[0], cells)
    for item, descending in reversed(layout.order):
        listed.sort(key=partial(_sort_key, layout, item, values), reverse=descending)
    keys = [[_key_message(key) for key in each] for each in layout.keys]
    for index in listed:
        added = answer.bins.add(index=index, label=formulas.labels[index])
        if formulas.columns:
            added.value, low, high = values[index]
            if low is not None and high is not None:
                added.low, added.high = low, high
        if keys:
            added.keys.extend(
                each[at] for each, at in zip(keys, _places(layout, index), strict=True)
            )
    return answer


def _places(layout: Layout, index: int) -> Sequence[int]:
    """Which group of each GROUP BY item a bin is."""
    places = []
    for keys in reversed(layout.keys):
        index, place = divmod(index, len(keys))
        places.append(place)
    return places[::-1]


def _sort_key(layout: Layout, item: int | None, values: dict[int, Value], index: int) -> Any:
    if item is None:
        return values[index].value
    place = _places(layout, index)[item]
    return place if layout.ranges[item] else layout.keys[item][place]


def _key_message(key: Constant) -> schema_pb2.Value:
    match key:
        case bool():
            return schema_pb2.Value(boolean=key)
        case Decimal():
            return schema_pb2.Value(integer=int(key))
        case datetime():
            return schema_pb2.Value(timestamp=key.isoformat())
        case date():
            return schema_pb2.Value(date=key.isoformat())
    return schema_pb2.Value(text=key)
