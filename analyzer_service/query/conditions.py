"""Sets of rows, as ANDs and ORs of sets of values, and the workload message that they make."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from analyzer_service.query.terms import LookedUp, Term
from apexdp._services.expressions.calendar import DAY
from apexdp._services.values import Domain, Key, ValueSet, covered
from apexdp.v1 import workload_pb2


class Within(NamedTuple):
    """The rows whose value of a term is in a set."""

    term: Term
    values: ValueSet


class Joined(NamedTuple):
    """The rows in all of some sets if `every`, or else in any of them."""

    every: bool
    parts: tuple["RowSet", ...]


RowSet: TypeAlias = Within | Joined

EVERY_ROW = Joined(True, ())
NO_ROW = Joined(False, ())


def within(term: Term, values: ValueSet) -> RowSet:
    """The rows whose value of a term is in a set.

    A look-up column becomes a set of its keys, and a timestamp's date a set of timestamps.
    """
    if source := term.looked_up:
        term, values = source.on, _keys_with(term, source, values)
    elif term.day_of:
        term, values = term.day_of, _instants_of(values, term.domain)
    if not values.edges and not values.null:
        return NO_ROW
    return EVERY_ROW if values == ((term.domain.least,), True) else Within(term, values)


def _keys_with(term: Term, source: LookedUp, values: ValueSet) -> ValueSet:
    """The keys whose cell is in a set. A key with no row in the table has `missing` there."""
    domain, cells = source.on.domain, source.cells
    # If the set takes the unlisted keys, it is found from the listed keys that it leaves out.
    unlisted = values.null
    if source.missing is not None:
        unlisted = bisect_right(values.edges, source.missing) % 2 == 1
    edges = term.domain.others(values).edges if unlisted else values.edges
    places = [bisect_left(cells, edge, key=itemgetter(0)) for edge in edges] + [len(cells)]
    keys = [key for a, b in zip(places[::2], places[1::2], strict=False) for _, key in cells[a:b]]
    keys += source.nulls if values.null != unlisted else ()
    source.spend(len(keys))
    found = covered([domain.span(key, domain.after(key)) for key in keys], 1)
    return domain.others(found)._replace(null=True) if unlisted else found


def _instants_of(days: ValueSet, domain: Domain) -> ValueSet:
    """The timestamps that fall on a set of days."""
    edges = [day * DAY for day in days.edges]
    spans = [domain.span(*ends) for ends in zip_longest(edges[::2], edges[1::2])]
    return (spans[0] if len(spans) == 1 else covered(spans, 1))._replace(null=days.null)


def complement(rows: RowSet) -> RowSet:
    """The rows that are not in a set."""
    if isinstance(rows, Joined):
        return joined(not rows.every, map(complement, rows.parts))
    return within(
        rows.term, rows.term.domain.others(rows.values)._replace(null=not rows.values.null)
    )


def joined(every: bool, parts: Iterable[RowSet]) -> RowSet:
    """The AND (if `every`) or the OR of some sets, flattened, with one part for each column."""
    by_term: dict[Term, list[ValueSet]] = {}
    others: list[RowSet] = []
    for part in parts:
        for each in part.parts if isinstance(part, Joined) and part.every == every else (part,):
            if isinstance(each, Within):
                by_term.setdefault(each.term, []).append(each.values)
            else:
                others.append(each)
    merged = [
        within(term, sets[0] if len(sets) == 1 else covered(sets, len(sets) if every else 1))
        for term, sets in sorted(by_term.items(), key=lambda item: item[0].place)
    ]
    kept = tuple(dict.fromkeys(merged + others))
    deciding = Joined(not every, ())
    if deciding in kept:
        return deciding
    return kept[0] if len(kept) == 1 else Joined(every, kept)


def size(rows: RowSet) -> int:
    """About how many tests a set of rows takes in a workload."""
    if isinstance(rows, Within):
        return max(len(rows.values.edges) // 4, 1)
    return 1 + sum(map(size, rows.parts))


def workload(bins: Sequence[RowSet]) -> workload_pb2.Workload:
    """The workload message for some bins. A condition that several share is written once."""
    numbers: dict[RowSet, int] = {}

    def number(rows: RowSet) -> int:
        found = numbers.get(rows)
        if found is None:
            if isinstance(rows, Joined):
                for part in rows.parts:
                    number(part)
            found = numbers[rows] = len(numbers)
        return found

    message = workload_pb2.Workload(bins=[number(rows) for rows in bins])
    edges: dict[Term, set[Key]] = defaultdict(set)
    for rows in numbers:
        if isinstance(rows, Within):
            edges[rows.term].update(rows.values.edges)
    axes: dict[Term, tuple[int, dict[Key, int]]] = {}
    for term in sorted(edges, key=lambda term: term.place):
        cuts = sorted(edges[term] - {term.domain.least})
        added = message.axes.add(column=term.name, expression=term.expression)
        getattr(added, term.domain.edge_field).extend(cuts)
        slots = {edge: slot for slot, edge in enumerate([term.domain.least, *cuts], 1)}
        axes[term] = len(axes), slots

    add = message.conditions.add
    for rows in numbers:
        if isinstance(rows, Within):
            axis, slots = axes[rows.term]
            operands = _bounds(rows.values, slots)
            add(kind=workload_pb2.CONDITION_KIND_SLOTS, axis=axis, operands=operands)
        else:
            kind = (
                workload_pb2.CONDITION_KIND_ALL if rows.every else workload_pb2.CONDITION_KIND_ANY
            )
            add(kind=kind, operands=[numbers[part] for part in rows.parts])
    return message


def _bounds(values: ValueSet, slots: dict[Key, int]) -> list[int]:
    bounds = [slots[edge] for edge in values.edges]
    if len(bounds) % 2:
        bounds.append(len(slots) + 1)
    if values.null:
        return [0, *bounds[1:]] if bounds[:1] == [1] else [0, 1, *bounds]
    return bounds
