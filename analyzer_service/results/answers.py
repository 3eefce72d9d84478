"""The outcomes of a query's steps, as the answer that an analyst gets."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from typing import Any

from analyzer_service.language.binding.selects import Layout
from analyzer_service.language.compiler import Compiled
from analyzer_service.language.split import Reading
from analyzer_service.planner.cache import above
from analyzer_service.planner.candidates import selecting
from apexdp._common.schema import Constant
from apexdp.v1 import analyzer_pb2, data_pb2, schema_pb2


def chosen(query: Compiled, first: data_pb2.RunPlanResponse) -> list[int]:
    """The bins that the answer lists, given the outcome of the first step."""
    step = query.steps[0]
    if selecting(step.request):
        return list(first.chosen)
    if step.chooses:
        return [at for at, x in enumerate(step.read(first.counts)) if above(x.value, query.goal)]
    return list(range(len(query.labels)))


def answer(query: Compiled, listed: list[int], values: dict[int, Reading]) -> analyzer_pb2.Answer:
    message = analyzer_pb2.Answer(goal=query.goal, key_names=query.layout.names)
    for step in query.steps:
        if step.chooses:
            message.chosen_by.CopyFrom(step.shown)
        if step.reports:
            message.values.CopyFrom(step.shown)
    layout, listed = query.layout, list(listed)
    for item, descending in reversed(layout.order):
        listed.sort(key=partial(_sort_key, layout, item, values), reverse=descending)
    keys = [[_value(key) for key in each] for each in layout.keys]
    for index in listed:
        added = message.bins.add(index=index, label=query.labels[index])
        if query.steps[-1].reports:
            added.value, low, high = values[index]
            if low is not None and high is not None:
                added.low, added.high = low, high
        if keys:
            added.keys.extend(
                each[at] for each, at in zip(keys, _places(layout, index), strict=True)
            )
    return message


def _places(layout: Layout, index: int) -> Sequence[int]:
    """Which group of each GROUP BY item a bin is."""
    places = []
    for keys in reversed(layout.keys):
        index, place = divmod(index, len(keys))
        places.append(place)
    return places[::-1]


def _sort_key(layout: Layout, item: int | None, values: dict[int, Reading], index: int) -> Any:
    if item is None:
        return values[index].value
    place = _places(layout, index)[item]
    return place if layout.ranges[item] else layout.keys[item][place]


def _value(key: Constant) -> schema_pb2.Value:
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
