"""Writes out the bins of some combinations of groups, each as WHERE and its items' conditions."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer_service.language.groups.factors import Factor
from analyzer_service.query.conditions import NO_ROW, Joined, RowSet, Within, joined, size
from analyzer_service.query.terms import Term
from apexdp._services.cells import Ints
from apexdp._services.values import ValueSet

_SHORT = 16  # edges of a set that is quick to merge as it is


class Product(NamedTuple):
    """Some bins. `groups` has a row for each item, with the number of its group in each bin."""

    rows: list[RowSet]
    groups: Ints
    tests: int


def conjuncts(rows: RowSet) -> tuple[RowSet, ...]:
    """The parts of an AND. Any other set is its own only part."""
    return rows.parts if isinstance(rows, Joined) and rows.every else (rows,)


def product_of(
    factors: Sequence[Factor], where: RowSet, groups: Ints, most_tests: int
) -> Product | None:
    """The bins of some combinations, but for plainly empty ones. None if they are too large."""
    shared = conjuncts(where)
    columns, long = [], any(map(_is_long, shared))
    tests = groups.shape[1] * ((len(factors) > 1) + sum(map(size, shared)))
    for factor, row in zip(factors, groups, strict=True):
        sets = [*factor.rows, factor.null, factor.outside]
        columns.append([sets[at] for at in row.tolist()])
        used, times = np.unique(row, return_counts=True)
        chosen = [sets[at] for at in used.tolist()]
        tests += int(np.dot([*map(size, chosen)], times))
        long = long or any(map(_is_long, chosen))
    if tests > most_tests and not long:
        return None
    rows = columns[0]
    if shared or len(factors) > 1:
        rows, tests = [], 0 if long else tests
        for choice in zip(*columns, strict=True):
            parts = [*shared, *choice]
            if long:
                parts = _trimmed(parts)
                if (tests := tests + (len(factors) > 1) + sum(map(size, parts))) > most_tests:
                    return None
            rows.append(joined(True, parts))
    kept = [at for at, each in enumerate(rows) if each != NO_ROW]
    return Product([rows[at] for at in kept], groups[:, kept], tests)


def _is_long(rows: RowSet) -> bool:
    return isinstance(rows, Within) and len(rows.values.edges) > _SHORT


def _trimmed(parts: list[RowSet]) -> list[RowSet]:
    """Parts with the same AND, in which a long set keeps only what is near the term's shortest.

    So one value of a long IN list, or one row of a large look-up table, makes a small bin quickly.
    """
    shortest: dict[Term, ValueSet] = {}
    for term, values in (part for part in parts if isinstance(part, Within)):
        if term not in shortest or len(values.edges) < len(shortest[term].edges):
            shortest[term] = values

    def trimmed(part: Within) -> Within:
        near, edges = shortest[part.term].edges, part.values.edges
        first = bisect_right(edges, near[0]) if near else 0
        last = len(edges) if len(near) % 2 else bisect_left(edges, near[-1]) if near else 0
        kept = edges[first - first % 2 : last + last % 2]
        return Within(part.term, part.values._replace(edges=kept))

    return [trimmed(x) if isinstance(x, Within) and _is_long(x) else x for x in parts]
